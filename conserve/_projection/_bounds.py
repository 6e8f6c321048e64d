"""Bounds on the state, and which of them the shortest correction meets.

The problem is `min ‖s − c‖` subject to `U s = r` and `low ≤ s ≤ high`. Its solution is
`clip(c + Uᵀλ)`, where `λ` maximises a concave, piecewise quadratic dual with only as
many unknowns as there are invariants. Semismooth Newton steps with exact line searches
find it, and may change any number of active bounds at a time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ._backend import full_like, until
from ._gram_schmidt import dot, sweep, unit
from ._least_norm import with_ridge
from ._types import Flag, Mask, Rows, Scalar, Values, Vector

# A safeguard against cycling in rounding error. Ten iterations are many.
_MAX_ITERATIONS = 100

Components = Bool[Array, " state"]


class Box(NamedTuple):
    """Bounds on each component, which may be infinite."""

    lower: Vector
    upper: Vector

    def clip(self, y: Vector) -> Vector:
        """Unlike `jnp.clip`, it leaves a component on a bound its whole derivative."""
        return self.pin(y, y < self.lower, y > self.upper)

    def pin(self, y: Vector, below: Components, above: Components) -> Vector:
        """`y` with some components on their lower bound, and some on their upper."""
        return jnp.where(below, self.lower, jnp.where(above, self.upper, y))

    def holds(self, y: Vector) -> Flag:
        return jnp.all((self.lower <= y) & (y <= self.upper))


def active_bounds(
    rows: Rows, residual: Values, box: Box, centre: Vector, damping: float = 0.0
) -> tuple[Components, Components]:
    """Where the solution lies on its lower bound, and where on its upper.

    If there is no solution, they are the bounds that stand in its way. `damping` is
    that of `nearest`.
    """
    rows, residual, box, centre = lax.stop_gradient((rows, residual, box, centre))
    size, u = len(centre), centre
    if len(rows):
        rows, factors = unit(rows)
        wide = box
        if damping:
            rows, u = with_ridge(rows, centre, damping)
            widen = lambda x, end: jnp.pad(x, (0, len(rows)), constant_values=end)
            wide = Box(widen(box.lower, -jnp.inf), widen(box.upper, jnp.inf))
        basis, target = _orthonormalise(rows, residual * factors, damping > 0)
        u = _maximise_dual(basis, target, wide, u)[:size]
    return u < box.lower, u > box.upper


def _orthonormalise(rows: Rows, residual: Values, ridge: bool) -> tuple[Rows, Values]:
    """The same constraints with orthonormal rows, and zeros for the dependent ones."""

    def visit(
        carry: PyTree, q: Vector, chosen: Mask, inverse: Scalar, overlaps: Values
    ) -> PyTree:
        basis, target, residual = carry
        distance = jnp.sum(jnp.where(chosen, residual, 0)) * inverse
        return (
            basis + jnp.where(chosen[:, None], q[None], 0),
            target + jnp.where(chosen, distance, 0),
            residual - distance * overlaps,
        )

    first = jnp.zeros_like(rows), jnp.zeros_like(residual), residual
    return sweep(rows, jnp.finfo(rows.dtype).eps, visit, first, ridge)[:2]


def _maximise_dual(basis: Rows, target: Values, box: Box, centre: Vector) -> Vector:
    """`c + Uᵀλ` at the best `λ`."""
    eps, count = jnp.finfo(centre.dtype).eps, len(basis)
    combine = lambda weights: jnp.matmul(weights, basis, precision="highest")
    # The free columns may have any rank. Where they lack it the step is long, and the
    # line search ends it at the bounds that it sets free.
    ridge = eps**0.75 * jnp.eye(count, dtype=centre.dtype)

    def gradient(u: Vector) -> Values:
        s = box.clip(u)
        error = target - dot(basis, s)
        rounding = 4 * eps * (jnp.abs(target) + dot(jnp.abs(basis), jnp.abs(s)))
        return jnp.where(jnp.max(jnp.abs(error)) <= jnp.max(rounding), 0, error)

    def iterate(state: PyTree) -> PyTree:
        u, slope, left = state
        free = jnp.where((box.clip(u) == u)[None], basis, 0)
        hessian = jnp.matmul(free, free.T, precision="highest") + ridge
        step = jnp.linalg.solve(hessian, slope)
        step /= jnp.max(jnp.abs(step))
        w = combine(step)
        t, bounded = _line_search(box, u, w, dot(step, slope))
        new = u + t * w
        return new, gradient(new), jnp.where(bounded & jnp.any(new != u), left - 1, 0)

    u = centre + combine(target - dot(basis, centre))
    first = u, gradient(u), full_like(u[0], _MAX_ITERATIONS, jnp.int32)
    done = lambda state: ~jnp.any(jnp.abs(state[1]) > 0) | (state[2] == 0)
    return until(done, iterate, first)[0]


def _line_search(box: Box, u: Vector, w: Vector, slope: Scalar) -> tuple[Scalar, Flag]:
    """The root of the dual's slope along `u + t w`, and whether there is one.

    That is `slope − w · (clip(u + t w) − clip(u))`, which falls, and is linear between
    the `t` at which a component meets a bound. Without a root, `t` is past them all.
    """
    remaining = lambda t: slope - dot(w, box.clip(u + t * w) - box.clip(u))
    kinks = jnp.concatenate([(box.lower - u) / w, (box.upper - u) / w])
    kinks = jnp.where((kinks > 0) & (kinks < jnp.inf), kinks, 0)
    kinks = jnp.sort(jnp.pad(kinks, (1, 0)))

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) // 2
        rising = remaining(kinks[middle]) > 0
        return jnp.where(rising, middle, low), jnp.where(rising, high, middle)

    first = tuple(full_like(u[0], i, jnp.int32) for i in (0, len(kinks)))
    low, high = lax.fori_loop(0, len(kinks).bit_length(), bisect, first)
    start = kinks[low]
    end = jnp.where(high < len(kinks), kinks[high], 2 * start + slope)
    inside = u + (start + end) / 2 * w
    curvature = jnp.sum(jnp.where(box.clip(inside) == inside, w**2, 0))
    t = jnp.where(curvature > 0, start + remaining(start) / curvature, end)
    t = jnp.where(high < len(kinks), jnp.minimum(t, end), t)
    return t, (curvature > 0) | (high < len(kinks))
