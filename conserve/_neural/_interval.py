"""The interval between two samples, solved from a time zero of its own.

float32 cannot resolve a step beside epoch seconds. So the solver counts from the
interval's start, and whatever the user wrote in the data's time is translated.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._data._form import Form
from .._projection._solver import ProjectedSolver, find_projected
from .._projection._types import Time
from ._calling import replaced

Controller = diffrax.AbstractStepSizeController


class Interval(NamedTuple):
    """Its start and length, and the inputs there with their slope, if there are any."""

    t: Array
    dt: Array
    u: Array | None
    slope: Array | None

    def input(self, elapsed: Time | Array) -> Array | None:
        """The inputs, some time after the start."""
        return (
            None
            if self.u is None or self.slope is None
            else self.u + self.slope * elapsed
        )

    def split(self, fraction: Array) -> "Interval":
        """A sequence of intervals, with each cut in two at `fraction` of its length."""
        first = self._replace(dt=fraction * self.dt)
        u = self.input(first.dt[:, None])
        second = Interval(self.t + first.dt, self.dt - first.dt, u, self.slope)
        weave = lambda a, b: jnp.stack([a, b], axis=1).reshape(-1, *a.shape[1:])
        return jax.tree.map(weave, first, second)

    def elapsed(self, ts: Array) -> Array:
        """The time from the start to `ts`. One that rounds to an end is put outside."""
        end = self.t + self.dt
        rounding = 2 * jnp.finfo(end.dtype).eps * jnp.maximum(abs(self.t), abs(end))
        inside = jnp.where(ts >= end - rounding, 2 * self.dt, ts - self.t)
        return jnp.where(ts <= self.t + rounding, -self.dt, inside).astype(end.dtype)


class Local(eqx.Module):
    """The `args` of an interval's solve: the field, and how to call it."""

    field: Callable
    interval: Interval
    jumps: Float[Array, " jumps"]

    def time(self, elapsed: Time) -> Array:
        """The data's time, kept on the side of each jump that the solver is on."""
        t = self.interval.t + elapsed
        if self.jumps.size == 0:
            return t
        passed = self.interval.elapsed(self.jumps) <= elapsed
        low = jnp.max(jnp.where(passed, eqxi.nextafter(self.jumps), -jnp.inf))
        high = jnp.min(jnp.where(passed, jnp.inf, eqxi.prevbefore(self.jumps)))
        return jnp.where(t < low, low, jnp.where(t > high, high, t)).astype(t.dtype)


def local_field(elapsed: Time, y: PyTree, local: Local) -> PyTree:
    """The user's field, at the data's time and inputs."""
    form = Form.of(y)
    dy = local.field(local.time(elapsed), y, local.interval.input(elapsed))
    return form.unravel(form.ravel(dy, "field"))


def local_controller(
    controller: Controller, interval: Interval
) -> tuple[Controller, Float[Array, " jumps"]]:
    """`controller` with its declared times shifted, and its jumps as they were."""
    if not isinstance(controller, diffrax.ClipStepSizeController):
        return controller, jnp.zeros(0)
    inner, jumps = local_controller(controller.controller, interval)
    if controller.jump_ts is not None:
        jumps = jnp.append(jumps, controller.jump_ts)
    shift = lambda ts: None if ts is None else interval.elapsed(ts)
    shifted = eqx.tree_at(
        lambda c: (c.controller, c.step_ts, c.jump_ts),
        controller,
        (inner, shift(controller.step_ts), shift(controller.jump_ts)),
        is_leaf=lambda x: x is None,
    )
    return shifted, jumps


def local_solver(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """`solver`, with any invariants and rate reading the data's time and inputs."""
    given = find_projected(solver)
    if given is None:
        return solver
    if given is not solver:
        return eqx.tree_at(find_projected, solver, local_solver(given))
    return replaced(
        given,
        invariants=eqx.Partial(_local_invariants, given),
        rate=None if given.rate is None else eqx.Partial(_local_rate, given.rate),
        with_args=True,
        with_time=True,
    )


def _local_invariants(
    solver: ProjectedSolver, elapsed: Time, y: PyTree, local: Local
) -> PyTree:
    t = [local.time(elapsed)] * solver.with_time
    return solver.invariants(*t, y, *[local.interval.input(elapsed)] * solver.with_args)


def _local_rate(rate: Callable, elapsed: Time, y: PyTree, local: Local) -> PyTree:
    return rate(local.time(elapsed), y, local.interval.input(elapsed))
