"""The rows themselves, whose products are the polynomials."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType

from .._family import (
    AbstractElementwise,
    Expr,
    Rows,
)


@dataclasses.dataclass(frozen=True)
class Linear(AbstractElementwise):
    name = "linear"
    homogeneity = 1

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return u

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return xp.ones_like(u)

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        return list(u)
