"""Rough values for what was not measured."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ._noise import Columns, Series
from ._samples import Samples

States = Float[np.ndarray, "samples state"]

# The least signal-to-noise ratio of the difference that gives a velocity.
_MIN_SNR = 30


def fill_gaps(samples: Samples) -> States:
    """The states, with single cells interpolated in time. Empty rows stay empty."""
    ys = samples.ys.copy()
    missing = np.isnan(ys)
    wanted = missing & ~missing.all(axis=1, keepdims=True)
    for j in np.flatnonzero(wanted.any(axis=0) & ~missing.all(axis=0)):
        seen, gaps = np.flatnonzero(~missing[:, j]), np.flatnonzero(wanted[:, j])
        after = np.searchsorted(seen, gaps)
        left, right = seen[np.maximum(after - 1, 0)], seen[after % len(seen)]
        inside = (
            (left < gaps) & (gaps < right) & (samples.run[left] == samples.run[right])
        )
        gaps, left, right = gaps[inside], left[inside], right[inside]
        t = samples.ts
        share = (t[gaps] - t[left]) / (t[right] - t[left])
        ys[gaps, j] = (1 - share) * ys[left, j] + share * ys[right, j]
    return ys


def guess_states(
    samples: Samples,
    velocities: Sequence[tuple[int, int]] = (),
    noise: Columns | None = None,
) -> States:
    """The states with every gap filled, as a starting point for an estimate.

    Args:
        samples: The observations.
        velocities: The columns of each position, and of its unmeasured velocity.
        noise: That of each column, which sets the span of the differences.
    """
    states, missing = samples.ys.copy(), np.isnan(samples.ys)
    centre = np.nansum(states, axis=0) / np.maximum(np.sum(~missing, axis=0), 1)
    for run in np.unique(samples.run[missing.any(axis=1)]):
        rows = slice(*samples.starts[run : run + 2])
        t = samples.ts[rows]
        for column, default in zip(states[rows].T, centre, strict=True):
            seen = ~np.isnan(column)
            column[:] = np.interp(t, t[seen], column[seen]) if seen.any() else default
    for position, velocity in velocities:
        sigma = 0.0 if noise is None else float(noise[position])
        slope = _derivative(samples, states[:, position], sigma)
        states[:, velocity] = np.where(missing[:, velocity], slope, states[:, velocity])
    return states


def _derivative(samples: Samples, x: Series, noise: float) -> Series:
    """Central differences, over the shortest span that stands clear of the noise."""
    index, reach = np.arange(len(x)), 1
    first, last = samples.starts[samples.run], samples.starts[samples.run + 1] - 1
    # A change as large as the position's own spread would average over the motion.
    wanted = min(_MIN_SNR * noise, x.std())
    while True:
        before, after = (
            np.maximum(index - reach, first),
            np.minimum(index + reach, last),
        )
        change, span = x[after] - x[before], samples.ts[after] - samples.ts[before]
        if np.sqrt(np.mean(change**2)) >= wanted or reach > np.max(last - first):
            return change / np.where(span > 0, span, 1)
        reach *= 2
