"""A diffrax solver that returns to the level set after every step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from diffrax._term import AdjointTerm
from jaxtyping import PyTree

from ._isolate import isolate
from ._level_set import Flag, Projection, Values, check_options

DIVERGED: Any = diffrax.RESULTS.nonlinear_divergence
NONFINITE: Any = diffrax.RESULTS.nonfinite
BACKSOLVE = (
    "`BacksolveAdjoint` cannot differentiate a projected solve: its backward equation "
    "knows nothing of the projection. Use `RecursiveCheckpointAdjoint`, the default."
)


class ProjectedSolver(diffrax.AbstractWrappedSolver):
    """Wraps an ODE solver so that every step ends on the invariants' level set.

    It goes into `diffrax.diffeqsolve`. After each step of `solver`, Newton's method
    returns to the level set to within rounding error, which keeps the solver's order.
    If that fails, an adaptive controller rejects the step. With fixed steps the solve
    ends in `RESULTS.nonlinear_divergence`, or `RESULTS.nonfinite` if the step was not
    finite. A failed step adds nothing to any derivative, not even a NaN.

    The field should keep the invariants in continuous time; if it does not, wrap it in
    `ProjectedField`, or the solve is only of first order. States between the steps are
    interpolated, and so only close to the level set: `conserve.solve` projects them
    too. SDEs and `BacksolveAdjoint` are refused.

    Args:
        solver: Any diffrax ODE solver, explicit or implicit.
        invariants: A function of one state that returns a scalar or a vector.
        level: The values to keep. The default is those at `y0`.
        damping: As for `ProjectedField`. If it is positive, an invariant is let go
            while its gradient nearly depends on the others': at a squared sine below
            `30 * damping`, or below 0.1 if Newton's method fails. The rest, and always
            the first, are kept to rounding error.
        scale: As for `ProjectedField`: corrections are shortest in `y / scale`.
        with_args: Whether to call `invariants(y, args)` instead of `invariants(y)`.
    """

    solver: diffrax.AbstractSolver
    invariants: Callable[..., PyTree]
    level: PyTree
    scale: PyTree
    damping: float = eqx.field(static=True)
    with_args: bool = eqx.field(static=True)

    def __init__(
        self,
        solver: Any,
        invariants: Any,
        *,
        level: PyTree = None,
        damping: float = 0.0,
        scale: PyTree = None,
        with_args: bool = False,
    ) -> None:
        check_solver(solver)
        if isinstance(solver, ProjectedSolver):
            raise ValueError(
                "`solver` is already a `ProjectedSolver`, and a second projection "
                "would undo the first. Return all invariants from one function."
            )
        check_options(invariants, damping, scale, with_args)
        self.solver = solver  # pyright: ignore[reportIncompatibleVariableOverride]
        self.invariants = invariants
        # As arrays, so that another level does not compile again.
        self.level = jax.tree.map(jnp.asarray, level)
        self.scale = scale
        self.damping = float(damping)
        self.with_args = with_args

    @property
    def term_structure(self) -> PyTree:  # pyright: ignore
        return self.solver.term_structure

    @property
    def term_compatible_contr_kwargs(self) -> PyTree:  # pyright: ignore
        return self.solver.term_compatible_contr_kwargs

    @property
    def interpolation_cls(self) -> Callable:  # pyright: ignore
        return _Interpolate(self.solver.interpolation_cls)

    # diffrax reads and replaces these on any solver that `isinstance` says has them.
    @property
    def scan_kind(self) -> Any:
        return self.solver.scan_kind  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def root_finder(self) -> Any:
        return self.solver.root_finder  # pyright: ignore[reportAttributeAccessIssue]

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: PyTree) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: PyTree, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.func(terms, t0, y0, args)

    def init(
        self, terms: PyTree, t0: Any, t1: Any, y0: PyTree, args: PyTree
    ) -> tuple[PyTree, Values]:
        if _holds(terms, AdjointTerm):
            raise NotImplementedError(BACKSOLVE)
        if _holds(terms, diffrax.AbstractBrownianPath):
            raise NotImplementedError(
                "`ProjectedSolver` solves ODEs, but these terms are an SDE: they hold "
                "a Brownian path. Use the inner solver alone."
            )
        return self.solver.init(terms, t0, t1, y0, args), target(self, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: tuple[PyTree, Values],
        made_jump: Any,
    ) -> tuple[PyTree, PyTree, dict, tuple[PyTree, Values], diffrax.RESULTS]:
        state0, level = solver_state
        projection = Projection(self, y0, args)
        # First-same-as-last solvers have cached the field at the unprojected point.
        made_jump = True if level.size else made_jump

        def attempt() -> tuple[PyTree, Flag]:
            trial, error, info, state1, result = self.solver.step(
                terms, t0, t1, y0, args, state0, made_jump
            )
            trial = projection.ravel(trial)
            y1, ok = projection.restore(trial, level)
            info = dict(inner=info, shift=projection.unravel(y1 - trial))
            failure = diffrax.RESULTS.where(
                jnp.all(jnp.isfinite(trial)), DIVERGED, NONFINITE
            )
            result = diffrax.RESULTS.where(
                ok | ~diffrax.is_okay(result), result, failure
            )
            out = projection.unravel(y1), error, info, state1, result
            return out, diffrax.is_okay(result)

        (y1, error, info, state1, result), ok = isolate(attempt)
        # diffrax would accept a NaN state if its error estimate were finite.
        y1 = jax.tree.map(lambda new, old: jnp.where(ok, new, old), y1, y0)
        error = jax.tree.map(lambda x: jnp.where(ok, x, jnp.inf), error)
        return y1, error, info, (state1, level), result


def check_solver(solver: Any) -> None:
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            "`solver` must be an instance of a diffrax solver, such as "
            f"`diffrax.Tsit5()`, but is {solver!r}."
        )


def target(solver: ProjectedSolver, y0: PyTree, args: PyTree) -> Values:
    """The level that a solve from `y0` keeps."""
    projection = Projection(solver, y0, args)

    def evaluate() -> tuple[Values, Flag]:
        values = projection.values(projection.ravel(y0))
        return values, jnp.all(jnp.isfinite(values))

    values, _ = isolate(evaluate)
    if solver.level is None:
        return values
    level = jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(solver.level)])
    if level.shape != values.shape:
        raise ValueError(
            f"`level` has {level.size} values, but `invariants` returns {values.size}."
        )
    return level.astype(values.dtype)


def _holds(terms: PyTree, cls: type) -> bool:
    matches = lambda x: isinstance(x, cls)
    return any(map(matches, jax.tree.leaves(terms, is_leaf=matches)))


class _Shifted(diffrax.AbstractLocalInterpolation):
    """The solver's interpolant, sheared so that it ends at the projected state."""

    t0: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    inner: diffrax.AbstractLocalInterpolation
    shift: PyTree

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        span = jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        part = (t0 - self.t0 if t1 is None else t1 - t0) / span
        return jax.tree.map(
            lambda y, shift: y + part.astype(shift.dtype) * shift,
            self.inner.evaluate(t0, t1, left),
            self.shift,
        )


# Not a closure: a dense solution holds this statically, and compares it under `jit`.
@dataclasses.dataclass(frozen=True)
class _Interpolate:
    cls: Callable

    def __call__(self, *, t0: Any, t1: Any, inner: dict, shift: PyTree) -> _Shifted:
        return _Shifted(t0, t1, self.cls(t0=t0, t1=t1, **inner), shift)
