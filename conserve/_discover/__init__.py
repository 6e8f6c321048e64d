from ._discover import discover as discover
from ._discover import generator as generator
from ._discover import scatter as scatter
from ._discovery import Discovery as Discovery
from ._discovery import describe as describe
from ._evidence import Evidence as Evidence
from ._formulas import is_simple as is_simple
from ._formulas import natural_coefficients as natural_coefficients
