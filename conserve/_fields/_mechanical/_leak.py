"""Friction and applied forces, from the work that they do.

They are often no larger than a rig's departures from its ideal, so the accelerations
show them poorly. But those departures come and go within a swing, while work adds up.
"""

import numpy as np
import scipy.optimize
from jaxtyping import Float

from ..._estimate import Problem, _robust
from ..._estimate._marquardt import solve
from ..._estimate._stepwise import stepwise
from ._field import MechanicalField, flows
from ._weak import INDEPENDENT, Support, Values, WeakForm

# The energy is averaged over blocks of two swings; or of down to half a swing, to make
# so many.
_BLOCK, _BLOCKS = 4 * np.pi, 8
_REWEIGHTINGS = 3


def leak(
    weak: WeakForm,
    field: MechanicalField,
    values: Values,
    working: Support,
    states: Float[np.ndarray, "samples latent"],
    problem: Problem,
) -> tuple[Values, Support, Float[np.ndarray, "working working"]] | None:
    """The terms that explain both the accelerations and the energy's changes.

    Args:
        weak: The accelerations' equations.
        field: Has the terms in use, and all the `working` ones with coefficients of 1.
        values: The coefficients of the library's terms.
        working: The applied forces in use, and the frictions to choose among.
        states: Those that best explain the observations.
        problem: The data.

    Returns:
        The coefficients, the terms in use, and the covariance of those that work;
        `None` if the runs are too short.
    """
    level, _, losses, powers = flows(field, np.hstack([states, problem.samples.us]))
    series = np.vstack([problem.integral(np.vstack([powers, -losses])), level])
    changes, edges = [], np.flatnonzero(np.diff(problem.recording)) + 1
    for rows in np.split(np.arange(len(level)), edges):
        # A slow leak shows between the stretches of a thinned run, not within them.
        blocks = np.split(rows, np.flatnonzero(np.diff(problem.samples.run[rows])) + 1)
        radians = problem.dt[rows].sum() / weak.motion.radian
        if len(blocks) < _BLOCKS:
            count = max(radians / _BLOCK, min(radians / np.pi, _BLOCKS), 2)
            blocks = np.array_split(rows, min(int(count), len(rows)))
        if radians > np.pi:
            window = lambda block: np.hanning(len(block) + 2)[1:-1]
            means = [np.average(series[:, b], 1, window(b)) for b in blocks]
            changes.extend(np.diff(means, axis=0))
    if len(changes) <= working.sum() + 2:
        return None
    design, target = np.array(changes)[:, :-1], np.array(changes)[:, -1]

    prior, pull = weak.equations(values, working)
    friction = weak.friction[working]
    penalties = weak.library.penalties[working] * friction
    c = scipy.optimize.lsq_linear(
        design, target, (np.where(friction, 0, -np.inf), np.inf)
    ).x
    chosen, matrix = values[working] != 0, prior
    for _ in range(_REWEIGHTINGS):
        e = design @ c - target
        scale = _robust.scale(e, len(e) - int(chosen.sum()))
        weights = _robust.weights(e / scale) / scale**2 * min(INDEPENDENT / len(e), 1)
        matrix = prior + design.T * weights @ design
        right = pull + weights * target @ design
        chosen, _ = stepwise(matrix, right, penalties, chosen, friction)
        c[:] = 0
        c[chosen] = solve(matrix[np.ix_(chosen, chosen)], right[chosen])
    values = values.copy()
    values[working] = c
    return (
        values,
        values != 0,
        solve(matrix[np.ix_(chosen, chosen)], np.eye(chosen.sum())),
    )
