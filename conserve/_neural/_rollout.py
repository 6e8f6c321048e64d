"""Solving a field across one window of samples."""

from functools import partial
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._stages import velocity


class Rollout(eqx.Module):
    """Solves from each sample's time to the next, so that nothing is interpolated.

    Each interval is solved from time zero, and the field alone sees the absolute time:
    float32 cannot resolve a step beside epoch seconds.
    """

    solver: Any
    adjoint: Any
    controller: Any
    substeps: int
    max_steps: int

    def __call__(
        self,
        field: Any,
        ts: Float[Array, " intervals"],
        dts: Float[Array, " intervals"],
        y0: Float[Array, " state"],
        *,
        forward: bool = False,
    ) -> Float[Array, "times state"]:
        """The states from `y0` on, which are not finite where the solve failed.

        With `forward`, they are differentiable in forward mode instead of in reverse.
        """
        # `isinstance` would also be true of a wrapper around such a solver.
        explicit = issubclass(type(self.solver), diffrax.AbstractERK)
        plain = explicit and self.adjoint is None and self.controller is None

        def interval(y: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
            if plain:
                y = self._fixed_steps(field, *span, y)
            else:
                # Padding has no length, which an implicit solver would divide by. It
                # solves the first interval again, and keeps its state.
                real = partial(jnp.where, span[1] > 0)
                problem = map(real, (*span, y), (ts[0], dts[0], y0))
                y = real(self._diffeqsolve(field, *problem, forward=forward), y)
            return y, y

        return jnp.concatenate([y0[None], jax.lax.scan(interval, y0, (ts, dts))[1]])

    def _diffeqsolve(
        self, field: Any, t: Array, dt: Array, y: Array, forward: bool
    ) -> Array:
        adjoint = self.adjoint or diffrax.RecursiveCheckpointAdjoint()
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(_shifted),
            self.solver,
            t0=jnp.zeros_like(dt),
            t1=dt,
            dt0=dt / self.substeps,
            y0=y,
            args=(field, t),
            stepsize_controller=self.controller or diffrax.ConstantStepSize(),
            adjoint=diffrax.ForwardMode() if forward else adjoint,
            # Rounding can leave a sliver of the interval for one more step.
            max_steps=self.max_steps if self.controller else self.substeps + 1,
            throw=False,
        )
        succeeded = solution.result == diffrax.RESULTS.successful
        return jnp.where(succeeded, jnp.asarray(solution.ys)[0], jnp.nan)

    def _fixed_steps(self, field: Any, t: Array, dt: Array, y: Array) -> Array:
        """The solver's own steps, without the bookkeeping that adaptivity needs."""
        tableau = self.solver.tableau
        # Later stages serve only the error estimate.
        stages = np.flatnonzero(tableau.b_sol)[-1] + 1
        a = np.zeros((stages + 1, stages), y.dtype)
        for i, row in enumerate(tableau.a_lower[: stages - 1], start=1):
            a[i, :i] = row
        a[-1] = tableau.b_sol[:stages]
        c = np.array([tableau.c1, *tableau.c[: stages - 1]], y.dtype)
        h = dt / self.substeps

        def step(y: Array, t: Array) -> tuple[Array, None]:
            def stage(sums: Array, column: Any) -> tuple[Array, None]:
                i, weights, fraction = column
                slope = velocity(field, t + fraction * h, y + h * sums[i])
                return sums + weights[:, None] * slope.astype(y.dtype), None

            sums = jnp.zeros((stages + 1, len(y)), y.dtype)
            sums, _ = jax.lax.scan(stage, sums, (np.arange(stages), a.T, c))
            return y + h * sums[-1], None

        return jax.lax.scan(step, y, t + h * np.arange(self.substeps, dtype=y.dtype))[0]


def _shifted(t: Any, y: Array, args: Any) -> Array:
    field, origin = args
    return velocity(field, origin + t, y)
