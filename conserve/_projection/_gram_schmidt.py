"""Orthogonalising a few gradients, which may vanish or depend on one another."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Float, PyTree

from ._backend import namespace, rsqrt, stop_gradient
from ._types import Numbers, Rows, Values, Vector

_UNROLL = 4
_LONG = 4096


def dot(a: Numbers, b: Vector) -> Numbers:
    """`a @ b` at full precision, for a vector or for rows `a`."""
    # A sum fuses with its neighbours, which is fastest for a short state. For a long
    # one, XLA's CPU backend then takes time that grows as the square of the length.
    if len(b) < _LONG or b.ndim > 1:
        return (a * (b[None] if a.ndim > b.ndim else b)).sum(axis=-b.ndim)
    return jnp.matmul(a, b, precision="highest")


def unit(rows: Rows) -> tuple[Rows, Values]:
    """Returns rows of length one and the factors that made them; 0 if one vanishes."""
    xp, info = namespace(rows), jnp.finfo(rows.dtype)
    # Dividing by the largest entry first keeps the squares from overflowing or
    # underflowing. It cancels in the result, so it needs no derivative.
    largest = xp.abs(stop_gradient(rows)).max(axis=1)
    vanishes = largest < info.tiny / info.eps
    first = xp.where(vanishes, 0, 1 / largest)
    rows = rows * first[:, None]
    second = rsqrt(xp.where(vanishes, 1, (rows**2).sum(axis=1)))
    return rows * second[:, None], first * second


def sweep(
    rows: Float[Numbers, "invariants columns *batch"],
    floor: ArrayLike,
    visit: Callable[..., PyTree],
    carry: PyTree,
    ridge: bool = False,
) -> PyTree:
    """Modified Gram–Schmidt on rows of length one or zero, or on such with a `ridge`.

    Folds `visit(carry, direction, row mask, 1 / remainder, overlaps)` over the rows. A
    row whose squared remainder is at most `floor` is dependent, and has direction 0.
    The first counts as independent even if it vanishes.
    Unless a ridge keeps the rows independent, telling that reliably needs pivots.
    """
    xp, count = namespace(rows), len(rows)
    numbers = xp.arange(count).reshape(count, *[1] * (rows.ndim - 2))

    def step(state: PyTree, index: ArrayLike) -> tuple[PyTree, None]:
        rows, carry = state
        if count > 2 and not ridge:
            # The first row that is nearly the longest, so that rounding breaks no tie.
            squares = (rows**2).sum(axis=1)
            chosen = numbers == (squares >= 0.5 * squares.max(axis=0)).argmax(axis=0)
            row = xp.where(chosen[:, None], rows, 0).sum(axis=0)
        else:
            chosen, row = numbers == index, rows[index]
        if isinstance(index, int) and index == 0 and not ridge:
            q, inverse = row, xp.ones_like(row[0])
        else:
            square = (row**2).sum(axis=0)
            dependent = square <= floor
            inverse = xp.where(dependent, 0, rsqrt(xp.where(dependent, 1, square)))
            q = row * inverse
        overlaps = dot(rows, q)
        if not isinstance(index, int) or index < count - 1:
            rows = xp.where(chosen[:, None], 0, rows - overlaps[:, None] * q[None])
        return (rows, visit(carry, q, chosen, inverse, overlaps)), None

    state = rows, carry
    if count > _UNROLL and xp is jnp:
        return lax.scan(step, state, numbers)[0][1]
    for i in range(count):
        state, _ = step(state, i)
    return state[1]
