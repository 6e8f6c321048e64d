"""A diffrax solver that returns to the level set after every step."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, PyTree

from ._failures import DIVERGED, NONFINITE
from ._interpolation import Interpolate
from ._isolate import isolate
from ._level import Level
from ._level_set import AbstractProjected, Projection
from ._newton import Restored, restore
from ._sharding import shared_if_sharded
from ._terms import holds, true_time, with_level
from ._types import Flag, Invariants, Rate, Solver, Time, Values

BACKSOLVE = (
    "`BacksolveAdjoint` cannot differentiate a projected solve: its backward equation "
    "knows nothing of the projection. Use `RecursiveCheckpointAdjoint`, the default."
)
IMPLICIT = (
    "`ImplicitAdjoint` ignores `y0`, but a steady state depends on the level that `y0` "
    "sets. Call `diffrax.diffeqsolve` with `ProjectedSolver(solver, invariants, "
    "level=invariants(y0))` and no `rate`, or use `RecursiveCheckpointAdjoint`."
)
# A nearly dependent invariant is kept while that deflects a step by less than this
# share of its length, which slows the motion by less than 1 %.
_DEFLECTION = 0.1


class ProjectedState(NamedTuple):
    """The `solver_state` of a `ProjectedSolver`."""

    inner: PyTree
    level: Level

    @property
    def drift(self) -> Values:
        """Each invariant's largest distance from its level, at the end of any step."""
        return self.level.drift


