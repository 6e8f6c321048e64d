"""Solving a fitted field from many starts, in few compilations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._devices import on_device
from .._projection._field import ProjectedField
from .._projection._solve import solve
from .._terms import Numbers
from ._dynamics import Dynamics

# Times are padded to the first of these lengths, or to that times a power of the
# second, as long as the result holds no more numbers than the third.
_SHORTEST, _GROWTH, _MOST_PADDED = 256, 16, 2_000_000


class Schedule(NamedTuple):
    """Standardised times, with the inputs `us + slopes * (t - ts)` after each.

    Each may have a leading axis of starts.
    """

    ts: Float[Numbers, "..."]
    us: Float[Numbers, "..."]
    slopes: Float[Numbers, "..."]


class _Ramped(eqx.Module):
    """Dynamics whose `args` are the inputs at time zero, and their slopes."""

    dynamics: Dynamics

    def __call__(
        self, t: ArrayLike, x: Array, args: tuple[Array, Array] | None
    ) -> Array:
        return self.dynamics(t, x, None if args is None else args[0] + args[1] * t)


def projected(
    dynamics: Dynamics, invariants: Callable | None, damping: float
) -> Callable:
    """The field that `rollouts` takes."""
    field = _Ramped(dynamics)
    return (
        field
        if invariants is None
        else ProjectedField(field, invariants, damping=damping)
    )


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def rollouts(
    field: Callable,
    schedule: Schedule,
    x0: Float[Numbers, "batch state"],
    options: dict[str, Any],
    varying: PyTree = None,
) -> Float[Numbers, "batch times state"]:
    """Solve from each start. The result is on the host, unless anything is traced.

    Args:
        field: From `projected`.
        schedule: Times that are shared, or each start's own.
        x0: The starts.
        options: Those of `solve`.
        varying: Shaped like `field`: arrays that replace its own, one for each start.
    """
    if is_traced((field, schedule, x0, options)):
        return _rollouts(*on_device((field, schedule, x0, options, varying)))
    length, padded = schedule.ts.shape[-1], _SHORTEST
    while padded < length:
        padded *= _GROWTH
    spare = padded - length if padded * x0.size <= _MOST_PADDED else 0

    def pad(x: Numbers, axis: int) -> np.ndarray:
        return np.take(np.asarray(x), np.arange(length + spare), axis, mode="clip")

    schedule = Schedule(
        pad(schedule.ts, -1), pad(schedule.us, -2), pad(schedule.slopes, -2)
    )
    xs = _rollouts(*on_device((field, schedule, x0, options, varying)))
    return np.asarray(xs)[:, :length]


@eqx.filter_jit
def _rollouts(
    field: Callable,
    schedule: Schedule,
    x0: Array,
    options: dict[str, Any],
    varying: PyTree,
) -> Float[Array, "batch times state"]:
    def one(schedule: Schedule, x: Array, own: PyTree) -> Array:
        ts, us, slopes = schedule
        f = field if own is None else eqx.combine(own, field)
        if us.size == 0:
            return solve(f, ts, x, **options)

        # The inputs have a kink or a jump at every time, which no step may cross.
        def interval(x: Array, piece: tuple[Array, ...]) -> tuple[Array, Array]:
            dt, *args = piece
            span = jnp.stack([0 * dt, dt])
            given: dict[str, Any] = {"dt0": dt} | options
            x = solve(f, span, x, args=tuple(args), **given)[-1]
            return x, x

        _, xs = jax.lax.scan(interval, x, (jnp.diff(ts), us[:-1], slopes[:-1]))  # pyright: ignore[reportArgumentType]
        return jnp.concatenate([x[None], xs])

    shared = zip(schedule, (1, 2, 2), strict=True)
    axes = Schedule._make(0 if x.ndim > rank else None for x, rank in shared)
    return jax.vmap(one, (axes, 0, 0))(schedule, x0, varying)
