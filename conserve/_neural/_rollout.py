"""Solving a field, or iterating a map, across one window of samples."""

import abc
from collections.abc import Callable
from functools import partial
from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._devices import slow_in_loops
from .._projection._map import ProjectedMap
from ._calling import Calling, replaced
from ._interval import Interval, Local, local_controller, local_field, local_solver


class AbstractRollout(eqx.Module):
    """Takes a state from each sample's time to the next."""

    call: eqx.AbstractVar[Calling]

    @abc.abstractmethod
    def __call__(
        self,
        module: Callable,
        intervals: Interval,
        y0: Float[Array, " state"],
        key: PRNGKeyArray,
        *,
        forward: bool = False,
    ) -> Float[Array, "times state"]:
        """The states from `y0` on, which are not finite after a failure.

        An interval of no length is padding. With `forward`, the states are
        differentiable in forward mode instead of in reverse.
        """


class Iteration(AbstractRollout):
    """Applies a map once for each interval."""

    call: Calling

    def __call__(
        self,
        module: Callable,
        intervals: Interval,
        y0: Float[Array, " state"],
        key: PRNGKeyArray,
        *,
        forward: bool = False,
    ) -> Float[Array, "times state"]:
        form, step = self.call.form, _without_throwing(module)

        def across(y: Array, each: tuple[Int[Array, ""], Interval]) -> tuple:
            # Padding repeats the first step, since one past the run's end might fail.
            real = partial(jnp.where, each[1].dt > 0)
            u = [] if intervals.u is None else [intervals.u[real(each[0], 0)]]
            after = self.call.bind(step, key, each[0])(form.unravel(real(y, y0)), *u)
            y = real(form.ravel(after, "map").astype(y.dtype), y)
            return y, y

        each = jnp.arange(len(intervals.dt)), intervals
        _, ys = jax.lax.scan(across, y0, each, unroll=slow_in_loops(module))
        return jnp.concatenate([y0[None], ys])


def _without_throwing(module: PyTree) -> PyTree:
    """`module`, in which a projection that fails ends its window, not the training.

    The loss keeps such a window out of the gradient, so the map need not.
    """
    is_map = lambda x: isinstance(x, ProjectedMap)
    options = {"throw": False, "_isolate": False}
    quiet = lambda x: (
        replaced(x, step=_without_throwing(x.step), **options) if is_map(x) else x
    )
    return jax.tree.map(quiet, module, is_leaf=is_map)


class Rollout(AbstractRollout):
    """Solves from each sample's time to the next, so that nothing is interpolated."""

    call: Calling
    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint | None
    controller: diffrax.AbstractStepSizeController | None
    substeps: int
    max_steps: int

    def __call__(
        self,
        module: Callable,
        intervals: Interval,
        y0: Float[Array, " state"],
        key: PRNGKeyArray,
        *,
        forward: bool = False,
    ) -> Float[Array, "times state"]:
        # One mask of any dropout throughout, since a solver needs a smooth field.
        field = self.call.bind(module, key, 0)
        # `isinstance` would also be true of a wrapper around such a solver.
        explicit = issubclass(type(self.solver), diffrax.AbstractERK)
        plain = explicit and self.adjoint is None and self.controller is None

        def across(y: Array, interval: Interval) -> tuple[Array, Array]:
            if plain:
                y = self._fixed_steps(field, interval, y)
            else:
                # Padding has no length, which an implicit solver would divide by. It
                # solves the first interval again, and keeps its state.
                real = partial(jnp.where, interval.dt > 0)
                first = jax.tree.map(lambda x: x[0], intervals)
                problem = jax.tree.map(real, (interval, y), (first, y0))
                y = real(self._diffeqsolve(field, *problem, forward=forward), y)
            return y, y

        return jnp.concatenate([y0[None], jax.lax.scan(across, y0, intervals)[1]])

    def _diffeqsolve(
        self, field: Callable, interval: Interval, y: Array, forward: bool
    ) -> Array:
        adjoint = self.adjoint or diffrax.RecursiveCheckpointAdjoint()
        controller = self.controller or diffrax.ConstantStepSize()
        controller, jumps = local_controller(controller, interval)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(local_field),
            local_solver(self.solver),
            t0=jnp.zeros_like(interval.dt),
            t1=interval.dt,
            dt0=interval.dt / self.substeps,
            y0=self.call.form.unravel(y),
            args=Local(field, interval, jumps),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode() if forward else adjoint,
            # Rounding can leave a sliver of the interval for one more step.
            max_steps=self.max_steps if self.controller else self.substeps + 1,
            throw=False,
        )
        succeeded = solution.result == diffrax.RESULTS.successful
        end = self.call.form.ravel(jax.tree.map(lambda x: x[0], solution.ys))
        return jnp.where(succeeded, end, jnp.nan)

    def _fixed_steps(self, field: Callable, interval: Interval, y: Array) -> Array:
        """The solver's own steps, without the bookkeeping that adaptivity needs."""
        tableau = cast(diffrax.AbstractERK, self.solver).tableau
        assert isinstance(tableau, diffrax.ButcherTableau)
        # Later stages serve only the error estimate.
        stages = np.flatnonzero(tableau.b_sol)[-1] + 1
        a = np.zeros((stages + 1, stages), y.dtype)
        for i, row in enumerate(tableau.a_lower[: stages - 1], start=1):
            a[i, :i] = row
        a[-1] = tableau.b_sol[:stages]
        c = np.array([tableau.c1, *tableau.c[: stages - 1]], y.dtype)
        h = interval.dt / self.substeps

        def step(y: Array, elapsed: Array) -> tuple[Array, None]:
            def stage(sums: Array, column: tuple) -> tuple[Array, None]:
                i, weights, fraction = column
                t = interval.t + elapsed + fraction * h
                u = interval.input(elapsed + fraction * h)
                slope = self.call.velocity(field, t, y + h * sums[i], u)
                return sums + weights[:, None] * slope.astype(y.dtype), None

            sums = jnp.zeros((stages + 1, len(y)), y.dtype)
            sums, _ = jax.lax.scan(stage, sums, (np.arange(stages), a.T, c))
            return y + h * sums[-1], None

        return jax.lax.scan(step, y, h * np.arange(self.substeps, dtype=y.dtype))[0]
