"""Finding gross outliers, before any model is known."""

import numpy as np
from jaxtyping import Bool, Int

from ._noise import Series

# A spike is further from its neighbours' median than so many standard deviations of the
# noise, plus so many times the neighbours' own width, plus so many typical steps.
_NOISES, _WIDTHS, _STEPS = 6, 4, 2
_NEIGHBOURS = 4
# The share of samples, or of runs, that may be outliers.
_CONTAMINATION = 0.05
# With nothing near to compare with, a spike is so many times beyond the usual range.
_FAR = 5


def spikes(
    t: Series, y: Series, run: Int[np.ndarray, " samples"], noise: Series
) -> Bool[np.ndarray, " samples"]:
    """Which values are much further from their neighbours than those lie apart."""
    index, counts = np.arange(len(y)), np.bincount(run)
    last = np.cumsum(counts)[run] - 1
    first = last + 1 - counts[run]
    # Each value's nearest neighbours in its run; ends look inwards.
    start = np.maximum(np.minimum(index - _NEIGHBOURS // 2, last - _NEIGHBOURS), first)
    near = start + np.arange(_NEIGHBOURS)[:, None]
    near = np.minimum(near + (near >= index), last)
    enough = last - first >= _NEIGHBOURS
    low, second, third, high = np.sort(y[near], axis=0)
    # Leave out the most distant neighbour, which may be an outlier too.
    width = np.minimum(third - low, high - second)
    reach = np.ptp(t[near], axis=0) + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        isolation = np.clip(
            _NEIGHBOURS * np.abs(t[near] - t).min(axis=0) / reach, 1, 1e3
        )
    deviation = np.abs(y - (second + third) / 2)
    steps = np.abs(y - y[np.where(index > first, index - 1, near[0])])
    in_run = steps[np.lexsort((steps, run))][(first + last) // 2]
    typical = np.maximum(in_run, np.median(steps))
    limit = _NOISES * noise + isolation * (_WIDTHS * width + _STEPS * typical)
    # Where more runs start with a jump than outliers explain, it is a fast transient.
    opening = index == first
    if opening.sum() >= _NEIGHBOURS:
        excess = (deviation - _NOISES / 2 * noise)[opening]
        jump = np.sort(excess)[-max(2, int(_most(_CONTAMINATION * opening.sum())))]
        limit[index <= first + 1] += _FAR * max(jump, 0)
    # A code for "no reading" counts once, however often it stands there.
    levels = np.unique(y)
    spare = int(np.ceil(_CONTAMINATION * (len(levels) - 1)))
    lower, upper = levels[[spare, -1 - spare]]
    far = np.abs(y - (lower + upper) / 2) > _FAR * (upper - lower) + _NOISES * noise
    far &= upper > lower
    # A run with far more jumps than the others moves too fast for its samples.
    jumps = enough & (deviation > limit)
    usual = _most(max(_CONTAMINATION, jumps.mean()) * counts)
    aliased = (np.bincount(run, jumps) > np.maximum(usual, _NEIGHBOURS))[run]
    # Several such codes in a row are near their neighbours, and equal to them.
    codes = far & (y[near] == y).any(axis=0) & (np.bincount(run, ~far) > 0)[run]
    return np.where(enough, jumps & (far | ~aliased) | codes, far)


def _most(mean: float | np.ndarray) -> np.ndarray:
    """Three standard deviations above the `mean` of a Poisson count."""
    return np.asarray(mean + 3 * np.sqrt(mean))
