"""The short way to a solution that lies on the level set."""

import dataclasses
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ._backend import is_traced
from ._compose import compose
from ._controller import StopWhenStuck
from ._failures import DIVERGED, failure_code, raise_if, solve_failures
from ._field import ProjectedField, check_field
from ._level_set import Projection
from ._map import UNREACHED, project_state
from ._options import is_bounded, level_set
from ._saved import check_saved, project_saved
from ._sharding import inferring_shardings
from ._solver import (
    BACKSOLVE,
    IMPLICIT,
    ProjectedSolver,
    check_solver,
    evaluate,
    find_projected,
)
from ._stabilised import StabilisedSolver
from ._types import Invariants, Rate, Scalar, Solver, Times, VectorField

MAX_STEPS = 2_000_000


class _Steps(NamedTuple):
    """The arguments of `solve` that choose its steps."""

    rtol: Array | None
    atol: PyTree
    dt0: Array | None
    controller: diffrax.AbstractStepSizeController | None


def solve(
    field: VectorField,
    ts: Times,
    y0: PyTree,
    *,
    invariants: Invariants | None = None,
    rate: Rate | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    args: PyTree = None,
    solver: Solver = diffrax.Tsit5(),
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    dt0: ArrayLike | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    adjoint: diffrax.AbstractAdjoint = diffrax.RecursiveCheckpointAdjoint(128),
    max_steps: int | None = MAX_STEPS,
    throw: bool = True,
    return_solution: bool = False,
    **options: PyTree,
) -> PyTree:
    """Solves an ODE so that every saved state lies on the invariants' level set.

    The invariants are those of a `ProjectedField`, of a `ProjectedSolver` passed as
    `solver`, or `invariants`. With none of these it is a plain solve.

    Example:
        ```python
        spring = lambda t, y, args: jnp.array([y[1], -y[0]])
        ts, y0 = jnp.linspace(0, 100, 500), jnp.array([1.0, 0.0])
        ys = conserve.solve(spring, ts, y0, invariants=lambda y: y @ y)
        ```

    Args:
        field: A diffrax vector field, `(t, y, args) -> dy`.
        ts: The times to save, increasing or decreasing. They may repeat.
        y0: The state at `ts[0]`: an array or a PyTree. Use `jax.vmap` for a batch.
        invariants: Short for `ProjectedField(field, invariants)`.
        rate: With `invariants`, short for `ProjectedField(..., rate=rate)`.
        lower: Lower bounds on the state, as for `ProjectedField`, with or without
            invariants. A `y0` outside them is projected first, onto its own level.
        upper: Upper bounds, likewise.
        args: Passed to the field.
        solver: A diffrax solver. Pass a `ProjectedSolver` to choose the level, or to
            project the steps of a field that needs no projection itself.
        rtol: The steps' relative tolerance: 1e-6 in float32 and 1e-10 in float64.
        atol: Their absolute tolerance. The default is `rtol` times the projection's
            least `scale`; without one, times the largest entry of `y0` or 1 if less.
        dt0: The length of the first step, or of every step if the solver has no error
            estimate. The direction is that of `ts`.
        stepsize_controller: Replaces the `PIDController` made from the tolerances.
        adjoint: How to differentiate. Forward mode needs `diffrax.ForwardMode()`.
        max_steps: A bound on the work. A blow-up or a NaN ends the solve long before.
        throw: Whether a failure is an error. If not, states not reached are `inf`.
        return_solution: Whether to return the `diffrax.Solution`, whose `ys` are the
            states and whose `result` says how the solve ended, also under `jax.vmap`.
            Its `stats["drift"]` is each invariant's largest distance from its level.
        **options: Passed to `diffrax.diffeqsolve`: `event`, `progress_meter`, ...

    Returns:
        The states, with a leading axis of `len(ts)`. Those after an event are `inf`.
    """
    check_field(field)
    check_solver(solver)
    if "saveat" in options:
        raise TypeError(
            "`solve` saves at `ts`. For another `saveat`, call `diffrax.diffeqsolve` "
            "with a `ProjectedSolver`."
        )
    if stepsize_controller is not None and (rtol is not None or atol is not None):
        raise ValueError("Pass `rtol` and `atol`, or `stepsize_controller`, not both.")
    own_solver = find_projected(solver) is not None
    field, solver = compose(field, solver, invariants, rate, lower, upper)
    if isinstance(solver, ProjectedSolver):
        if isinstance(adjoint, diffrax.BacksolveAdjoint):
            raise NotImplementedError(BACKSOLVE)
        if isinstance(adjoint, diffrax.ImplicitAdjoint):
            raise NotImplementedError(IMPLICIT)
    if stepsize_controller is None and not isinstance(
        solver, diffrax.AbstractAdaptiveSolver
    ):
        if dt0 is None or rtol is not None or atol is not None:
            raise ValueError(
                "This solver has no error estimate, so it takes fixed steps: pass "
                "their size as `dt0`, and no tolerances."
            )
        stepsize_controller = diffrax.ConstantStepSize()
    ts, y0 = _as_arrays(ts, y0)
    # As arrays, so that other values do not compile again.
    sizes = jax.tree.map(lambda x: jnp.asarray(x, ts.dtype), (rtol, atol, dt0))
    steps = _Steps._make((*sizes, stepsize_controller))
    options.update(adjoint=adjoint, max_steps=max_steps)
    projected = find_projected(solver)
    stabilise = not own_solver and _needs_one_step(projected, steps, options)
    messages = solve_failures(isinstance(field, ProjectedField), is_bounded(projected))

    def run(*arguments: PyTree) -> diffrax.Solution:
        solution, code = _solve(*arguments)
        ys = raise_if(solution.ys, code, messages) if throw else solution.ys
        return dataclasses.replace(solution, ys=ys)

    arguments = field, solver, ts, y0, args, steps, stabilise, options
    solution = inferring_shardings(run, *arguments)
    return solution if return_solution else solution.ys


