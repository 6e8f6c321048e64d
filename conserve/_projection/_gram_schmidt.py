"""Orthogonalising a few gradients, which may vanish or depend on one another."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

Vector = Float[Array, " state"]
Values = Float[Array, " invariants"]
Rows = Float[Array, "invariants state"]
Scalar = Float[Array, ""]

_UNROLL = 4
_LONG = 4096


def dot(a: Float[Array, "*rows state"], b: Vector) -> Float[Array, "*rows"]:
    """`a @ b`, at full precision."""
    # A sum fuses with its neighbours, which is fastest for a short state. For a long
    # one, XLA's CPU backend then takes time that grows as the square of the length.
    if len(b) < _LONG:
        return jnp.sum(a * b, axis=-1)
    return jnp.matmul(a, b, precision="highest")


def least_step(
    rows: Rows, residual: Values, noise: Values, floor: Scalar, size: Scalar
) -> tuple[Vector, Bool[Array, " invariants"], Scalar]:
    """The shortest solution of `rows @ step = residual`.

    Also returns which rows it used, and the least squared remainder among them.
    """
    resolution = jnp.finfo(rows.dtype).eps ** 0.75 * size

    def visit(
        carry: PyTree, q: Vector, chosen: Array, inverse: Scalar, overlaps: Values
    ) -> PyTree:
        step, residual, used, weakest = carry
        distance = jnp.sum(jnp.where(chosen, residual, 0)) * inverse
        blur = jnp.sum(jnp.where(chosen, noise, 0)) * inverse
        # Chasing rounding error along a short gradient would throw the state far. The
        # derivative is kept wherever the level set's position is well determined.
        still = jnp.where(blur <= resolution, distance - lax.stop_gradient(distance), 0)
        distance = jnp.where(jnp.abs(distance) <= blur, still, distance)
        return (
            step + distance * q,
            residual - distance * overlaps,
            used | (chosen & (inverse > 0)),
            jnp.minimum(weakest, lax.stop_gradient(1 / inverse**2)),
        )

    none = jnp.zeros(len(rows), bool)
    carry = jnp.zeros_like(rows[0]), residual, none, jnp.ones_like(floor)
    step, _, used, weakest = sweep(rows, floor, visit, carry, pivot=True)
    return step, used, weakest


def unit(rows: Rows) -> tuple[Rows, Values]:
    """Returns rows of length one and the factors that made them; 0 if one vanishes."""
    info = jnp.finfo(rows.dtype)
    # Dividing by the largest entry first keeps the squares from overflowing or
    # underflowing. It cancels in the result, so it needs no derivative.
    largest = lax.stop_gradient(jnp.max(jnp.abs(rows), axis=1))
    vanishes = largest < info.tiny / info.eps
    first = jnp.where(vanishes, 0, 1 / largest)
    rows = rows * first[:, None]
    second = lax.rsqrt(jnp.where(vanishes, 1, jnp.sum(rows**2, axis=1)))
    return rows * second[:, None], first * second


def sweep(
    rows: Float[Array, "invariants columns"],
    floor: Any,
    visit: Callable[..., PyTree],
    carry: PyTree,
    pivot: bool,
) -> PyTree:
    """Modified Gram–Schmidt on rows of about unit length.

    Folds `visit(carry, direction, row mask, 1 / remainder, overlaps)` over the rows. A
    row whose squared remainder is at most `floor` is dependent, and has direction 0.
    Unless a ridge keeps the rows independent, telling that reliably needs `pivot`.
    """

    def step(state: PyTree, index: Any) -> tuple[PyTree, None]:
        rows, carry = state
        if pivot and len(rows) > 2:
            # The first row that is nearly the longest, so that rounding breaks no tie.
            squares = jnp.sum(rows**2, axis=1)
            chosen = jnp.arange(len(rows)) == jnp.argmax(squares >= 0.5 * squares.max())
            row = jnp.sum(jnp.where(chosen[:, None], rows, 0), axis=0)
        else:
            chosen, row = jnp.arange(len(rows)) == index, rows[index]
        square = jnp.sum(row**2)
        dependent = square <= floor
        inverse = jnp.where(dependent, 0, lax.rsqrt(jnp.where(dependent, 1, square)))
        q = row * inverse
        overlaps = dot(rows, q)
        rows = jnp.where(chosen[:, None], 0, rows - overlaps[:, None] * q)
        return (rows, visit(carry, q, chosen, inverse, overlaps)), None

    state = rows, carry
    if len(rows) > _UNROLL:
        return lax.scan(step, state, jnp.arange(len(rows)))[0][1]
    for i in range(len(rows)):
        state, _ = step(state, i)
    return state[1]
