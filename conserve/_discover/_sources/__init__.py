"""The sources of candidate laws. A new one is a file here, and a line in `SOURCES`."""

from ._components import Components
from ._differences import Differences
from ._families import Families
from ._flexible import Flexible
from ._linear import LinearCombinations as LinearCombinations
from ._network import Network
from ._polynomials import HigherPolynomials, Quadratics
from ._products import Products
from ._shapes import Shapes
from ._source import AbstractSource as AbstractSource
from ._source import Search as Search
from ._space import Space as Space
from ._totals import Totals

# From the simplest up. Of candidates that are equally good, the first is kept.
SOURCES: tuple[AbstractSource, ...] = (
    Totals(),
    LinearCombinations(),
    Components(),
    Quadratics(),
    HigherPolynomials(),
    Families(),
    Products(),
    Shapes(),
    Differences(),
    Flexible(),
    Network(),
)
