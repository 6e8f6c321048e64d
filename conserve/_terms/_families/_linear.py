"""The rows themselves, whose products are the polynomials."""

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
class Linear(AbstractElementwise):
    name = "linear"

    @property
    def homogeneity(self) -> float:
        return 1.0

    @classmethod
    def shapes(cls, domain: Domain) -> Iterator[Shape]:
        """Even powers of `y - c`: a symmetric well, away from the column's zero."""
        for weight, bias, y in domain.each_column():

            def build(c: np.ndarray, w: Weight = weight, b: Bias = bias) -> Group:
                return cls(), w / np.abs(w).max(), (b - c) / np.abs(w).max()

            yield Shape(build, np.array([[y.mean()]]), y.std()[None], (2, 4, 6))

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return u

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return xp.ones_like(u)

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        return list(u)
