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

from ._backend import full_like
from ._failures import DIVERGED, NONFINITE
from ._interpolation import Interpolate, Return, Target
from ._isolate import isolate
from ._level import Level
from ._level_set import Projection, as_level
from ._newton import DEFLECTION, ULPS, Restored, mend_rounding, restore
from ._options import AbstractBounded, is_bounded, level_set
from ._sharding import shared_if_sharded
from ._terms import direction, holds, true_time, with_level
from ._types import Flag, Invariants, Rate, Scalar, Solver, Time, Values, Vector
from ._wrapped import AbstractTransparentSolver

BACKSOLVE = (
    "`BacksolveAdjoint` cannot differentiate a projected solve: its backward equation "
    "knows nothing of the projection. Use `RecursiveCheckpointAdjoint`, the default."
)
IMPLICIT = (
    "`ImplicitAdjoint` ignores `y0`, but a steady state depends on the level that `y0` "
    "sets. Call `diffrax.diffeqsolve` with `ProjectedSolver(solver, invariants, "
    "level=invariants(y0))` and no `rate`, or use `RecursiveCheckpointAdjoint`."
)


class ProjectedState(NamedTuple):
    """The `solver_state` of a `ProjectedSolver`.

    Attributes:
        displaced: Whether the last return was longer than its step's error.
    """

    inner: PyTree
    level: Level
    displaced: Flag

    @property
    def drift(self) -> Values:
        """Each invariant's largest distance from its level, at the end of any step."""
        return self.level.drift


class ProjectedSolver(AbstractBounded, AbstractTransparentSolver):
    """Wraps an ODE or SDE solver so that every step ends on the invariants' level set.

    It goes into `diffrax.diffeqsolve`. After each step of `solver`, Newton's method
    returns to the level set to within rounding error, which keeps the solver's order.
    If that fails, an adaptive controller rejects the step. With fixed steps the solve
    ends in `RESULTS.nonlinear_divergence`, or `RESULTS.nonfinite` if the step was not
    finite. A failed step adds nothing to any derivative, not even a NaN.

    The field should keep the invariants in continuous time; if it does not, wrap it in
    `ProjectedField`, or the solve is only of first order. `BacksolveAdjoint` is
    refused, and `ImplicitAdjoint` needs `level`.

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
        scale: As for `ProjectedField`: corrections are shortest in `y / scale`, and
            leave alone the components where it is 0.
        with_args: Whether `invariants` takes `args` after `y`.
        with_time: Whether `invariants` takes `t` before `y`.
        lower: As for `ProjectedField`. Every state lies within the bounds.
        upper: Likewise.
        project_interpolant: Whether the states between the steps are projected too:
            those of `SaveAt(ts=...)`, of an `Event` and of dense output. One that
            cannot be stays as it was interpolated. Dense output then stores the arrays
            of `invariants`, and any `args` that they take, with every step; if those
            are large, pass `False`.
    """

    solver: diffrax.AbstractSolver
    invariants: Invariants
    level: PyTree
    scale: PyTree
    damping: float = eqx.field(static=True)
    with_args: bool = eqx.field(static=True)
    rate: Rate | None = None
    with_time: bool = eqx.field(static=True, default=False)
    lower: PyTree = None
    upper: PyTree = None
    project_interpolant: bool = eqx.field(static=True, default=True)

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
        lower: PyTree = None,
        upper: PyTree = None,
        project_interpolant: bool = True,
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
        self.lower = lower
        self.upper = upper
        self.project_interpolant = project_interpolant

    @property
    def interpolation_cls(self) -> Callable:  # pyright: ignore
        return Interpolate(self.solver.interpolation_cls, self.rate is not None)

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
        inner = self.solver.init(terms, t0, t1, y0, args)
        return ProjectedState(inner, level, full_like(level.allowance, False, bool))

    # diffrax traces a step several times over, and this remembers the first.
    @eqx.filter_jit
    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        terms: PyTree,
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: PyTree,
        solver_state: ProjectedState,
        made_jump: ArrayLike,
    ) -> tuple[PyTree, PyTree, dict, ProjectedState, diffrax.RESULTS]:
        # A first-same-as-last method has cached the field at the unprojected point. An
        # implicit one has it from its equations, and to evaluate a stiff field afresh
        # would magnify the state's error. So it does that only after a long return.
        projects = solver_state.level.target.size > 0 or is_bounded(self)
        if self.stiff:
            made_jump = made_jump | solver_state.displaced
        elif isinstance(self.solver, diffrax.AbstractRungeKutta) and projects:
            made_jump = True
        attempt = partial(_step, self, terms, t0, t1, y0, args, solver_state, made_jump)
        (y1, error, info, state, result), ok = isolate(attempt)
        # diffrax would accept a NaN state if its error estimate were finite.
        y1, level = jax.tree.map(
            partial(jnp.where, ok), (y1, state.level), (y0, solver_state.level)
        )
        error = jax.tree.map(lambda x: jnp.where(ok, x, jnp.inf), error)
        project = None
        if self.project_interpolant:
            project = Return(
                level_set(self), direction(terms), args, self.target(level)
            )
        info = dict(info, project=project)
        return y1, error, info, state._replace(level=level), shared_if_sharded(result)

    def given_level(self, values: Values) -> Values:
        """`level` as a vector like the invariants' `values`, or else those."""
        return values if self.level is None else as_level(self.level, values)

    def target(self, level: Level) -> Target:
        """Where the states between the steps so far belong."""
        constant = None if self.rate is None else level.constant
        return Target(
            level.target, constant, level.allowance, level.worst_noise, self.stiff
        )


