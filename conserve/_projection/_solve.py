"""The short way to a solution that lies on the level set."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ._controller import StopWhenStuck
from ._field import ProjectedField, check_field
from ._isolate import isolate
from ._level_set import Projection
from ._solver import (
    BACKSOLVE,
    DIVERGED,
    NONFINITE,
    ProjectedSolver,
    check_solver,
    target,
)

_ADVICE = " Pass `throw=False` to get the states before the failure."
_FAILURES = {
    "dt_min_reached": (
        "The step size fell to the resolution of the times. Either the solution blows "
        "up, the field or the invariants are not finite there, or the level set cannot "
        "be reached. If the invariants are fitted, give `ProjectedField` a `damping`; "
        "if the horizon is very long, use float64."
    ),
    "max_steps_reached": (
        "The solve took `max_steps` steps. If the field is stiff, pass an implicit "
        "solver such as `diffrax.Kvaerno5()`; otherwise raise `max_steps`."
    ),
    "nonlinear_divergence": (
        "Newton's method did not converge, in the return to the level set or in an "
        "implicit solver. Take smaller steps, and check that the level can be reached."
    ),
    "nonfinite": (
        "A state is not finite. Check `y0` and the field, or take smaller steps."
    ),
}


def solve(
    field: Any,
    ts: Any,
    y0: PyTree,
    *,
    invariants: Any = None,
    args: PyTree = None,
    solver: Any = diffrax.Tsit5(),
    rtol: Any = None,
    atol: Any = None,
    dt0: Any = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    adjoint: diffrax.AbstractAdjoint = diffrax.RecursiveCheckpointAdjoint(128),
    max_steps: int | None = 2_000_000,
    throw: bool = True,
    return_solution: bool = False,
    **options: Any,
) -> Any:
    """Solves an ODE so that every saved state lies on the invariants' level set.

    The invariants are those of a `ProjectedField`, of a `ProjectedSolver` passed as
    `solver`, or `invariants`. With none of these it is a plain solve.

    Args:
        field: A diffrax vector field, `(t, y, args) -> dy`.
        ts: The times to save, increasing or decreasing. They may repeat.
        y0: The state at `ts[0]`: an array or a PyTree. Use `jax.vmap` for a batch.
        invariants: Short for `ProjectedField(field, invariants)`.
        args: Passed to the field.
        solver: A diffrax solver. Pass a `ProjectedSolver` to choose the level, or to
            project the steps of a field that needs no projection itself.
        rtol: The steps' relative tolerance: 1e-6 in float32 and 1e-10 in float64.
        atol: Their absolute tolerance. The default is `rtol` times the projection's
            least `scale`; without one, times the largest entry of `y0` or 1 if less.
        dt0: The first step, or every step if the solver has no error estimate.
        stepsize_controller: Replaces the `PIDController` made from the tolerances.
        adjoint: How to differentiate. Forward mode needs `diffrax.ForwardMode()`.
        max_steps: A bound on the work. A blow-up or a NaN ends the solve long before.
        throw: Whether a failure is an error. If not, states not reached are `inf`.
        return_solution: Whether to return the `diffrax.Solution`, whose `ys` are the
            states and whose `result` says how the solve ended, also under `jax.vmap`.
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
    if invariants is not None:
        if isinstance(solver, ProjectedSolver) or (
            isinstance(field, ProjectedField) and invariants is not field.invariants
        ):
            raise ValueError(
                "The field or the solver already has invariants. Leave `invariants` "
                "out, and return all of them from that one function."
            )
        if not isinstance(field, ProjectedField):
            field = ProjectedField(field, invariants)
    if isinstance(field, ProjectedField) and not isinstance(solver, ProjectedSolver):
        solver = ProjectedSolver(
            solver,
            field.invariants,
            damping=field.damping,
            scale=field.scale,
            with_args=field.with_args,
        )
    if isinstance(solver, ProjectedSolver) and isinstance(
        adjoint, diffrax.BacksolveAdjoint
    ):
        raise NotImplementedError(BACKSOLVE)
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
    solution = _solve(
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


def _as_arrays(given: Any, y0: PyTree) -> tuple[Float[Array, " times"], PyTree]:
    traced = any(isinstance(t, jax.core.Tracer) for t in jax.tree.leaves(given))  # pyright: ignore[reportAttributeAccessIssue]
    ts = jnp.asarray(given) if traced else np.asarray(given)
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(
            f"`ts` must be a vector of at least one time, but has shape {ts.shape}. "
            "The call is `solve(field, ts, y0)`; use `jax.vmap` for a batch."
        )
    dtype = jnp.finfo(jnp.result_type(ts, *jax.tree.leaves(y0), 0.0)).dtype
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
    promote = lambda y: jnp.asarray(y, jnp.result_type(y, dtype))
    return jnp.asarray(ts, dtype), jax.tree.map(promote, y0)


@eqx.filter_jit
def _solve(
    field: Any,
    solver: diffrax.AbstractSolver,
    ts: Float[Array, " times"],
    y0: PyTree,
    args: PyTree,
    rtol: Any,
    atol: Any,
    dt0: Any,
    controller: Any,
    throw: bool,
    options: dict[str, Any],
) -> diffrax.Solution:
    eps = jnp.finfo(ts.dtype).eps
    if controller is None:
        rtol = (1e-10 if eps < 1e-10 else 1e-6) if rtol is None else rtol
        atol = rtol * _magnitude(solver, y0).astype(ts.dtype) if atol is None else atol
        controller = diffrax.PIDController(rtol=rtol, atol=atol)
    if isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        controller = StopWhenStuck(controller)  # pyright: ignore[reportCallIssue]
        if dt0 is None:
            # diffrax would start with 0.01, whatever the unit of time.
            span = lax.stop_gradient(ts[-1] - ts[0])
            least = lax.stop_gradient(16 * eps * jnp.abs(ts[0]))
            dt0 = jnp.sign(span) * jnp.maximum(1e-3 * jnp.abs(span), least)
    if isinstance(solver, ProjectedSolver) and solver.level is not None:
        y0, _ = _project(solver, y0, args, y0)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        ts[0],
        ts[-1],
        dt0,
        y0,
        args,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=controller,
        throw=False,
        **options,
    )
    ys, ok = jax.vmap(lambda y: _project(solver, y0, args, y))(solution.ys)
    result = solution.result
    assert solution.ts is not None
    lost = diffrax.is_okay(result) & jnp.any(~ok & jnp.isfinite(solution.ts))
    lost |= diffrax.is_successful(result) & ~jnp.all(ok)
    failure = DIVERGED if isinstance(solver, ProjectedSolver) else NONFINITE
    result = diffrax.RESULTS.where(lost, failure, result)
    if throw:
        ys = _raise_on_failure(ys, result)
    return eqx.tree_at(lambda s: (s.ys, s.result), solution, (ys, result))


