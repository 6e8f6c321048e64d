"""Functions that are linear in their coefficients, and their formulas."""

from ._expansion import Expansion as Expansion
from ._expansion import stack as stack
from ._family import FAMILIES as FAMILIES
from ._family import AbstractFamily as AbstractFamily
from ._family import Domain as Domain
from ._family import Expr as Expr
from ._family import Shape as Shape
from ._series import is_series as is_series
from ._series import mixtures as mixtures
from ._terms import NO_TERMS as NO_TERMS
from ._terms import Atoms as Atoms
from ._terms import Numbers as Numbers
from ._terms import Points as Points
from ._terms import Terms as Terms
from ._terms import product as product
from ._terms import proposals as proposals
from ._terms import shapes as shapes
from ._terms import sum_gradient as sum_gradient
from ._terms import term_gradients as term_gradients
from ._terms import term_steepness as term_steepness
from ._terms import term_values as term_values
from ._terms import union as union