def _step(
    solver: ProjectedSolver,
    terms: PyTree,
    t0: Time,
    t1: Time,
    y0: PyTree,
    args: PyTree,
    state: ProjectedState,
    made_jump: ArrayLike,
) -> tuple[PyTree, Flag]:
    """What `ProjectedSolver.step` returns if it succeeds, and whether it does."""
    before = Projection(solver, true_time(terms, t0), y0, args)
    after = Projection(solver, true_time(terms, t1), y0, args)
    start, level, change_error = before.ravel(y0), state.level, None
    if solver.level is None or solver.rate is not None:
        level = level.follow(before.values(start))
    else:
        level = level._replace(target=solver.given_level(level.target))
    if solver.rate is not None:
        terms, y0 = with_level(terms, solver), (y0, jnp.zeros_like(level.target))
    trial, error, info, inner, result = solver.solver.step(
        terms,
        t0,
        t1,
        y0,
        args,
        state.inner,
        made_jump,  # pyright: ignore[reportArgumentType]
    )
    if solver.rate is not None:
        trial, change = trial
        error, change_error = (None, None) if error is None else error
        level = level.advance(change)

    trial = after.ravel(trial)
    length = lambda v: jnp.linalg.norm(after.to_scaled(lax.stop_gradient(v)))
    moved, rounding = length(trial - start), _rounding(after, trial)
    inexact = rounding + (0 if error is None else length(after.ravel(error)))
    # A component that the field holds on a bound must stay exactly there, or the next
    # step meets the field's jump again. Between the step's error and its length lies a
    # margin that exceeds the first's corrections, and vanishes beside the second.
    margin, allowance = jnp.sqrt(inexact * (moved + rounding)), DEFLECTION * moved
    near = mend_rounding(after, trial, level.target) if solver.stiff else trial
    end = restore(
        after, near, level.target, allowance, noise=level.worst_noise, margin=margin
    )
    if change_error is not None:
        error = _total_error(after, end, error, change_error)
    info = dict(inner=info, shift=after.unravel(end.y - trial))
    failure = diffrax.RESULTS.where(jnp.all(jnp.isfinite(trial)), DIVERGED, NONFINITE)
    result = diffrax.RESULTS.where(end.ok | ~diffrax.is_okay(result), result, failure)
    displaced = length(end.y - trial) > inexact
    state = ProjectedState(inner, level.record(end, allowance), displaced)
    return (after.unravel(end.y), error, info, state, result), diffrax.is_okay(result)


def _rounding(projection: Projection, y: Vector) -> Scalar:
    """The length of a return that only mends rounding error."""
    extent = jnp.linalg.norm(projection.to_scaled(lax.stop_gradient(y)))
    return ULPS * jnp.finfo(y.dtype).eps * extent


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
