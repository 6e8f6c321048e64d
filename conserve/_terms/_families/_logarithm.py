"""Logarithms of positive columns."""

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
)


@dataclasses.dataclass(frozen=True)
class Logarithm(AbstractElementwise):
    name = "log"

    @classmethod
    def propose(cls, domain: Domain) -> Iterator[Group]:
        if (positive := domain.positive()).any():
            yield cls(), domain.weight[positive], domain.bias[positive]

    @classmethod
    def shapes(cls, domain: Domain) -> Iterator[Shape]:
        """`log(y - c)` and `log(c - y)`: a column whose zero, or sign, is unknown."""
        for weight, bias, y in domain.each_column():

            def build(
                c: np.ndarray, w: Weight = weight, b: Bias = bias, y: np.ndarray = y
            ) -> Group:
                sign = np.sign(y[0] - c[0])
                return cls(), sign * w, sign * (b - c)

            margins = y.std() * np.array([0.1, 0.4, 1.5])
            starts = np.concatenate([y.min() - margins, y.max() + margins])
            yield Shape(build, starts[:, None], margins[1:2])

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return xp.log(u)

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return 1 / u

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        import sympy

        return [sympy.log(row) for row in u]