class ProjectedSolver(AbstractProjected, diffrax.AbstractWrappedSolver):
    """Wraps an ODE or SDE solver so that every step ends on the invariants' level set.

    It goes into `diffrax.diffeqsolve`. After each step of `solver`, Newton's method
    returns to the level set to within rounding error, which keeps the solver's order.
    If that fails, an adaptive controller rejects the step. With fixed steps the solve
    ends in `RESULTS.nonlinear_divergence`, or `RESULTS.nonfinite` if the step was not
    finite. A failed step adds nothing to any derivative, not even a NaN.

    The field should keep the invariants in continuous time; if it does not, wrap it in
    `ProjectedField`, or the solve is only of first order. States between the steps are
    interpolated, and so only close to the level set: `conserve.solve` projects them
    too. `BacksolveAdjoint` is refused, and `ImplicitAdjoint` needs `level`.

    Example:
        ```python
        term = diffrax.ODETerm(lambda t, y, args: jnp.array([y[1], -y[0]]))
        solver = conserve.ProjectedSolver(diffrax.Heun(), lambda y: y @ y)
        solution = diffrax.diffeqsolve(term, solver, 0, 10, 0.1, jnp.array([1.0, 0.0]))
        ```

    Args:
        solver: Any diffrax solver, explicit or implicit.
        invariants: A function of one state that returns a real scalar or vector.
        level: The values to keep, or with a `rate` to start from. The default is those
            at `y0`, also in a solve that is resumed from a `solver_state`.
        rate: As for `ProjectedField`. The level is integrated beside the state.
        damping: As for `ProjectedField`. If it is positive, an invariant whose gradient
            nearly depends on the others' is let go where keeping it would obstruct the
            motion. The first never is. `solver_state.drift` says how far each strayed.
        scale: As for `ProjectedField`: corrections are shortest in `y / scale`.
        with_args: Whether `invariants` takes `args` after `y`.
        with_time: Whether `invariants` takes `t` before `y`.
    """

    solver: diffrax.AbstractSolver
    invariants: Invariants
    level: PyTree
    scale: PyTree
    damping: float = eqx.field(static=True)
    with_args: bool = eqx.field(static=True)
    rate: Rate | None = None
    with_time: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        solver: Solver,
        invariants: Invariants,
        *,
        level: PyTree = None,
        rate: Rate | None = None,
        damping: float = 0.0,
        scale: PyTree = None,
        with_args: bool = False,
        with_time: bool = False,
    ) -> None:
        check_solver(solver)
        if isinstance(solver, ProjectedSolver):
            raise ValueError(
                "`solver` is already a `ProjectedSolver`, and a second projection "
                "would undo the first. Return all invariants from one function."
            )
        if rate is not None and isinstance(solver, diffrax.LeapfrogMidpoint):
            raise ValueError(
                "`rate` needs a one-step solver, which `LeapfrogMidpoint` is not. Use "
                "`diffrax.Midpoint()`."
            )
        self.solver = solver  # pyright: ignore[reportIncompatibleVariableOverride]
        self.invariants = invariants
        # As arrays, so that another level does not compile again.
        self.level = jax.tree.map(jnp.asarray, level)
        self.rate = rate
        self.scale = scale
        self.damping = float(damping)
        self.with_args = with_args
        self.with_time = with_time

    @property
    def term_structure(self) -> PyTree:  # pyright: ignore
        return self.solver.term_structure

    @property
    def term_compatible_contr_kwargs(self) -> PyTree:  # pyright: ignore
        return self.solver.term_compatible_contr_kwargs

    @property
    def interpolation_cls(self) -> Callable:  # pyright: ignore
        return Interpolate(self.solver.interpolation_cls, self.rate is not None)

    # diffrax reads and replaces these on any solver that `isinstance` says has them.
    @property
    def scan_kind(self) -> object:
        return self.solver.scan_kind  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def root_finder(self) -> object:
        return self.solver.root_finder  # pyright: ignore[reportAttributeAccessIssue]

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(terms)

    def strong_order(self, terms: PyTree) -> Time | None:
        return self.solver.strong_order(terms)

    def error_order(self, terms: PyTree) -> Time | None:
        return self.solver.error_order(terms)

    def func(self, terms: PyTree, t0: Time, y0: PyTree, args: PyTree) -> PyTree:
        f = self.solver.func(terms, t0, y0, args)
        shapes = lambda tree: jax.tree.map(jnp.shape, tree)
        if shapes(f) != shapes(y0):
            return f
        # `ImplicitAdjoint` differentiates f(y) = 0, which is singular along the
        # invariants' gradients. The term ∇h⁺(level − h(y)) adds the missing equations.
        # It is zero on the level set, so only its derivative is kept.
        projection = Projection(self, true_time(terms, t0), y0, args)
        y = projection.ravel(y0)
        values = projection.values(y)
        if self.level is None or self.rate is not None:
            f = eqxi.nondifferentiable_backward(f, msg=IMPLICIT)
        error = (0 if self.level is None else self.given_level(values)) - values
        pull = projection.nearest(y, 0 * y, error - lax.stop_gradient(error))
        return jax.tree.map(jnp.add, f, projection.unravel(pull))

    def init(
        self, terms: PyTree, t0: Time, t1: Time, y0: PyTree, args: PyTree
    ) -> ProjectedState:
        if holds(terms, "AdjointTerm"):
            raise NotImplementedError(BACKSOLVE)
        values = evaluate(self, true_time(terms, t0), y0, args)
        given = None if self.level is None else self.given_level(values)
        level = Level.start(values, given)
        if self.rate is not None:
            terms, y0 = with_level(terms, self), (y0, jnp.zeros_like(values))
        return ProjectedState(self.solver.init(terms, t0, t1, y0, args), level)

    def step(
        self,
        terms: PyTree,
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: PyTree,
        solver_state: ProjectedState,
        made_jump: ArrayLike,
    ) -> tuple[PyTree, PyTree, dict, ProjectedState, diffrax.RESULTS]:
        state0, level0 = solver_state
        # First-same-as-last solvers have cached the field at the unprojected point.
        made_jump = True if level0.target.size else made_jump
        step = partial(self.solver.step, args=args, made_jump=made_jump)  # pyright: ignore[reportArgumentType]

        def attempt() -> tuple[PyTree, Flag]:
            before = Projection(self, true_time(terms, t0), y0, args)
            after = Projection(self, true_time(terms, t1), y0, args)
            start, change_error = before.ravel(y0), None
            if self.level is None or self.rate is not None:
                level = level0.follow(before.values(start))
            else:
                level = level0._replace(target=self.given_level(level0.target))
            if self.rate is None:
                trial, error, info, state1, result = step(
                    terms, t0, t1, y0, solver_state=state0
                )
            else:
                pair = y0, jnp.zeros_like(level.target)
                (trial, change), error, info, state1, result = step(
                    with_level(terms, self), t0, t1, pair, solver_state=state0
                )
                error, change_error = (None, None) if error is None else error
                level = level.advance(change)
            trial = after.ravel(trial)
            moved = lax.stop_gradient(after.to_scaled(trial - start))
            allowance = _DEFLECTION * jnp.linalg.norm(moved)
            end = restore(after, trial, level.target, allowance)
            if change_error is not None:
                error = _total_error(after, end, error, change_error)
            info = dict(inner=info, shift=after.unravel(end.y - trial))
            failure = diffrax.RESULTS.where(
                jnp.all(jnp.isfinite(trial)), DIVERGED, NONFINITE
            )
            result = diffrax.RESULTS.where(
                end.ok | ~diffrax.is_okay(result), result, failure
            )
            level = level.record(end, allowance)
            out = (after.unravel(end.y), level), error, info, state1, result
            return out, diffrax.is_okay(result)

        (new, error, info, state1, result), ok = isolate(attempt)
        # diffrax would accept a NaN state if its error estimate were finite.
        y1, level1 = jax.tree.map(partial(jnp.where, ok), new, (y0, level0))
        error = jax.tree.map(lambda x: jnp.where(ok, x, jnp.inf), error)
        return (
            y1,
            error,
            info,
            ProjectedState(state1, level1),
            shared_if_sharded(result),
        )

    def given_level(self, values: Values) -> Values:
        """`level` as a vector like the invariants' `values`, or else those."""
        if self.level is None:
            return values
        leaves = jax.tree.leaves(self.level)
        level = jnp.concatenate([jnp.ravel(x).astype(values.dtype) for x in leaves])
        if level.shape != values.shape:
            raise ValueError(
                f"`level` has {level.size} values, but `invariants` returns "
                f"{values.size}."
            )
        return level


def check_solver(solver: object) -> None:
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            "`solver` must be an instance of a diffrax solver, such as "
            f"`diffrax.Tsit5()`, but is {solver!r}."
        )


def find_projected(solver: diffrax.AbstractSolver) -> ProjectedSolver | None:
    """The `ProjectedSolver` that `solver` is or wraps; `isinstance` is true of both."""
    if not isinstance(solver, ProjectedSolver):
        return None
    if issubclass(type(solver), ProjectedSolver):
        return solver
    return find_projected(solver.solver)


def evaluate(solver: ProjectedSolver, t: Time, y: PyTree, args: PyTree) -> Values:
    """The invariants at one state, without a derivative unless they are finite."""

    def attempt() -> tuple[Values, Flag]:
        projection = Projection(solver, t, y, args)
        values = projection.values(projection.ravel(y))
        return values, jnp.all(jnp.isfinite(values))

    return isolate(attempt)[0]


def _total_error(
    projection: Projection, end: Restored, error: PyTree, level_error: Values
) -> PyTree:
    """The state's own error, plus the distance by which the level's error moves it."""
    distances = jnp.abs(level_error) * end.factors
    shift = jnp.sum(distances[:, None] * jnp.abs(end.rows), axis=0)
    total = jnp.abs(projection.ravel(error)) + projection.from_scaled(shift)
    return projection.unravel(total)
