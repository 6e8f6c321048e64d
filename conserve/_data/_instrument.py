"""What an instrument did to a column, as far as that shows without a model."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ._samples import Samples

Series = Float[np.ndarray, " samples"]
Runs = Int[np.ndarray, " samples"]
# The columns of each position and of its velocity.
Pairs = tuple[tuple[int, int], ...]

# A coincidence is evidence once it has occurred so often.
_OFTEN = 5
# At most this share of a column are outliers.
_OUTLIERS = 0.03
# A peak was cut if it would have passed its level by so many times the noise.
# Rounding alone can feign 4/3 of a step, which is 4.6 times.
_OVERSHOOT = 5.0
# Every pair of so many columns can be compared.
_MOST_COLUMNS = 12
# The weights of the finite differences that trackers export, at the lags -3 to 3:
# central of second and fourth order, one-sided, and slopes of least squares.
_STENCILS = np.array(
    [
        [0, 0, -1, 0, 1, 0, 0],
        [0, 1, -8, 0, 8, -1, 0],
        [0, 0, 0, -1, 1, 0, 0],
        [0, 0, -1, 1, 0, 0, 0],
        [0, -2, -1, 0, 1, 2, 0],
        [-3, -2, -1, 0, 1, 2, 3],
    ]
)


def rounding_step(y: Series, run: Runs) -> float:
    """The step to which `y` was rounded, if it often stays on one; otherwise zero.

    Only then do differences in time miss the rounding error.
    """
    y, run = y[~np.isnan(y)], run[~np.isnan(y)]
    changes = np.abs(np.diff(y))[np.diff(run) == 0]
    plateaus = np.count_nonzero((changes[1:] == 0) & (changes[:-1] > 0))
    sizes = np.sort(changes[changes > 0])
    # The smallest change that recurs. A few printed digits make it vary a little.
    recurs = np.flatnonzero(sizes[_OFTEN - 1 :] < 1.2 * sizes[: 1 - _OFTEN])
    if plateaus < _OFTEN or len(recurs) == 0:
        return 0.0
    step = float(sizes[recurs[0] + _OFTEN // 2])
    # A column of a few levels is a switch.
    return step if np.ptp(y) > _OFTEN * step else 0.0


def clipped(
    samples: Samples, noise: Float[np.ndarray, " state"]
) -> Bool[np.ndarray, "samples state"]:
    """The values at an end of the instrument's range."""
    result, same = np.zeros(samples.ys.shape, bool), np.diff(samples.run) == 0
    repeats = (np.diff(samples.ys, axis=0) == 0) & same[:, None]
    for j in np.flatnonzero(repeats.any(axis=0) & (noise > 0)):
        for y in (samples.ys[:, j], -samples.ys[:, j]):
            # An outlier may lie beyond the limit, but does not repeat.
            level = y[1:][repeats[:, j]].max()
            if np.mean(y > level) < _OUTLIERS:
                result[:, j] |= _cut_peaks(y, level, samples.run, _OVERSHOOT * noise[j])
    return result


def _cut_peaks(
    y: Series, level: float, run: Runs, least: float
) -> Bool[np.ndarray, " samples"]:
    """The values at `level`, if the flanks of some peak point above it by `least`.

    A parabola with the heights `a` and `b` at the distances `h` and `2 h` from its
    vertex has `a + (a - b) / 3` there. Both flanks must say so, which a decay from a
    plateau, an approach to one, or an outlier does not.
    """
    top = y == level
    new = np.diff(run, prepend=-1, append=-1) != 0
    edges = np.flatnonzero(new | np.diff(top, prepend=False, append=False))
    first, end = (x[top[edges[:-1]]] for x in (edges[:-1], edges[1:]))
    half = (end - first) // 2 + 1
    flanks = np.array([[first - 1, end], [first - 1 - half, end + half]])
    inside = np.all((flanks >= 0) & (flanks < len(y)), axis=(0, 1))
    flanks = flanks.clip(0, len(y) - 1)
    near, far = y[flanks]
    overshoot = np.min(near + (near - far) / 3, axis=0) - level
    inside &= np.all(run[flanks] == run[first], axis=(0, 1))
    if not np.any(inside & (overshoot > least)):
        return top & False
    # A longer stretch, at an end of a run, may be a true rest.
    lengths = np.zeros(len(y), int)
    lengths[top] = np.repeat(end - first, end - first)
    return top & (lengths <= np.max((end - first)[inside]))


def differenced(samples: Samples, noise: Float[np.ndarray, " state"]) -> Pairs:
    """Each pair of columns of which the second is a finite difference of the first.

    A measured velocity has noise of its own. A computed one has none: the difference
    explains it to well within its apparent `noise`.
    """
    width, run = _STENCILS.shape[1], samples.run
    first = np.flatnonzero(run[width - 1 :] == run[: 1 - width])
    rows = first[:: 1 + len(first) // 200] + np.arange(width)[:, None]
    if rows.shape[1] < _OFTEN or len(noise) > _MOST_COLUMNS:
        return ()
    spans = (_STENCILS @ samples.ts[rows])[..., None]
    slopes = np.tensordot(_STENCILS, samples.ys[rows], 1) / spans
    pairs: dict[int, int] = {}
    for j, column in enumerate(samples.ys[rows[width // 2]].T):
        seen = ~np.isnan(column)
        if seen.sum() >= _OFTEN and noise[j] > 1e-6 * column[seen].std():
            # Gaussian noise is within a third of its deviation one time in four.
            near = np.abs(slopes[:, seen] - column[seen, None]) < noise[j] / 3
            shares = near.mean(axis=1).max(axis=0)
            if shares.max() > 3 / 4 and (i := int(shares.argmax())) != j:
                pairs.setdefault(i, j)
    # An acceleration would be the velocity of a velocity.
    return tuple((i, j) for i, j in pairs.items() if i not in pairs.values())