def _needs_one_step(
    solver: ProjectedSolver | None, steps: _Steps, options: dict[str, PyTree]
) -> bool:
    """Whether one Newton step returns a step of a tangent field to its level set.

    It does under error control, unless that level moves, has corners or may be let go.
    An event and a resumed solve need the steps' own states, which only the whole
    return checks.
    """
    if (
        solver is None
        or solver.rate is not None
        or solver.damping
        or is_bounded(solver)
    ):
        return False
    given = [options.get(name) for name in ("event", "solver_state")]
    return all(x is None for x in given) and isinstance(
        steps.controller, diffrax.AbstractAdaptiveStepSizeController | None
    )


def _as_arrays(given: Times, y0: PyTree) -> tuple[Float[Array, " times"], PyTree]:
    traced = is_traced(given)
    ts = jnp.asarray(given) if traced else np.asarray(given)
    if ts.dtype.kind not in "biuf" and not jnp.issubdtype(ts.dtype, jnp.floating):
        raise TypeError(
            f"`ts` must hold real numbers, but its dtype is {ts.dtype}. Give dates in "
            "the field's unit of time: `(ts - ts[0]) / np.timedelta64(1, 's')`."
        )
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(
            f"`ts` must be a vector of at least one time, but has shape {ts.shape}. "
            "The call is `solve(field, ts, y0)`; use `jax.vmap` for a batch."
        )
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.finfo(jnp.result_type(ts, *jax.tree.leaves(y0), 0.0)).dtype
        y0 = jax.tree.map(lambda y: jnp.asarray(y, jnp.result_type(y, dtype)), y0)
    if not traced:
        gaps = np.diff(ts.astype(float))
        if not np.isfinite(ts).all() or ((gaps > 0).any() and (gaps < 0).any()):
            raise ValueError(
                f"`ts` must be finite, and increasing or decreasing, but is {ts}."
            )
        if np.abs(ts.astype(dtype) - ts).max() > 1e-3 * np.abs(gaps.sum()) > 0:
            raise ValueError(
                f"In {dtype}, times as large as {ts[0]} are too coarse for a span of "
                f"{gaps.sum()}. Subtract the first time, or enable x64."
            )
    return jnp.asarray(ts, dtype), y0


