"""Solving a fitted field from many starts, compiling little or nothing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._data._form import Form
from .._devices import on_device
from .._fields._functions import Composed
from .._projection._backend import is_traced as is_traced
from .._projection._failures import ADVICE, failure_code, raise_if, solve_failures
from .._projection._field import ProjectedField
from .._projection._solve import MAX_STEPS, default_tolerance, solve
from .._terms import Expansion, Numbers
from ._dynamics import Dynamics
from ._host import host_rollouts

# Times are padded to the first of these lengths, or to that times a power of the
# second, as long as the result holds no more numbers than the third.
_SHORTEST, _GROWTH, _MOST_PADDED = 256, 16, 2_000_000
# Compiled code cannot be interrupted, so a long solve is cut into legs of about so many
# steps of one component: a second or less.
_LEG = 40_000
# The steps in a unit of time: as a rule, and from where stiffness is the likely cause.
_USUAL_PACE, _STIFF_PACE = 10, 1000
# The options that the host's integrator honours, and those that do not read the time.
_PLAIN = {"throw", "rtol", "max_steps"}
_TIMELESS = _PLAIN | {"atol", "solver", "dt0", "adjoint"}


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


class Structured(eqx.Module):
    """A field of PyTree states, for `rollouts` to solve from and to their columns."""

    field: Callable
    form: Form = eqx.field(static=True)

    def __call__(self, t: ArrayLike, x: Array, args: PyTree) -> Array:
        return self.form.ravel(self.field(t, self.form.unravel(x), args), "field")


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


def rollouts(
    field: Callable,
    schedule: Schedule,
    x0: Float[Numbers, "batch state"],
    options: dict[str, Any],
    varying: PyTree = None,
) -> Float[Numbers, "batch times state"]:
    """Solve from each start. The result is on the host, unless anything is traced.

    A short solve runs in NumPy. What is long, fails there, or has other options than
    `throw`, `rtol` and `max_steps` is compiled.

    Args:
        field: From `projected`, or a `Structured` one that takes the same `args`.
        schedule: Times that are shared, or each start's own.
        x0: The starts.
        options: Those of `solve`.
        varying: Shaped like `field`: arrays that replace its own, one for each start.
    """
    if is_traced((field, schedule, x0, options, varying)):
        return _rollouts(*on_device((field, schedule, x0, options, varying)))[0]
    ts, us, slopes = schedule = Schedule(*(np.asarray(x, float) for x in schedule))
    x0 = np.asarray(x0, float)
    if x0.size == 0:
        return np.zeros((len(x0), ts.shape[-1], x0.shape[1]))
    if varying is None and options.keys() <= _PLAIN:
        each = lambda x, rank: np.broadcast_to(x, (len(x0), *x.shape[-rank:]))
        whole = Schedule(each(ts - ts[..., :1], 1), each(us, 2), each(slopes, 2))
        if (xs := _on_host(field, whole, x0, options)) is not None:
            return xs
    return _in_legs(field, schedule, x0, options, varying)


def _on_host(
    field: Callable, schedule: Schedule, x0: np.ndarray, options: dict[str, Any]
) -> Float[np.ndarray, "batch times state"] | None:
    """The states, if the field is the library's own and NumPy soon finds them."""
    invariants, damping = None, 0.0
    if isinstance(field, ProjectedField):
        field, invariants, damping = field.field, field.invariants, field.damping
    known = isinstance(invariants, Expansion | Composed | None)
    if not (known and isinstance(field, _Ramped) and type(field.dynamics) is Dynamics):
        return None
    if (rtol := options.get("rtol")) is None:
        rtol = default_tolerance(jax.dtypes.canonicalize_dtype(float))
    return host_rollouts(
        field.dynamics,
        invariants,
        damping,
        schedule,  # pyright: ignore[reportArgumentType]
        x0,
        float(rtol),
        options.get("max_steps"),
    )


