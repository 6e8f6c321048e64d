"""Telling whether a residual is the invariants' own rounding error.

Where terms cancel, as in `1 - cos q`, that error is far more than the value and the
gradient suggest. But the gradient stays accurate, so the error can be measured: along a
ray, it is the difference between the function's change and the integral of its slope.
Compare Moré and Wild, "Estimating computational noise", 2011.
"""

import jax.numpy as jnp
from jaxtyping import Int

from ._backend import map_rows, namespace, until
from ._gram_schmidt import dot
from ._level_set import AbstractProjection
from ._types import Mask, Numbers, Scalar, Values, Vector

# The ray is cut into intervals, each longer than the last by this factor.
_GROWTH = 3
# Rounding shows in every interval, and a true jump in only one. This many must agree.
_CONSECUTIVE = 3
# A single error may fall short of the largest by this factor.
_SPREAD = 16
# The first interval is at most this share of the state, lest it skip an oscillation.
_RESOLVED = 1e-4

_Search = tuple[Scalar, Int[Numbers, "invariants *batch"]]


def is_rounding_error(
    projection: AbstractProjection,
    y: Vector,
    residual: Values,
    size: Values,
    asked: Mask,
) -> Mask:
    """Which of the `asked` invariants have errors near `y` as large as `residual`.

    `size` is `|h| + |∇h| · |y|`. The search ends where the quadrature is too inexact.
    """
    xp, eps = namespace(y), jnp.finfo(y.dtype).eps
    # Each component grows by a share of itself, so units and signs do not matter. The
    # shares differ, lest the ray follow a symmetry of the invariant.
    column = lambda x: x.reshape(-1, *[1] * (y.ndim - 1))
    direction = y * column(1 + xp.arange(len(y), dtype=y.dtype) / len(y))
    nodes = column(xp.asarray([1, (1 + _GROWTH) / 2, _GROWTH], y.dtype))
    sought = residual / _SPREAD

    def sample(t: Scalar) -> Numbers:
        values, gradients = projection.linearise(y + t * direction)
        return xp.stack([values, dot(gradients, direction)])

    def advance(search: _Search) -> _Search:
        t, count = search
        (h0, g0), (_, g1), (h2, g2) = map_rows(sample, nodes * t)
        length = (_GROWTH - 1) * t
        # Simpson's rule errs by less than the second difference of the slopes. Far out,
        # the function's ordinary rounding error is no evidence either.
        defect = xp.abs(h2 - h0 - length * (g0 + 4 * g1 + g2) / 6)
        doubt = length * xp.abs(g0 - 2 * g1 + g2)
        doubt += 4 * eps * (xp.abs(h2 - h0) + length * size)
        new = xp.where(defect >= sought, count + 1, 0)
        new = xp.where((4 * doubt < sought) & (t < 1 / eps), new, -1)
        return _GROWTH * t, xp.where(ended(count), count, new)

    ended = lambda count: (count < 0) | (count == _CONSECUTIVE)
    # Over a shorter interval the invariant hardly changes by what is sought.
    shortest = xp.where(asked, sought / size, 1).min(axis=0) / _GROWTH
    first = xp.clip(shortest, eps, _RESOLVED), asked.astype("int32") - 1
    _, count = until(lambda search: ended(search[1]).all(axis=0), advance, first)
    return count == _CONSECUTIVE
