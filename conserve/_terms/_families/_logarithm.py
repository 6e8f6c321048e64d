"""Logarithms of positive columns."""

import dataclasses
from collections.abc import Iterator, Sequence
from types import ModuleType

import numpy as np

from .._family import (
    AbstractElementwise,
    AbstractFamily,
    Bias,
    Domain,
    Expr,
    Rows,
    Weight,
)


@dataclasses.dataclass(frozen=True)
class Logarithm(AbstractElementwise):
    name = "log"

    @classmethod
    def propose(cls, domain: Domain) -> Iterator[tuple[AbstractFamily, Weight, Bias]]:
        if (positive := np.all(domain.columns > 0, axis=0)).any():
            yield cls(), domain.weight[positive], domain.bias[positive]

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return xp.log(u)

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return 1 / u

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        import sympy

        return [sympy.log(row) for row in u]
