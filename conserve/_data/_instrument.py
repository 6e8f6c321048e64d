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


def clipped(samples: Samples) -> Bool[np.ndarray, "samples state"]:
    """The values at an end of the instrument's range."""
    result = np.zeros(samples.ys.shape, bool)
    for sign in (1, -1):
        ys = sign * samples.ys
        tops = ys == np.fmax.reduce(ys)
        for j in np.flatnonzero(tops.sum(axis=0) > _OFTEN):
            seen = ~np.isnan(ys[:, j])
            result[seen, j] |= _flat_peaks(ys[seen, j], samples.run[seen])
    return result


def _flat_peaks(y: Series, run: Runs) -> Bool[np.ndarray, " samples"]:
    """The values at the maximum, if they are too many for smooth peaks.

    A parabola that is rounded stays on its top level for at most 1 + √2 times as long
    as on the next. A run that starts or ends at the maximum may truly rest there, and
    a switch jumps to it.
    """
    top, apart = y == y.max(), np.diff(run, prepend=-1, append=-1) != 0
    stretch = np.cumsum(apart[:-1] | (np.diff(y, prepend=y[0]) != 0))
    inner = top & ~np.isin(stretch, stretch[apart[:-1] | apart[1:]])
    if not np.any(np.diff(y)[inner[1:] & ~top[:-1]] < np.ptp(y) / 2):
        return inner & False
    usual = (1 + np.sqrt(2)) * np.count_nonzero(y == y[~top].max())
    return inner & (inner.sum() > usual + 3 * np.sqrt(usual))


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
