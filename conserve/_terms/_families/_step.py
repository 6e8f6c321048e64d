"""Smooth steps, enough of which follow any smooth function. They make no formula."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType

import numpy as np
from jaxtyping import Float

from .._family import (
    AbstractElementwise,
    Bias,
    Expr,
    Rows,
    Weight,
)

# The quantiles of each column at which it has a step.
_CENTRES = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
# In standard deviations: the slope of those steps; the rise of a step's argument
# between its two samples; and the squared distance below which that step steepens no
# further.
_SLOPE, _RISE, _SHORTEST = 1.5, 2.5, 0.7


@dataclasses.dataclass(frozen=True)
class Step(AbstractElementwise):
    name = "tanh"

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return xp.tanh(u)

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return 1 - values**2

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        import sympy

        return [sympy.tanh(row) for row in u]


def random_steps(
    x: Float[np.ndarray, "samples state"], count: int, rng: np.random.Generator
) -> tuple[Step, Weight, Bias]:
    """Steps along each column, and `count` more, each between two samples.

    Placed by the data (Bolager et al., 2023, "Sampling weights of deep neural
    networks"), they do not depend on the columns' order, units or zero.
    """
    spread = x.std(axis=0) + np.finfo(float).tiny
    start, end = x[rng.integers(len(x), size=(2, count))]
    span = (end - start) / spread
    weight = (
        _RISE * span / (np.sum(span**2, axis=1, keepdims=True) + _SHORTEST) / spread
    )
    centres = np.quantile(x, _CENTRES, axis=0)
    weight = np.vstack([np.tile(np.diag(_SLOPE / spread), (len(centres), 1)), weight])
    centres = np.vstack([np.repeat(centres, len(spread), axis=0), (start + end) / 2])
    return Step(), weight, -np.sum(weight * centres, axis=1)
