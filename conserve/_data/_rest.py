"""The still stretches before a release, and after the motion has ended."""

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float

from ._samples import Samples

# A column is still while it stays within so many times its noise. One that is held by
# hand may tremble by the first share of its spread, and none moves by the second.
_STILL, _TREMOR, _MOVED = 5.0, 0.01, 0.1
# A column whose spread is within so many times its noise shows nothing.
_VISIBLE = 3.0
_FEWEST = 5
# Shares of the spread within which correlated errors may keep a still column.
_BANDS = 0.05, 0.1, 0.2, 0.4
# Under a steady force, a body stays in a band for at most (1 + √2) / (√3 - √2) = 7.6
# times as long as it then takes to leave one twice as wide.
_ABRUPT = 8.0


def in_motion(
    samples: Samples,
    positions: Float[np.ndarray, "samples positions"],
    noise: Float[np.ndarray, " positions"],
) -> Bool[np.ndarray, " samples"]:
    """False while a run is held before its release, and once it has come to rest."""
    spread, keep = np.nanstd(positions, axis=0), np.ones(len(positions), bool)
    seen = np.asarray(~np.isnan(positions).any(axis=1))
    if seen.sum() <= _FEWEST:
        return keep
    step = np.quantile(np.abs(np.diff(positions[seen], axis=0)), 0.75, axis=0)
    unit = np.where(spread > _VISIBLE * noise, spread, np.inf)
    for run in np.split(np.arange(len(positions)), samples.starts[1:-1]):
        for order, tremor in (
            (run, np.minimum(_TREMOR * spread, step / 4)),
            (run[::-1], 0),
        ):
            if len(rows := order[seen[order]]) > _FEWEST:
                rest = np.median(positions[rows[:_FEWEST]], axis=0)
                distance = np.abs(positions[rows] - rest) / unit
                reach = np.minimum(np.maximum(_STILL * noise, tremor) / unit, _MOVED)
                held = _held(distance)
                # Swings after many turns are small beside the spread, but not slow.
                moves = np.abs(positions[rows[_FEWEST:]] - positions[rows[:-_FEWEST]])
                if _FEWEST < held < len(moves):
                    ours, theirs = (np.median(x, 0) for x in np.split(moves, [held]))
                    held *= np.all(ours < _VISIBLE * noise + theirs / 4)
                count = max(_first(np.any(distance > reach, 1)), held)
                if count >= _FEWEST:
                    keep[order[: abs(rows[count - 1] - order[0]) + 1]] = False
    return keep if keep.sum() > _FEWEST else keep | True


def _held(distance: Float[np.ndarray, "samples positions"]) -> int:
    """For how many samples `distance` stays in a band that it then leaves abruptly."""
    # The median passes over outliers.
    distance = scipy.ndimage.median_filter(distance.max(axis=1), _FEWEST)
    count = 0
    for band in _BANDS:
        inner, outer = _first(distance > band), _first(distance > 2 * band)
        if outer < len(distance) and inner > _ABRUPT * max(outer - inner, 1):
            count = inner
    # The motion began when it last left the narrower band in which it had lain.
    held = distance[:count]
    return count and int(np.flatnonzero(held <= np.quantile(held, 0.8))[-1]) + 1


def _first(mask: Bool[np.ndarray, " samples"]) -> int:
    """The index of the first true entry; the length, if there is none."""
    return int(np.argmax(np.append(mask, True)))