@eqx.filter_jit
def _solve(
    field: VectorField,
    solver: diffrax.AbstractSolver,
    ts: Float[Array, " times"],
    y0: PyTree,
    args: PyTree,
    steps: _Steps,
    stabilise: bool,
    options: dict[str, PyTree],
) -> tuple[diffrax.Solution, Int[Array, ""]]:
    """The solution, and its `failure_code`."""
    projected = find_projected(solver)
    dt0, controller = _control(steps, projected, ts, y0)

    def integrate(solver: Solver, y0: PyTree, record: bool) -> diffrax.Solution:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            ts[0],
            ts[-1],
            dt0,
            y0,
            args,
            saveat=diffrax.SaveAt(ts=ts, solver_state=record),
            stepsize_controller=controller,
            throw=False,
            **options,
        )

    if projected is None:
        solution = check_saved(integrate(solver, y0, False))
        return solution, failure_code(solution.result)
    level, unreached = (
        projected.given_level(evaluate(projected, ts[0], y0, args)),
        False,
    )
    if projected.level is not None or is_bounded(projected):
        y0, code = project_state(Projection(projected, ts[0], y0, args), y0, level)
        unreached = is_bounded(projected) and code == UNREACHED
    if stabilise := stabilise and level.size > 0:
        solver = StabilisedSolver(projected.solver, level_set(projected), level)
    else:
        # The saved states are projected below, together, where a failure can be told.
        steps_only = dataclasses.replace(
            projected, project_interpolant=options.get("event") is not None
        )
        solver = eqx.tree_at(find_projected, solver, steps_only)
    solution = integrate(solver, y0, not stabilise)
    solution = project_saved(projected, solution, ts, args, level)
    result = diffrax.RESULTS.where(unreached, DIVERGED, solution.result)
    return dataclasses.replace(solution, result=result), failure_code(result)


def _control(
    steps: _Steps, projected: ProjectedSolver | None, ts: Array, y0: PyTree
) -> tuple[Array | None, diffrax.AbstractStepSizeController]:
    """The first step, and the controller of the rest."""
    (rtol, atol, dt0, controller), eps = steps, jnp.finfo(ts.dtype).eps
    if dt0 is not None:
        dt0 = jnp.where(ts[-1] < ts[0], -jnp.abs(dt0), jnp.abs(dt0))
    if controller is None:
        relative = default_tolerance(ts.dtype) if rtol is None else rtol
        if atol is None:
            atol = relative * _magnitude(projected, y0).astype(ts.dtype)
        controller = diffrax.PIDController(rtol=relative, atol=atol)
    if isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        controller = StopWhenStuck(controller)  # pyright: ignore[reportCallIssue]
        if dt0 is None:
            # diffrax would start with 0.01, whatever the unit of time.
            span = lax.stop_gradient(ts[-1] - ts[0])
            least = lax.stop_gradient(16 * eps * jnp.abs(ts[0]))
            dt0 = jnp.sign(span) * jnp.maximum(1e-3 * jnp.abs(span), least)
    return dt0, controller


def default_tolerance(dtype: np.dtype) -> float:
    return 1e-10 if jnp.finfo(dtype).eps < 1e-10 else 1e-6


def _magnitude(projected: ProjectedSolver | None, y0: PyTree) -> Scalar:
    with jax.numpy_dtype_promotion("standard"):
        if projected is not None and projected.scale is not None:
            scale = ravel_pytree(projected.scale)[0] * 1.0
            size = jnp.min(jnp.where(scale > 0, scale, jnp.inf))
        else:
            size = jnp.max(jnp.abs(ravel_pytree(y0)[0]), initial=0)
            size = jnp.where((size > 0) & (size < 1), size, 1)
        return lax.stop_gradient(size * 1.0)