def _in_legs(
    field: Callable,
    schedule: Schedule,
    x: np.ndarray,
    options: dict[str, Any],
    varying: PyTree,
) -> Float[np.ndarray, "batch times state"]:
    """Compiled solves, each from a time zero of its own, with Python between them."""
    length, throw = schedule.ts.shape[-1], options.get("throw", True)
    ts, us, slopes = _padded(schedule, x.size)
    ts, steps = ts - ts[..., :1], max(_LEG // x.size, ts.shape[-1])
    elapsed, horizon = np.abs(ts), np.abs(ts).max()
    limit = options.get("max_steps", MAX_STEPS)
    if limit is None or us.size:
        limit = np.inf  # With inputs it bounds each interval.
    span = steps / _USUAL_PACE if options.keys() <= _TIMELESS else np.inf
    xs, start, spent = np.full((len(x), *ts.shape[-1:], x.shape[1]), np.inf), 0.0, 0
    xs[:, 0], quiet = x, options | {"throw": False}
    while True:
        within = np.sign(ts[..., -1:]) * np.clip(elapsed, start, start + span)
        inputs = us + slopes * (within - ts)[..., None]
        leg = Schedule(within - within[..., :1], inputs, slopes)
        arguments = on_device((field, leg, x, quiet, varying))
        ends, taken, codes = jax.device_get(_rollouts(*arguments))
        # A start that an event has ended is infinite, but has not failed.
        going = np.isfinite(x).all(axis=1) | (start == 0)
        if throw:
            messages = solve_failures(isinstance(field, ProjectedField), False)
            raise_if(None, jax.device_put(codes[going].max()), messages)
        inside = (elapsed >= start) & (elapsed <= start + span)
        xs, x = np.where(inside[..., None], ends, xs), ends[:, -1]
        taken = max(int(taken[going].max()), 1)
        start, spent, pace = start + span, spent + taken, taken / span
        if start >= horizon or not np.isfinite(x).all(axis=1).any():
            return xs[:, :length]
        needed = spent + pace * (horizon - start)
        # A pace that has held for a tenth of the steps is unlikely to fall tenfold.
        if throw and (spent > limit or (spent > limit / 10 and needed > 10 * limit)):
            raise eqx.EquinoxRuntimeError(_too_long(needed, limit, pace))
        if spent > limit:
            return xs[:, :length]
        span *= min(steps / taken, _GROWTH)


def _too_long(needed: float, limit: float, pace: float) -> str:
    remedy = "The horizon is very long: shorten it, or pass a larger `max_steps`."
    if pace > _STIFF_PACE:
        remedy = "The model is stiff: pass `solver=diffrax.Kvaerno5()`."
    return (
        f"This prediction would take about {needed:.1e} steps, but `max_steps` is "
        f"{limit:,}. {remedy}{ADVICE}"
    )


def _padded(schedule: Schedule, numbers: int) -> tuple[np.ndarray, ...]:
    """In one of a few lengths, for states of so many numbers, to save compiling."""
    length, padded = schedule.ts.shape[-1], _SHORTEST
    while padded < length:
        padded *= _GROWTH
    rows = np.arange(padded if padded * numbers <= _MOST_PADDED else length)
    axes = zip(schedule, (-1, -2, -2), strict=True)
    return tuple(np.take(np.asarray(x), rows, axis, mode="clip") for x, axis in axes)


@eqx.filter_jit
def _rollouts(
    field: Callable,
    schedule: Schedule,
    x0: Array,
    options: dict[str, Any],
    varying: PyTree,
) -> tuple[
    Float[Array, "batch times state"], Int[Array, " batch"], Int[Array, " batch"]
]:
    """The states, and each start's steps and `failure_code`."""

    def run(f: Callable, ts: Array, x: Array, **more: Any) -> tuple[Array, ...]:
        f, form = (f.field, f.form) if isinstance(f, Structured) else (f, Form.of(x))
        solution = solve(f, ts, form.unravel(x), **more | options, return_solution=True)
        xs = jax.vmap(lambda y: form.ravel(y, "solver"))(solution.ys)
        return xs, solution.stats["num_steps"], failure_code(solution.result)

    def one(schedule: Schedule, x: Array, own: PyTree) -> tuple[Array, ...]:
        ts, us, slopes = schedule
        f = field if own is None else eqx.combine(own, field)
        if us.size == 0:
            return run(f, ts, x)  # pyright: ignore[reportArgumentType]

        # The inputs have a kink or a jump at every time, which no step may cross.
        def interval(x: Array, piece: tuple[Array, ...]) -> tuple[Array, PyTree]:
            dt, *args = piece
            xs, *rest = run(f, jnp.stack([0 * dt, dt]), x, args=tuple(args), dt0=dt)
            return xs[-1], (xs[-1], *rest)

        pieces = jnp.diff(ts), us[:-1], slopes[:-1]
        _, (xs, steps, codes) = jax.lax.scan(interval, x, pieces)  # pyright: ignore[reportArgumentType]
        # Later intervals fail only because the first did.
        codes = jnp.append(codes, 0)
        return jnp.concatenate([x[None], xs]), steps.sum(), codes[jnp.argmax(codes > 0)]

    shared = zip(schedule, (1, 2, 2), strict=True)
    axes = Schedule._make(0 if x.ndim > rank else None for x, rank in shared)
    return jax.vmap(one, (axes, 0, 0))(schedule, x0, varying)  # pyright: ignore[reportReturnType]
