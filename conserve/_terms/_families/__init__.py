"""The families of atoms. Importing one registers it."""

from ._expression import Expression as Expression
from ._inverse_distance import InverseDistance as InverseDistance
from ._linear import Linear as Linear
from ._logarithm import Logarithm as Logarithm
from ._reciprocal import Reciprocal as Reciprocal
from ._step import Step as Step
from ._step import random_steps as random_steps
from ._trigonometric import Cosine as Cosine
from ._trigonometric import Sine as Sine
