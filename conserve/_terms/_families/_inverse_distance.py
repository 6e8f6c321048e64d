"""The inverse length of a vector of rows: the potential of an inverse-square force."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType

import numpy as np
from jaxtyping import Array, Float

from .._family import (
    AbstractFamily,
    Expr,
    Rows,
)


@dataclasses.dataclass(frozen=True)
class InverseDistance(AbstractFamily):
    name = "inverse_distance"
    homogeneity = -1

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
