"""Putting the states that `solve` saves on the level set."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ._failures import DIVERGED, NONFINITE
from ._isolate import isolate
from ._level import Level
from ._level_set import Projection
from ._newton import restore
from ._solver import ProjectedSolver, evaluate
from ._types import Flag, Mask, Scalar, Values


def project_start(
    solver: ProjectedSolver, t: Scalar, y0: PyTree, args: PyTree
) -> PyTree:
    """`y0` on the solver's given level, or `inf`."""
    level = solver.given_level(evaluate(solver, t, y0, args))
    y, _, ok = _project(solver, t, y0, args, level, None, jnp.inf)
    return _or_inf(y, ok)


def project_saved(
    solver: ProjectedSolver | None,
    solution: diffrax.Solution,
    ts: Float[Array, " times"],
    y0: PyTree,
    args: PyTree,
) -> diffrax.Solution:
    """Projects the states, or makes them `inf` and the solve a failure."""
    ys, result, stats = solution.ys, solution.result, solution.stats
    if solver is None:
        ok, failure = jax.vmap(_finite)(ys), NONFINITE
    else:
        is_level = lambda x: isinstance(x, Level)
        [last] = filter(is_level, jax.tree.leaves(solution.solver_state, is_level))
        level = solver.given_level(evaluate(solver, ts[0], y0, args))
        constant = None if solver.rate is None else last.constant
        allowance = lax.stop_gradient(last.allowance)
        ys, drift, ok = jax.vmap(
            lambda t, y: _project(solver, t, y, args, level, constant, allowance)
        )(ts, ys)
        drift = jnp.max(jnp.where(ok[:, None], drift, 0), axis=0)
        stats = stats | {"drift": lax.stop_gradient(jnp.maximum(drift, last.drift))}
        failure = DIVERGED
    assert solution.ts is not None
    lost = diffrax.is_okay(result) & jnp.any(~ok & jnp.isfinite(solution.ts))
    lost |= diffrax.is_successful(result) & ~jnp.all(ok)
    return dataclasses.replace(
        solution,
        ys=jax.vmap(_or_inf)(ys, ok),
        result=diffrax.RESULTS.where(lost, failure, result),
        stats=stats,
        solver_state=None,
    )


def _project(
    solver: ProjectedSolver,
    t: Scalar,
    y: PyTree,
    args: PyTree,
    level: Values,
    constant: Mask | None,
    allowance: Scalar | float,
) -> tuple[PyTree, Values, Flag]:
    """`y` on the level set, the distance that is left, and whether that worked."""

    def attempt() -> tuple[tuple[PyTree, Values], Flag]:
        projection = Projection(solver, t, y, args)
        start, target = projection.ravel(y), level
        if constant is not None:
            # Between the steps, a level that moves is known no better than the state,
            # and is left as it is. A rate of zero may still have a derivative.
            values = projection.values(start)
            fixed = lax.stop_gradient(level) + (values - lax.stop_gradient(values))
            target = jnp.where(constant, fixed, values)
        end = restore(projection, start, target, allowance)
        return (projection.unravel(end.y), jnp.abs(end.values - target)), end.ok

    (projected, drift), ok = isolate(attempt)
    return projected, drift, ok


def _finite(y: PyTree) -> Flag:
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(y)]))


def _or_inf(y: PyTree, ok: Flag) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(ok, x, jnp.inf), y)
