"""Whether the columns are positions without their velocities.

They are if a model of second order forecasts them, and none of first order does.
"""

import numpy as np
import scipy.integrate
import scipy.spatial
from jaxtyping import Float

from ._gaps import States
from ._kinematics import VISIBLE, some_pairs, spans
from ._noise import is_gross
from ._observations import Observations
from ._samples import Samples

Series = Float[np.ndarray, " samples"]

POSITIONS_ONLY = (
    "The next step depends on the last one, and not on the columns alone, so they are "
    "not a whole state. If they are positions, use `data.with_velocities()`."
)
# A path comes back to a place if it is within this share of the spread.
_NEAR = 0.25
# So many of its returns, and this share of them, must head the other way.
_FEWEST, _OPPOSED = 5, 0.2
_MOST_POINTS, _NEIGHBOURS, _ROBUST_ROUNDS = 4000, 12, 3


def lacks_velocities(observations: Observations) -> bool:
    """Whether the evidence for that is clear."""
    o, moving = observations, observations.moving
    if o.velocities or o.differenced or not moving.any():
        return False
    samples, states, noise = o.samples, o.guess[:, moving], o.typical_noise[moving]
    spread = states.std(axis=0)
    if _reverses(samples, states / spread, float(np.linalg.norm(noise / spread))):
        return not some_pairs(samples, states, noise)
    if len(spread) > 1 or samples.us.size:
        return False
    runs = (np.split(x, samples.starts[1:-1]) for x in (samples.ts, states[:, 0]))
    return bool(np.mean(list(map(_falls, *runs))) > 1 / 2)


def _reverses(samples: Samples, x: States, noise: float) -> bool:
    """Whether the last step forecasts the next, and one from the same place fails.

    The second is the nearest-neighbour forecast of a first-order model of any form.
    """
    a, b = spans(samples, x, noise, 2 / 3)
    inner = np.isin(2 * a - b, a)
    a, b = (rows[inner][:: 1 + len(rows) // _MOST_POINTS] for rows in (a, b))
    if len(a) < max(2 * _NEIGHBOURS, 4 * x.shape[1]):
        return False
    steps = x[b] - x[a]
    # The faster half, as far as the noise leaves their directions sure.
    lengths = np.linalg.norm(steps, axis=1)
    fast = lengths >= max(np.median(lengths), VISIBLE * np.sqrt(2) * noise)
    here = np.c_[np.ones(len(a)), x[a], samples.us[a]]
    rate = lambda i, j: (x[j] - x[i]) / (samples.ts[j] - samples.ts[i])[:, None]
    designs = here, np.c_[here, rate(2 * a - b, a)]
    one, two = (np.sum(_left(x, rate(a, b))[fast] ** 2, axis=1) for x in designs)
    if fast.sum() < _NEIGHBOURS or np.median(two) > np.median(one) / 2:
        return False
    a, b, directions = a[fast], b[fast], steps[fast] / lengths[fast, None]
    us = samples.us / np.where(np.ptp(samples.us, axis=0), samples.us.std(axis=0), 1)
    places = np.hstack([x[a] + x[b], us[a] + us[b]]) / 2
    distances, others = scipy.spatial.KDTree(places).query(places, _NEIGHBOURS)
    # The nearest place that was reached after leaving this one, and not on the way.
    path = np.append(0, np.cumsum(np.linalg.norm(np.diff(x, axis=0), axis=1)))[a]
    away = np.abs(path[others] - path[:, None]) > 2 * distances + _NEAR
    returns = away & (distances < _NEAR)
    rows = np.flatnonzero(returns.any(axis=1))
    nearest = others[rows, returns[rows].argmax(axis=1)]  # pyright: ignore[reportIndexIssue]
    opposed = np.sum(directions[rows] * directions[nearest], axis=1) < 0
    return bool(opposed.sum() >= max(_FEWEST, _OPPOSED * len(rows)))


def _falls(t: Series, x: Series) -> bool:
    """Whether a run speeds up under a steady force, with drag.

    Then `x'' = a + b x'` leaves half the variance of `x' = a + b x + c x²`, with as
    many unknowns. Both are fitted in integral form, where they are linear in those.
    """
    first, _, last = (np.ptp(part) if len(part) else 0 for part in np.array_split(x, 3))
    if len(t) < _NEIGHBOURS or not last > first:
        return False
    t, x = (t - t[0]) / np.ptp(t), (x - x.mean()) / x.std()
    area, squares = scipy.integrate.cumulative_trapezoid([x, x**2], t, initial=0)
    designs = (np.c_[t**0, t, area, extra] for extra in (squares, t**2))
    one, two = (_left(design, x).std() for design in designs)
    return bool(two**2 < one**2 / 2)


def _left(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The residuals of a regression that passes over outliers."""
    kept, left = np.ones(len(target), bool), target
    for _ in range(_ROBUST_ROUNDS):
        left = target - design @ np.linalg.lstsq(design[kept], target[kept])[0]
        kept = ~is_gross(np.linalg.norm(left.reshape(len(left), -1), axis=1))
    return left
