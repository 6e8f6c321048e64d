"""Exponentials of a column."""

import dataclasses
from collections.abc import Iterator, Sequence
from types import ModuleType

import numpy as np

from .._family import (
    AbstractElementwise,
    Domain,
    Expr,
    Group,
    Rows,
    Shape,
    Weight,
)

# Over a narrower range an exponential is a quadratic. Beyond the second number, it is
# nothing on most samples and vast on a few.
_NARROWEST, _FURTHEST = 0.5, 6.0


@dataclasses.dataclass(frozen=True)
class Exponential(AbstractElementwise):
    name = "exp"

    @classmethod
    def propose(cls, domain: Domain) -> Iterator[Group]:
        columns = domain.columns
        wide = np.ptp(columns, axis=0) > _NARROWEST
        if (chosen := wide & (np.abs(columns).max(axis=0) < _FURTHEST)).any():
            for sign in (1, -1):
                yield cls(), sign * domain.weight[chosen], sign * domain.bias[chosen]

    @classmethod
    def shapes(cls, domain: Domain) -> Iterator[Shape]:
        """One `exp(k y)` or two, about the coordinates' origin lest they overflow."""
        for weight, _, y in domain.each_column():

            def build(k: np.ndarray, w: Weight = weight) -> Group:
                return cls(), k[0] * w, np.zeros(1)

            rates = np.array([0.5, 1, 2, -0.5, -1, -2]) / y.std()
            yield Shape(build, rates[:, None], rates[:1])

            def build_two(k: np.ndarray, w: Weight = weight) -> Group:
                return cls(), k[:, None] * w, np.zeros(2)

            pairs = rates[[[0, 3], [1, 3], [0, 4], [1, 4], [1, 0], [4, 3]]]
            yield Shape(build_two, pairs, rates[[0, 0]])

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return xp.exp(u)

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return values

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        import sympy

        # Evaluating would split off the constant, as a factor that may overflow.
        return [sympy.exp(row, evaluate=False) for row in u]
