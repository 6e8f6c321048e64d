"""Each column's noise and gross outliers, from smoothness in time."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ._trajectories import Samples, Trajectories, flatten

# No fit resolves distances below this share of a column's spread on every system, so
# cleaner data are judged as if they had this much noise.
RESOLUTION = 1e-3

Columns = Float[np.ndarray, " state"]


class Measured(NamedTuple):
    """Samples with their outliers made gaps, and what is known of each column.

    A column is not `moving` if it has one value throughout, up to its noise.
    """

    samples: Samples
    mean: Columns
    spread: Columns
    noise: Columns
    moving: np.ndarray
    outliers: int


def measure(data: Trajectories, noise: Any = None) -> Measured:
    """Describe `data`, estimating the noise unless it is given."""
    samples = flatten(data)
    stated = noise is not None
    if stated:
        noise = np.asarray(noise, float)
        if noise.shape not in ((), (data.state_size,)) or not np.all(
            np.isfinite(noise) & (noise >= 0)
        ):
            raise ValueError(
                "`noise` must be a standard deviation in the units of the states: one "
                f"number, or one for each of the {data.state_size} columns. "
                f"Got {noise}."
            )
        noise = np.broadcast_to(noise, data.state_size)
    else:
        noise = estimate_noise(samples, samples.ys)
    ys = samples.ys.copy()
    for column, sigma in zip(ys.T, noise, strict=True):
        seen = np.flatnonzero(~np.isnan(column))
        spikes = _spikes(samples.ts[seen], column[seen], samples.run[seen], sigma)
        column[seen[spikes]] = np.nan
    outliers = int(np.isnan(ys).sum() - np.isnan(samples.ys).sum())
    if outliers and not stated:
        noise = estimate_noise(samples, ys)
    mean, spread = np.nanmean(ys, axis=0), np.nanstd(ys, axis=0)
    moving = np.nanmax(ys, axis=0) - np.nanmin(ys, axis=0) > 1e-14 * np.abs(mean)
    # Where no column stands out of its noise, the samples are more likely too far apart
    # for differences to show the noise at all.
    if np.any(spread > 10 * noise):
        moving &= spread > 1.1 * noise
    spread = np.where(moving, spread, np.where(mean == 0, 1.0, np.abs(mean)))
    return Measured(samples._replace(ys=ys), mean, spread, noise, moving, outliers)


def estimate_noise(
    samples: Samples, values: Float[np.ndarray, "samples state"]
) -> Columns:
    """The standard deviation of white noise on each column of `values`.

    A divided difference of order `k` cancels polynomials of lower degree, and leaves
    the noise. What remains of the signal can only add to it, so the lowest estimate
    over the orders is the best.
    """
    noise = np.nanstd(values, axis=0)
    for j, column in enumerate(values.T):
        seen = np.flatnonzero(~np.isnan(column))
        t, y, run = samples.ts[seen], column[seen], samples.run[seen]
        for order in (1, 2, 3, 4, 6, 8):
            starts = np.flatnonzero(run[order:] == run[:-order])
            if len(starts) < (1 if order == 1 else max(10, len(y) // 20)):
                break
            rows = starts[:: 1 + len(starts) // 10_000] + np.arange(order + 1)[:, None]
            times = (t[rows] - t[rows[0]]) / (t[rows[-1]] - t[rows[0]])
            weights = np.stack(
                [
                    1 / np.prod(np.delete(times, i, 0) - times[i], 0)
                    for i in range(order + 1)
                ]
            )
            differences = np.sum(weights * (y[rows] - y[rows[0]]), axis=0)
            size = np.abs(differences) / np.linalg.norm(weights, axis=0)
            noise[j] = min(noise[j], robust_scale(size))
    return noise


def robust_scale(x: np.ndarray) -> float:
    """The standard deviation of centred Gaussian values, ignoring gross outliers."""
    size = np.abs(x)
    return float(np.sqrt(np.mean(size[size <= 5.2 * np.median(size)] ** 2)))


def _spikes(t: np.ndarray, y: np.ndarray, run: np.ndarray, noise: float) -> np.ndarray:
    """Which values are much further from their neighbours than those lie apart."""
    index = np.arange(len(y))
    first, last = np.searchsorted(run, run), np.searchsorted(run, run, "right") - 1
    # Each value's four nearest neighbours in its run; ends look inwards.
    start = np.maximum(np.minimum(index - 2, last - 4), first)
    near = start + np.arange(4)[:, None]
    near = near + (near >= index)
    enough = last - first >= 4
    near = np.minimum(near, last)
    low, second, third, high = np.sort(y[near], axis=0)
    # Leave out the most distant neighbour, which may be an outlier too.
    width = np.minimum(third - low, high - second)
    reach = np.ptp(t[near], axis=0) + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        gap = np.clip(4 * np.abs(t[near] - t).min(axis=0) / reach, 1, 1e3)
    deviation = np.abs(y - (second + third) / 2)
    steps = np.abs(y - y[np.where(index > first, index - 1, near[0])])
    in_run = steps[np.lexsort((steps, run))][(first + last) // 2]
    typical = np.maximum(in_run, np.median(steps))
    limit = 6 * noise + gap * (4 * width + 2 * typical)
    # Where many runs start with a jump, that is a fast transient.
    opening = index == first
    if opening.sum() >= 4:
        jump = np.sort(deviation[opening])[-max(2, opening.sum() // 20)]
        limit[index <= first + 1] += 5 * max(jump - 3 * noise, 0)
    spikes = enough & (deviation > limit)
    # Runs too short for neighbours can still hold values far outside all the others.
    lower, upper = np.quantile(y, [0.05, 0.95])
    far = np.abs(y - (lower + upper) / 2) > 5 * (upper - lower) + 6 * noise
    return spikes | (~enough & far & (upper > lower))


def fill_gaps(samples: Samples) -> Float[np.ndarray, "samples state"]:
    """The states, with single cells interpolated in time. Empty rows stay empty."""
    ys = samples.ys.copy()
    missing = np.isnan(ys)
    wanted = missing & ~missing.all(axis=1, keepdims=True)
    for j in np.flatnonzero(wanted.any(axis=0)):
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