def _project(
    solver: diffrax.AbstractSolver, y0: PyTree, args: PyTree, y: PyTree
) -> tuple[PyTree, Bool[Array, ""]]:
    """Returns `y` on the level set, or `inf`, and which of the two it is."""
    if isinstance(solver, ProjectedSolver):
        projection = Projection(solver, y0, args)
        level = target(solver, y0, args)
        flat, ok = isolate(lambda: projection.restore(projection.ravel(y), level))
        y = projection.unravel(flat)
    else:
        ok = jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(y)]))
    return jax.tree.map(lambda x: jnp.where(ok, x, jnp.inf), y), ok


def _magnitude(solver: diffrax.AbstractSolver, y0: PyTree) -> Float[Array, ""]:
    if isinstance(solver, ProjectedSolver) and solver.scale is not None:
        size = jnp.min(jnp.array([jnp.min(x) for x in jax.tree.leaves(solver.scale)]))
    else:
        size = jnp.max(jnp.array([jnp.max(jnp.abs(x)) for x in jax.tree.leaves(y0)]))
        size = jnp.where((size > 0) & (size < 1), size, 1)
    return lax.stop_gradient(size * 1.0)


def _raise_on_failure(ys: PyTree, result: diffrax.RESULTS) -> PyTree:
    known = [result == getattr(diffrax.RESULTS, name) for name in _FAILURES]
    messages = [*_FAILURES.values(), "The solve failed; `return_solution` shows how."]
    return eqx.branched_error_if(
        ys,
        ~diffrax.is_okay(result),
        # Under `vmap` the largest index is reported, so success must have the least.
        jnp.argmax(jnp.array([*known, ~diffrax.is_okay(result)])),
        [message + _ADVICE for message in messages],
    )
