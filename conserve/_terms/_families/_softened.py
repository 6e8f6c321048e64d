"""The length `√(1 + u²)` and its logarithm.

They are the energies of a relativistic particle, of a string pulled sideways, and of a
force that saturates.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from types import ModuleType

from .._family import (
    AbstractElementwise,
    Domain,
    Expr,
    Rows,
    Shape,
    wells,
)


@dataclasses.dataclass(frozen=True)
class Hyperbola(AbstractElementwise):
    name = "hyperbola"

    @classmethod
    def shapes(cls, domain: Domain) -> Iterator[Shape]:
        return wells(cls(), domain)

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return xp.sqrt(1 + u**2)

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return u / values

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        import sympy

        return [sympy.sqrt(1 + row**2) for row in u]


@dataclasses.dataclass(frozen=True)
class SoftLogarithm(AbstractElementwise):
    name = "soft_log"

    @classmethod
    def shapes(cls, domain: Domain) -> Iterator[Shape]:
        return wells(cls(), domain)

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return xp.log1p(u**2)

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return 2 * u / (1 + u**2)

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        import sympy

        return [sympy.log(1 + row**2) for row in u]
