"""Putting the states that `solve` starts from and saves on the level set."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ._failures import DIVERGED, NONFINITE
from ._interpolation import Target, project_interpolated
from ._level import Level
from ._options import level_set
from ._solver import ProjectedSolver
from ._types import Flag, Values


def project_saved(
    solver: ProjectedSolver,
    solution: diffrax.Solution,
    ts: Float[Array, " times"],
    args: PyTree,
    level: Values,
) -> diffrax.Solution:
    """Projects the states, or makes them `inf` and the solve a failure."""
    is_level = lambda x: isinstance(x, Level)
    found = [*filter(is_level, jax.tree.leaves(solution.solver_state, is_level))]
    target, strayed = Target(level, stiff=solver.stiff), jnp.zeros_like(level)
    for last in found:
        target, strayed = solver.target(last)._replace(level=level), last.drift
    # Only a `StabilisedSolver` keeps no record. Its states are off the level set by
    # about the tolerance, and so then is a derivative at the solution.
    owner, implicit = level_set(solver), not found

    def project(saved: tuple[Array, PyTree]) -> tuple[PyTree, Values, Flag]:
        t, y = saved
        return project_interpolated(owner, t, y, args, target, implicit)

    # One time after another, as diffrax saves them. In a batch of solves that keeps the
    # arrays small, and each time waits only for its own slowest member.
    ys, drift, ok = lax.map(project, (ts, solution.ys))
    drift = jnp.maximum(jnp.max(jnp.where(ok[:, None], drift, 0), axis=0), strayed)
    stats = solution.stats | {"drift": lax.stop_gradient(drift)}
    solution = dataclasses.replace(solution, ys=ys, stats=stats, solver_state=None)
    return _only(solution, ok, DIVERGED)


def check_saved(solution: diffrax.Solution) -> diffrax.Solution:
    """Makes a solve with a state that is not finite a failure."""
    return _only(solution, jax.vmap(finite)(solution.ys), NONFINITE)


def finite(y: PyTree) -> Flag:
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(y)]))


def or_inf(y: PyTree, ok: Flag) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(ok, x, jnp.inf), y)


def _only(
    solution: diffrax.Solution, ok: Flag, failure: diffrax.RESULTS
) -> diffrax.Solution:
    """`inf` for each state that is not `ok`, and `failure` if it was reached."""
    assert solution.ts is not None
    result = solution.result
    reached = diffrax.is_successful(result) | jnp.isfinite(solution.ts)
    lost = diffrax.is_okay(result) & jnp.any(reached & ~ok)
    return dataclasses.replace(
        solution,
        ys=jax.vmap(or_inf)(solution.ys, ok),
        result=diffrax.RESULTS.where(lost, failure, result),
    )
