"""The return to a level set, by Newton's method."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PyTree

from ._gram_schmidt import unit
from ._least_norm import correction
from ._level_set import Projection
from ._rounding import rounding_error
from ._types import Flag, Mask, Rows, Scalar, Values, Vector

# At a double root, such as a circular orbit, an iteration gains only a factor of 4.
_MAX_ITERATIONS = 32
# What is left of an invariant after convergence, in units of its rounding error.
ULPS = 32
# A ridge slows the field where the gradients' errors dominate, but lets it pass. The
# return must be free to let go well before that, or it pins the state where the set
# ends: from a squared sine of this many times the damping.
_LET_GO = 30
# The largest squared sine at which an invariant is ever let go.
_WEAK = 0.1


class Restored(NamedTuple):
    """A state on the level set, if `ok`, and the invariants there.

    Attributes:
        y: The state.
        ok: Whether every invariant is at its level, or was let go.
        values: The invariants.
        size: Rounding the state and the value changes an invariant by `eps * size`.
        rows: The unit gradients in `y / scale`, at the last iterate but one.
        factors: The reciprocals of the gradients' lengths; 0 if one vanishes.
    """

    y: Vector
    ok: Flag
    values: Values
    size: Values
    rows: Rows
    factors: Values


class _Newton(NamedTuple):
    at: Restored
    used: Mask
    length: Scalar
    floor: Scalar
    left: Int[Array, ""]
    stalled: Flag
    done: Flag


def restore(
    projection: Projection, start: Vector, level: Values, allowance: ArrayLike
) -> Restored:
    """Newton's method from `start` to the level set.

    With damping, an invariant whose gradient nearly depends on the others' is let go
    if it cannot be reached, or only by a step longer than `allowance` in `y / scale`.
    """
    finite = jnp.all(jnp.isfinite(start))
    # A literal belongs to no mesh, so in a loop's carry it cannot join a sharded batch.
    scalar = lambda x, dtype: jnp.where(finite, *[jnp.array(x, dtype)] * 2)
    zeros = jnp.zeros_like(level)
    rows = jnp.zeros((level.size, start.size), start.dtype)
    unsolved = Restored(start, scalar(False, bool), zeros, zeros, rows, zeros)
    if level.size == 0:
        return unsolved._replace(ok=finite)
    eps, damping = jnp.finfo(start.dtype).eps, projection.owner.damping
    weak = min(_LET_GO * damping, _WEAK)
    inf = scalar(jnp.inf, start.dtype)

    def within(at: Restored, used: Mask, tolerance: Values) -> Flag:
        # An invariant that was left out follows the others, unless its level
        # contradicts theirs or, if it is fitted, it differs by its error.
        bound = jnp.where(used, tolerance, jnp.maximum(tolerance, eps**0.5 * at.size))
        excused = ~used & (at.factors > 0) & (damping > 0)
        error = jnp.abs(level - at.values)
        close = (error <= bound) | excused
        return jnp.all(close & jnp.isfinite(error) & jnp.isfinite(at.size))

    def iterate(old: _Newton) -> _Newton:
        y, scaled = old.at.y, projection.to_scaled(old.at.y)
        values, rows = projection.linearise(y)
        size = jnp.abs(level) + jnp.sum(jnp.abs(rows * scaled[None]), axis=1)
        extent = jnp.max(jnp.abs(scaled))
        rows, factors = unit(rows)
        # Fitted invariants disagree a little, so an iteration that swapped one for
        # another could go back and forth for ever. What is let go stays so.
        step, used, weakest = correction(
            jnp.where(old.used[:, None], rows, 0) if damping else rows,
            (level - values) * factors,
            eps * size * factors,
            extent,
            floor=old.floor,
            weak=weak,
            allowance=allowance,
        )
        size, rows, factors, step_size = lax.stop_gradient((size, rows, factors, step))
        before = Restored(y, old.at.ok, values, size, rows, factors)
        y = y + projection.from_scaled(step)
        after = before._replace(y=y, values=projection.values(y))

        # After a step far below √eps, what remains is rounding error.
        length = jnp.max(jnp.abs(step_size))
        short = length <= 0.1 * eps**0.5 * extent
        converged = within(after, used, jnp.where(short, ULPS * eps, 2 * eps) * size)
        stalled = ~converged & (length >= 0.7 * old.length)
        # While the gradients hardly turn, Newton's steps must shrink. If they do not,
        # the invariant jumps: by rounding inside it, as in 1 - cos q, or in earnest.
        straight = jnp.sum((rows - old.at.rows) ** 2) <= 0.01 * weakest
        straight &= jnp.all(jnp.abs(factors - old.at.factors) <= 0.1 * factors)
        straight &= jnp.all(used == old.used)
        tolerance = jnp.where(straight, 0.05, 16 * eps) * size
        jumps = stalled & within(before, used, tolerance)
        # Where fitted gradients are nearly dependent, their common level set can end
        # in mid-orbit. Start again without the weakest direction.
        retreat = stalled & ~jumps & (weakest < _WEAK) & (damping > 0)
        return _Newton(
            at=after._replace(
                y=jnp.where(retreat, start, jnp.where(jumps, before.y, after.y)),
                values=jnp.where(jumps, before.values, after.values),
                ok=converged,
            ),
            used=used,
            length=jnp.where(retreat, inf, length),
            floor=jnp.where(retreat, jnp.maximum(4 * weakest, weak), old.floor),
            left=old.left - 1,
            stalled=jumps,
            done=converged | jumps | ~jnp.isfinite(length) | (old.left == 1),
        )

    first = _Newton(
        at=unsolved,
        used=jnp.ones(level.size, bool),
        length=inf,
        floor=scalar(eps, start.dtype),
        left=scalar(_MAX_ITERATIONS, jnp.int32),
        stalled=scalar(False, bool),
        done=~finite,
    )
    last = _loop((eqx.filter_closure_convert(iterate, first), first))

    # Newton's method cannot resolve less than the invariants' own rounding error. If
    # that is all that remains, take the state where it stalled, or else the start.
    doubtful = ~last.at.ok & jnp.isfinite(last.length)

    def reconsider() -> Restored:
        y = jnp.where(last.at.ok | last.stalled, last.at.y, start)
        at = last.at._replace(y=y, values=projection.values(y))
        # The level may have erred as much in the other direction.
        noise = 2 * rounding_error(projection.values, y)
        tolerance = noise + jnp.where(last.stalled, ULPS * eps * at.size, 0)
        ok = doubtful & within(at, last.used | ~last.stalled, tolerance)
        return jax.tree.map(partial(jnp.where, ok), at._replace(ok=ok), last.at)

    return lax.cond(eqxi.unvmap_any(doubtful), reconsider, lambda: last.at)


_Problem = tuple[Callable[[_Newton], _Newton], _Newton]


@eqx.filter_custom_jvp
def _loop(problem: _Problem) -> _Newton:
    iterate, first = problem
    return lax.while_loop(
        lambda state: ~state.done, lambda state: iterate(state), first
    )


@_loop.def_jvp
def _loop_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    # Derivatives go through the iterations: the implicit shortcut drops a term of the
    # size of the correction, which adds up if the field is not tangent. Reverse mode
    # needs a scan for that, whose idle iterations a plain solve should not pay for.
    def scan(problem: _Problem) -> _Newton:
        iterate, first = problem

        def advance(old: _Newton) -> _Newton:
            return jax.tree.map(partial(jnp.where, old.done), old, iterate(old))

        @partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        def body(old: _Newton, _: None) -> tuple[_Newton, None]:
            return lax.cond(eqxi.unvmap_all(old.done), lambda x: x, advance, old), None

        return lax.scan(body, first, length=_MAX_ITERATIONS)[0]

    return eqx.filter_jvp(scan, primals, tangents)
