"""The inverse length of a vector of rows: the potential of an inverse-square force."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from types import ModuleType

import numpy as np
from jaxtyping import Array, Float

from .._family import (
    AbstractFamily,
    Bias,
    Domain,
    Expr,
    Group,
    Rows,
    Shape,
    Weight,
)

# Up to so many columns, any two or three may make up a position. Up to the second
# number, adjacent ones may, and the distances between such positions are tried too.
_ANY_COLUMNS, _ADJACENT_COLUMNS = 6, 24


@dataclasses.dataclass(frozen=True)
class InverseDistance(AbstractFamily):
    name = "inverse_distance"

    @property
    def homogeneity(self) -> float:
        return -1.0

    @classmethod
    def propose(cls, domain: Domain) -> Iterator[Group]:
        positions = _positions(len(domain.bias))
        if len(domain.bias) > _ANY_COLUMNS:
            pairs = itertools.combinations(positions, 2)
            positions += [a - b for a, b in pairs if len(a) == len(b)]
        for mix in positions:
            # A position has two or three columns, and its velocity as many more.
            if 2 * len(mix) <= len(domain.bias):
                yield cls(), mix @ domain.weight, mix @ domain.bias

    @classmethod
    def shapes(cls, domain: Domain) -> Iterator[Shape]:
        """The same about a fitted centre, with a fitted unit for each later column."""
        columns = domain.columns
        for mix in _positions(len(domain.bias)):
            if 2 * len(mix) > len(domain.bias):
                continue
            centre, spread = mix @ columns.mean(axis=0), mix @ columns.std(axis=0)
            weight, bias = mix @ domain.weight, mix @ domain.bias

            def build(p: np.ndarray, w: Weight = weight, b: Bias = bias) -> Group:
                stretch = np.append(1, p[len(b) :]) / np.abs(w[0]).max()
                return cls(), stretch[:, None] * w, stretch * (b - p[: len(b)])

            ratios = spread[0] / spread[1:]
            yield Shape(
                build, np.append(centre, ratios)[None], np.append(spread, ratios)
            )

    def size(self, rows: int) -> int:
        return 1

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return 1 / xp.sqrt((u**2).sum(axis=0, keepdims=True))

    def gradients(
        self,
        u: Rows,
        values: Rows,
        weight: Float[np.ndarray | Array, "_rows state"],
        xp: ModuleType,
    ) -> Float[np.ndarray | Array, "state atoms samples"]:
        return xp.einsum("rd,rs->ds", weight, -values * values * values * u)[:, None]

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        import sympy

        return [1 / sympy.sqrt(sympy.Add(*(row**2 for row in u)))]


def _positions(size: int) -> list[Float[np.ndarray, "_rows columns"]]:
    """Selections of two or three columns that might make up a position."""
    if size <= _ANY_COLUMNS:
        groups = [c for k in (2, 3) for c in itertools.combinations(range(size), k)]
    elif size <= _ADJACENT_COLUMNS:
        groups = [range(i, i + k) for k in (2, 3) for i in range(0, size - k + 1, k)]
    else:
        groups = []
    return [np.eye(size)[list(group)] for group in groups]
