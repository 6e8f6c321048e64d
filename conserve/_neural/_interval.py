"""The interval between two samples, solved from a time zero of its own.

float32 cannot resolve a step beside epoch seconds. So the solver counts from the
interval's start, and whatever the user wrote in the data's time is translated.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._projection._solver import ProjectedSolver, find_projected
from .._projection._types import Time
from ._stages import velocity

Controller = diffrax.AbstractStepSizeController


class Interval(NamedTuple):
    """Its start and length, and the inputs there with their slope, if there are any."""

    t: Array
    dt: Array
    u: Array | None
    slope: Array | None

    def input(self, elapsed: Time) -> Array | None:
        """The inputs, some time after the start."""
        return (
            None
            if self.u is None or self.slope is None
            else self.u + self.slope * elapsed
        )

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


def local_field(elapsed: Time, y: Array, local: Local) -> Array:
    """The user's field, at the data's time and inputs."""
    return velocity(local.field, local.time(elapsed), y, local.interval.input(elapsed))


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
    return ProjectedSolver(
        given.solver,
        eqx.Partial(_local_invariants, given),
        level=given.level,
        rate=None if given.rate is None else eqx.Partial(_local_rate, given.rate),
        damping=given.damping,
        scale=given.scale,
        with_args=True,
        with_time=True,
    )


def _local_invariants(
    solver: ProjectedSolver, elapsed: Time, y: Array, local: Local
) -> PyTree:
    t = [local.time(elapsed)] * solver.with_time
    return solver.invariants(*t, y, *[local.interval.input(elapsed)] * solver.with_args)


def _local_rate(rate: Callable, elapsed: Time, y: Array, local: Local) -> PyTree:
    return rate(local.time(elapsed), y, local.interval.input(elapsed))
