"""Friction from the energy that it takes.

Friction is often no larger than a rig's departures from its ideal, so the accelerations
show it poorly. But those departures come and go within a swing, while its work adds up.
"""

import numpy as np
import scipy.optimize
from jaxtyping import Float

from ..._estimate import Problem, _robust
from ..._estimate._marquardt import solve
from ..._estimate._stepwise import stepwise
from ._field import MechanicalField, flows
from ._weak import INDEPENDENT, Support, Values, WeakForm

# The energy is averaged over blocks of so many radians, or half a run if that is less.
_BLOCK = 4 * np.pi
_REWEIGHTINGS = 3


def leak(
    weak: WeakForm,
    field: MechanicalField,
    values: Values,
    friction: Support,
    states: Float[np.ndarray, "samples latent"],
    problem: Problem,
) -> tuple[Values, Support, Float[np.ndarray, "frictions frictions"]] | None:
    """The friction that explains both the accelerations and the energy's changes.

    Args:
        weak: The accelerations' equations.
        field: Has the terms in use, and all of `friction` with a coefficient of one.
        values: The coefficients of the library's terms.
        friction: Those of its terms to choose among.
        states: Those that best explain the observations.
        problem: The data.

    Returns:
        The coefficients, the terms in use, and the covariance of their friction; `None`
        if the runs are too short.
    """
    samples, dt = problem.samples, problem.dt
    level, _, losses, power = flows(field, np.hstack([states, samples.us]))
    work = problem.integral(np.vstack([losses, power]))
    series = np.vstack([work[:-1], work[-1] - level])
    changes = []
    edges = np.flatnonzero(np.diff(problem.recording)) + 1
    for rows in np.split(np.arange(len(dt)), edges):
        # A slow leak shows between the stretches of a thinned run, not within them.
        blocks = np.split(rows, np.flatnonzero(np.diff(samples.run[rows])) + 1)
        radians = dt[rows].sum() / weak.motion.radian
        if len(blocks) <= 2 * _REWEIGHTINGS:
            blocks = np.array_split(rows, max(min(int(radians / _BLOCK), len(rows)), 2))
        if radians > np.pi:
            means = [
                np.average(series[:, b], 1, np.hanning(len(b) + 2)[1:-1])
                for b in blocks
            ]
            changes.extend(np.diff(means, axis=0))
    if len(changes) < 2 * _REWEIGHTINGS:
        return None
    design, target = np.array(changes)[:, :-1], np.array(changes)[:, -1]

    prior, pull = weak.friction_equations(values, friction)
    c, penalties = values[friction].copy(), weak.library.penalties[friction]
    chosen, matrix = c > 0, prior
    if not chosen.any():
        c = scipy.optimize.nnls(design, target)[0]
    for _ in range(_REWEIGHTINGS):
        e = design @ c - target
        scale = _robust.scale(e, max(len(e) - int(chosen.sum()), 1))
        weights = _robust.weights(e / scale) / scale**2 * min(INDEPENDENT / len(e), 1)
        matrix, right = (
            prior + design.T * weights @ design,
            pull + weights * target @ design,
        )
        chosen, _ = stepwise(matrix, right, penalties, chosen, chosen | True)
        c[:] = 0
        c[chosen] = solve(matrix[np.ix_(chosen, chosen)], right[chosen])
    values = values.copy()
    values[friction] = c
    return (
        values,
        values != 0,
        solve(matrix[np.ix_(chosen, chosen)], np.eye(chosen.sum())),
    )
