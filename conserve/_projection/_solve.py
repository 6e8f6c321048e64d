"""The short way to a solution that lies on the level set."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from ._controller import StopWhenStuck
from ._failures import raise_on_failure
from ._field import ProjectedField, check_field
from ._saved import project_saved, project_start
from ._sharding import inferring_shardings
from ._solver import BACKSOLVE, IMPLICIT, ProjectedSolver, check_solver, find_projected
from ._types import Invariants, Rate, Scalar, Solver, Times, VectorField


def solve(
    field: VectorField,
    ts: Times,
    y0: PyTree,
    *,
    invariants: Invariants | None = None,
    rate: Rate | None = None,
    args: PyTree = None,
    solver: Solver = diffrax.Tsit5(),
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    dt0: ArrayLike | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    adjoint: diffrax.AbstractAdjoint = diffrax.RecursiveCheckpointAdjoint(128),
    max_steps: int | None = 2_000_000,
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
    field, solver = _compose(field, solver, invariants, rate)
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
    rtol, atol, dt0 = jax.tree.map(
        lambda x: jnp.asarray(x, ts.dtype), (rtol, atol, dt0)
    )
    options.update(adjoint=adjoint, max_steps=max_steps)
    solution = inferring_shardings(
        _solve,
        field,
        solver,
        ts,
        y0,
        args,
        rtol,
        atol,
        dt0,
        stepsize_controller,
        throw,
        options,
    )
    return solution if return_solution else solution.ys


def _compose(
    field: VectorField, solver: Solver, invariants: Invariants | None, rate: Rate | None
) -> tuple[VectorField, Solver]:
    """The field and the solver, projected as the arguments of `solve` ask."""
    projected = find_projected(solver)
    if rate is not None and (invariants is None or isinstance(field, ProjectedField)):
        raise ValueError(
            "`rate` goes with `invariants` and a plain field. Otherwise pass it to the "
            "`ProjectedField` or `ProjectedSolver` that holds the invariants."
        )
    if invariants is not None:
        if projected is not None or (
            isinstance(field, ProjectedField) and invariants is not field.invariants
        ):
            raise ValueError(
                "The field or the solver already has invariants. Leave `invariants` "
                "out, and return all of them from that one function."
            )
        if not isinstance(field, ProjectedField):
            field = ProjectedField(field, invariants, rate=rate)
    if not isinstance(field, ProjectedField):
        return field, solver
    if projected is None:
        return field, ProjectedSolver(
            solver,
            field.invariants,
            rate=field.rate,
            damping=field.damping,
            scale=field.scale,
            with_args=field.with_args,
            with_time=field.with_time,
        )
    if field.rate is not None and projected.rate is None:
        raise ValueError(
            "The field has a `rate`, but the solver would hold the level fixed. Give "
            "the `ProjectedSolver` a `rate` too."
        )
    return field, solver


def _as_arrays(given: Times, y0: PyTree) -> tuple[Float[Array, " times"], PyTree]:
    traced = any(isinstance(t, jax.core.Tracer) for t in jax.tree.leaves(given))  # pyright: ignore[reportAttributeAccessIssue]
    ts = jnp.asarray(given) if traced else np.asarray(given)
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
    rtol: Array | None,
    atol: PyTree,
    dt0: Array | None,
    controller: diffrax.AbstractStepSizeController | None,
    throw: bool,
    options: dict[str, PyTree],
) -> diffrax.Solution:
    eps, projected = jnp.finfo(ts.dtype).eps, find_projected(solver)
    if dt0 is not None:
        dt0 = jnp.where(ts[-1] < ts[0], -jnp.abs(dt0), jnp.abs(dt0))
    if controller is None:
        relative = (1e-10 if eps < 1e-10 else 1e-6) if rtol is None else rtol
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
    if projected is not None and projected.level is not None:
        y0 = project_start(projected, ts[0], y0, args)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        ts[0],
        ts[-1],
        dt0,
        y0,
        args,
        saveat=diffrax.SaveAt(ts=ts, solver_state=projected is not None),
        stepsize_controller=controller,
        throw=False,
        **options,
    )
    solution = project_saved(projected, solution, ts, y0, args)
    if not throw:
        return solution
    ys = raise_on_failure(
        solution.ys, solution.result, isinstance(field, ProjectedField)
    )
    return eqx.tree_at(lambda s: s.ys, solution, ys)


def _magnitude(projected: ProjectedSolver | None, y0: PyTree) -> Scalar:
    with jax.numpy_dtype_promotion("standard"):
        if projected is not None and projected.scale is not None:
            size = jnp.min(ravel_pytree(projected.scale)[0])
        else:
            size = jnp.max(jnp.abs(ravel_pytree(y0)[0]), initial=0)
            size = jnp.where((size > 0) & (size < 1), size, 1)
        return lax.stop_gradient(size * 1.0)
