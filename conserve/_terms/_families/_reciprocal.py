"""Reciprocals of positive columns."""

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
class Reciprocal(AbstractElementwise):
    name = "reciprocal"
    homogeneity = -1

    @classmethod
    def propose(cls, domain: Domain) -> Iterator[tuple[AbstractFamily, Weight, Bias]]:
        if (positive := np.all(domain.columns > 0, axis=0)).any():
            yield cls(), domain.weight[positive], domain.bias[positive]

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return 1 / u

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return -(values**2)

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        return [1 / row for row in u]
