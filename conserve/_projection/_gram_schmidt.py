"""Orthogonalising a few gradients, which may vanish or depend on one another."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from ._types import Rows, Values, Vector

_UNROLL = 4
_LONG = 4096


def dot(a: Float[Array, "*rows state"], b: Vector) -> Float[Array, "*rows"]:
    """`a @ b`, at full precision."""
    # A sum fuses with its neighbours, which is fastest for a short state. For a long
    # one, XLA's CPU backend then takes time that grows as the square of the length.
    if len(b) < _LONG:
        return jnp.sum(a * jnp.broadcast_to(b, a.shape), axis=-1)
    return jnp.matmul(a, b, precision="highest")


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
    floor: ArrayLike,
    visit: Callable[..., PyTree],
    carry: PyTree,
    pivot: bool,
) -> PyTree:
    """Modified Gram–Schmidt on rows of about unit length.

    Folds `visit(carry, direction, row mask, 1 / remainder, overlaps)` over the rows. A
    row whose squared remainder is at most `floor` is dependent, and has direction 0.
    Unless a ridge keeps the rows independent, telling that reliably needs `pivot`.
    """

    def step(state: PyTree, index: ArrayLike) -> tuple[PyTree, None]:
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
        rows = jnp.where(chosen[:, None], 0, rows - overlaps[:, None] * q[None])
        return (rows, visit(carry, q, chosen, inverse, overlaps)), None

    state = rows, carry
    if len(rows) > _UNROLL:
        return lax.scan(step, state, jnp.arange(len(rows)))[0][1]
    for i in range(len(rows)):
        state, _ = step(state, i)
    return state[1]
