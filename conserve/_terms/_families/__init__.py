"""The families of atoms. Importing one registers it."""

from ._exponential import Exponential as Exponential
from ._expression import Expression as Expression
from ._inverse_distance import InverseDistance as InverseDistance
from ._linear import Linear as Linear
from ._logarithm import Logarithm as Logarithm
from ._power import Power as Power
from ._reciprocal import Reciprocal as Reciprocal
from ._saturation import Hill as Hill
from ._saturation import Saturation as Saturation
from ._softened import Hyperbola as Hyperbola
from ._softened import SoftLogarithm as SoftLogarithm
from ._step import Step as Step
from ._step import random_steps as random_steps
from ._trigonometric import Cosine as Cosine
from ._trigonometric import Sine as Sine
