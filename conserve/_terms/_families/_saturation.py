"""Saturating ratios, `u / (1 + u)` and `u² / (1 + u²)` (Michaelis–Menten and Hill)."""

import dataclasses
from collections.abc import Iterator, Sequence
from types import ModuleType

import numpy as np

from .._family import (
    AbstractElementwise,
    Bias,
    Domain,
    Expr,
    Group,
    Rows,
    Shape,
    Weight,
    wells,
)


@dataclasses.dataclass(frozen=True)
class Saturation(AbstractElementwise):
    name = "saturation"

    @classmethod
    def propose(cls, domain: Domain) -> Iterator[Group]:
        # Only a column that passes through one shows the bend.
        columns = domain.columns
        bends = (columns.min(axis=0) < 1) & (columns.max(axis=0) > 1)
        if (chosen := domain.positive() & bends).any():
            yield cls(), domain.weight[chosen], domain.bias[chosen]

    @classmethod
    def shapes(cls, domain: Domain) -> Iterator[Shape]:
        """`k y / (1 + k y)`."""
        for weight, bias, y in domain.each_column():
            if y.min() > -y.std() / 10:

                def build(k: np.ndarray, w: Weight = weight, b: Bias = bias) -> Group:
                    return cls(), k[0] * w, k * b

                rates = np.array([0.3, 1, 3]) / y.mean()
                yield Shape(build, rates[:, None], rates[1:2])

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return u / (1 + u)

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return 1 / (1 + u) ** 2

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        return [row / (1 + row) for row in u]


@dataclasses.dataclass(frozen=True)
class Hill(AbstractElementwise):
    name = "hill"

    @classmethod
    def shapes(cls, domain: Domain) -> Iterator[Shape]:
        return wells(cls(), domain)

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return u**2 / (1 + u**2)

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return 2 * u / (1 + u**2) ** 2

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        return [row**2 / (1 + row**2) for row in u]
