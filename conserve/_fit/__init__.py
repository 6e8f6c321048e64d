from ._fit import fit as fit
from ._model import Model as Model
