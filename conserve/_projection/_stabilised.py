"""The solver for a tangent field under error control."""

from collections.abc import Callable
from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, PyTree

from ._isolate import isolate
from ._level_set import Projection
from ._newton import DEFLECTION, mend_rounding, newton_step
from ._options import LevelSet
from ._terms import true_time
from ._types import Flag, Time, Values
from ._wrapped import AbstractTransparentSolver


class StabilisedSolver(AbstractTransparentSolver):
    """Takes one Newton step towards `level` after each step of `solver`.

    This is post-stabilisation (Ascher, Chin and Reich, 1994). A step of a tangent field
    misses the level set by its local error, and one Newton step leaves the square of
    that. Nothing checks it, so the states that are saved must be projected in full.
    """

    solver: diffrax.AbstractSolver  # pyright: ignore[reportIncompatibleVariableOverride]
    level_set: LevelSet
    level: Values

    @property
    def interpolation_cls(self) -> Callable:  # pyright: ignore
        return self.solver.interpolation_cls

    def func(self, terms: PyTree, t0: Time, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.func(terms, t0, y0, args)

    def init(
        self, terms: PyTree, t0: Time, t1: Time, y0: PyTree, args: PyTree
    ) -> PyTree:
        return self.solver.init(terms, t0, t1, y0, args)

    # diffrax traces a step several times over, and this remembers the first.
    @eqx.filter_jit
    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        terms: PyTree,
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: ArrayLike,
    ) -> tuple[PyTree, PyTree, dict, PyTree, diffrax.RESULTS]:
        def attempt() -> tuple[PyTree, Flag]:
            trial, *rest = self.solver.step(
                terms,
                t0,
                t1,
                y0,
                args,
                solver_state,
                made_jump,  # pyright: ignore[reportArgumentType]
            )
            projection = Projection(self.level_set, true_time(terms, t1), y0, args)
            trial = projection.ravel(trial)
            if self.stiff:
                trial = mend_rounding(projection, trial, self.level)
            step = newton_step(projection, trial, self.level, curvature=False)
            moved = projection.to_scaled(trial - projection.ravel(y0))
            allowance = DEFLECTION * jnp.max(jnp.abs(lax.stop_gradient(moved)))
            # A long correction is not the solver's error, but a short gradient's.
            y1 = jnp.where(step.length <= allowance, step.end, trial)
            return (projection.unravel(y1), *rest), jnp.isfinite(
                step.length + allowance
            )

        (y1, error, *rest), ok = isolate(attempt)
        y1 = jax.tree.map(partial(jnp.where, ok), y1, y0)
        return y1, jax.tree.map(lambda x: jnp.where(ok, x, jnp.inf), error), *rest
