"""The shortest change that satisfies linear constraints, with rows of unit length.

Gram–Schmidt copes with any rows, but visits them one at a time. Many rows go through
the Cholesky factor of their Gram matrix instead, unless that proves too inexact.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import ArrayLike, PyTree

from ._backend import namespace, only_derivative, stop_gradient
from ._gram_schmidt import dot, sweep
from ._types import Flag, Mask, Numbers, Rows, Scalar, Values, Vector

# Up to this many rows, a factorisation saves too little to be worth compiling.
_FEW = 16


class Correction(NamedTuple):
    """A step, the rows that it satisfies, and their least squared remainder."""

    step: Vector
    used: Mask
    weakest: Scalar


def nearest(rows: Rows, v: Vector, target: Values | None, damping: float) -> Vector:
    """`v + Uᵀ(UUᵀ + λI)⁻¹(target − Uv)`, for rows `U` and damping `λ`.

    Without damping, this is the point nearest `v` with `Uv = target`. `None` is zero.
    """
    xp = namespace(v)

    def visit(
        carry: PyTree, q: Numbers, chosen: Mask, inverse: Scalar, overlaps: Values
    ) -> PyTree:
        v, target = carry
        if target is None:
            return v - dot(v, q) * q, None
        distance = xp.where(chosen, target, 0).sum(axis=0) * inverse
        return v + (distance - dot(v, q)) * q, target - distance * overlaps

    def orthogonalise() -> Vector:
        basis, w = with_ridge(rows, v, damping) if damping else (rows, v)
        # A remainder of length s has a direction that is wrong by eps / s, and to
        # ignore it is wrong by s. The two meet at s² = eps.
        floor = jnp.finfo(v.dtype).eps
        return sweep(basis, floor, visit, (w, target), ridge=damping > 0)[0][: len(v)]

    if len(rows) <= _FEW or xp is not jnp:
        return orthogonalise()
    target_or_0 = jnp.zeros(len(rows), v.dtype) if target is None else target
    fast, _, sound = _normal_equations(rows, v, target_or_0, damping, 0.0)
    return _unless(sound, fast, orthogonalise)


def with_ridge(rows: Rows, v: Vector, damping: float) -> tuple[Numbers, Numbers]:
    """`[U, √λ I]` and `[v, 0]`, whose undamped problem is the damped one.

    Orthogonalising these applies `(UUᵀ + λI)⁻¹` without forming `UUᵀ`, whose condition
    number is the square of `U`'s.
    """
    xp, count, batch = namespace(v), len(rows), v.shape[1:]
    zeros = xp.zeros((count, *batch), v.dtype)
    identity = xp.eye(count, dtype=v.dtype).reshape(count, count, *[1] * len(batch))
    ridge = math.sqrt(damping) * identity + zeros[None]
    return xp.concatenate([rows, ridge], axis=1), xp.concatenate([v, zeros])


def correction(
    rows: Rows,
    residual: Values,
    noise: Values,
    extent: Scalar,
    *,
    floor: ArrayLike,
    weak: float,
    allowance: ArrayLike,
) -> Correction:
    """The shortest solution of `rows @ step = residual`.

    A row's remainder is its part orthogonal to the rows before it.

    Args:
        rows: Of length one or zero.
        residual: One for each row.
        noise: The rounding error of each residual.
        extent: The size of the state.
        floor: A row is left out if its squared remainder is at most this.
        weak: Up to this squared remainder, it is left out if it needs a long step.
        allowance: The longest step that such a row may need.
    """
    xp, resolution = namespace(rows), jnp.finfo(rows.dtype).eps ** 0.75 * extent

    def denoise(distance: Numbers, blur: Numbers) -> Numbers:
        # Chasing rounding error along a short gradient would throw the state far. The
        # derivative is kept wherever the level set's position is well determined.
        still = xp.where(blur <= resolution, only_derivative(distance), 0)
        return xp.where(xp.abs(distance) <= blur, still, distance)

    def visit(
        carry: PyTree, q: Vector, chosen: Mask, inverse: Scalar, overlaps: Values
    ) -> PyTree:
        (step, used, weakest), residual = carry
        pick = lambda x: xp.where(chosen, x, 0).sum(axis=0) * inverse
        distance = denoise(pick(residual), pick(noise))
        remainder, use = stop_gradient(1 / inverse**2), inverse > 0
        if weak:
            use &= (remainder > weak) | (xp.abs(distance) <= allowance)
            distance = xp.where(use, distance, 0)
        weakest = xp.where(use, xp.minimum(weakest, remainder), weakest)
        done = Correction(step + distance * q, used | (chosen & use), weakest)
        return done, residual - distance * overlaps

    zero = xp.zeros_like(rows[0])
    first = Correction(zero, xp.zeros(residual.shape, bool), xp.ones_like(extent))
    orthogonalise = lambda: sweep(rows, floor, visit, (first, residual))[0]
    if len(rows) <= _FEW or xp is not jnp:
        return orthogonalise()
    step, weakest, sound = _normal_equations(
        rows, zero, denoise(residual, noise), 0.0, jnp.maximum(floor, weak)
    )
    fast = Correction(step, jnp.any(rows != 0, axis=1), weakest)
    return _unless(sound, fast, orthogonalise)


def _normal_equations(
    rows: Rows, v: Vector, target: Values, damping: float, floor: ArrayLike
) -> tuple[Vector, Scalar, Flag]:
    """As `nearest`. Also the least squared remainder, and whether to trust the result.

    These are the corrected seminormal equations (Björck, 1987): one step of iterative
    refinement wins back the digits that forming `UUᵀ` loses.
    """
    matmul = partial(jnp.matmul, precision="highest")
    root_eps = jnp.finfo(v.dtype).eps ** 0.5
    fixed, diagonal = lax.stop_gradient(rows), jnp.eye(len(rows), dtype=bool)
    # A row that vanishes gets a 1 too, and then changes nothing.
    gram = jnp.where(diagonal, 1 + damping, matmul(fixed, fixed.T))
    factor = lax.linalg.cholesky(gram, symmetrize_input=False)
    weakest = jnp.min(jnp.diagonal(factor)) ** 2
    independent = weakest > jnp.maximum(floor, root_eps)
    # A factor that failed is NaN, which must not reach the derivatives.
    factor = jnp.where(independent, factor, diagonal.astype(v.dtype))

    def multipliers(residual: Values) -> Values:
        return lax.custom_linear_solve(
            lambda x: matmul(rows, matmul(x, rows)) + damping * x,
            residual,
            lambda _, b: cho_solve((factor, True), b),
            symmetric=True,
        )

    x = multipliers(target - matmul(rows, v))
    first = v + matmul(x, rows)
    refinement = matmul(multipliers(target - matmul(rows, first) - damping * x), rows)
    # Refining shrinks the error by the same factor as the first solve did.
    size = jnp.max(jnp.maximum(jnp.abs(v), jnp.abs(first)))
    accurate = jnp.max(jnp.abs(refinement)) <= root_eps * size
    # No method helps with a NaN, and in a batch all would wait for the attempt.
    return first + refinement, weakest, (independent & accurate) | jnp.isnan(size)


def _unless(sound: Flag, fast: PyTree, slow: Callable[[], PyTree]) -> PyTree:
    """`fast` if it is sound, or else `slow()`, which runs only if a member needs it."""
    # Without the checkpoint, reverse mode would allocate its intermediates regardless.
    select = lambda: jax.tree.map(partial(jnp.where, sound), fast, slow())
    return lax.cond(eqxi.unvmap_all(sound), lambda: fast, jax.checkpoint(select))  # pyright: ignore[reportPrivateImportUsage]
