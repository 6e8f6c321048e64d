"""The noise model, and its estimate from smoothness in time."""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Bool, Float, Int

from ._instrument import rounding_step
from ._samples import Samples

Columns = Float[np.ndarray, " state"]
Series = Float[np.ndarray, " samples"]

# A Gaussian's size exceeds so many times its median once in 2,000 draws.
_GROSS = 5.2
ORDERS = (1, 2, 3, 4, 6, 8)
# An order needs so many differences, and this share of the samples, to be tried.
_FEWEST_DIFFERENCES, _LEAST_SHARE = 4, 0.05
_MOST_DIFFERENCES = 10_000
# The noise is compared between so many bins of a column's size, of so many differences.
_BINS, _PER_BIN = 8, 25
# Two orders that agree to this factor, beside chance, have left only noise.
_PLATEAU = 1.1
# The level of the tests that the noise grows with the value, and grows as the model
# says.
_SIGNIFICANCE = 1e-4
# A model that leaves no more than this share of the bins' variance fits in any case.
_UNEXPLAINED = 0.1


class Noise(NamedTuple):
    """Independent Gaussian errors, of variance `floor² + (relative · y)²` at `y`.

    Attributes:
        stated: Whether the user gave it. If not, it may be too large where the samples
            are far apart, and a fit may correct it by a common factor.
    """

    floor: Columns
    relative: Columns
    stated: bool

    def at(
        self, ys: Float[np.ndarray, "*batch state"]
    ) -> Float[np.ndarray, "*batch state"]:
        """The standard deviation of each value; the floor at a gap."""
        return np.hypot(self.floor, self.relative * np.nan_to_num(ys))

    def typical(self, ys: Float[np.ndarray, "samples state"]) -> Columns:
        """Each column's root mean square noise."""
        seen = np.maximum(np.sum(~np.isnan(ys), axis=0), 1)
        return np.hypot(self.floor, self.relative * np.sqrt(np.nansum(ys**2, 0) / seen))


def stated_noise(noise: object, size: int) -> Noise:
    """The model of the user's `noise=`."""
    sigma = np.asarray(noise, float)
    if sigma.shape not in ((), (size,)) or not np.all(
        np.isfinite(sigma) & (sigma >= 0)
    ):
        raise ValueError(
            "`noise` must be a standard deviation in the units of the states: one "
            f"number, or one for each of the {size} columns. Got {sigma}."
        )
    return Noise(np.broadcast_to(sigma, size).copy(), np.zeros(size), True)


def estimate_noise(
    samples: Samples, values: Float[np.ndarray, "samples state"]
) -> Noise:
    """The noise on each column of `values`; zero on one that is all gaps.

    A divided difference of order `k` cancels polynomials of lower degree, and leaves
    the noise (Gasser, Sroka and Jennen-Steinmetz, 1986). What remains of the signal can
    only add to it, so the lowest estimate over the orders is the best. Rounding to a
    step leaves at least the variance `step² / 12`, which differences miss.
    """
    floor, relative = np.zeros((2, values.shape[1]))
    stencils, last = [], None
    for j, column in enumerate(values.T):
        seen = np.flatnonzero(~np.isnan(column))
        if len(seen) == 0:
            continue
        if last is None or not np.array_equal(seen, last):
            stencils, last = _stencils(samples.ts[seen], samples.run[seen]), seen
        y = column[seen]
        sizes = [np.abs(np.sum(w * (y[rows] - y[rows[0]]), 0)) for rows, w in stencils]
        # The least of several estimates from a few differences would be too small.
        bounds = (
            robust_scale(x) * (1 + (_FEWEST_DIFFERENCES / len(x)) ** 2) for x in sizes
        )
        floor[j] = min([y.std(), *bounds])
        if len(sizes) > 1 and floor[j] > 0:
            levels = [np.sqrt(np.sum((w * y[rows]) ** 2, 0)) for rows, w in stencils]
            floor[j], relative[j] = _proportional(sizes, levels) or (floor[j], 0.0)
        floor[j] = max(floor[j], rounding_step(column, samples.run) / np.sqrt(12))
    return Noise(floor, relative, False)


def robust_scale(x: np.ndarray) -> float:
    """The standard deviation of centred Gaussian values, ignoring gross outliers."""
    x = x[~is_gross(x)]
    return math.sqrt(x @ x / len(x)) if len(x) else math.nan


def is_gross(x: np.ndarray) -> Bool[np.ndarray, "..."]:
    """Which values are far too large to be of one centred Gaussian with the rest."""
    size = np.abs(x)
    return ~(size <= _GROSS * median(size))


def median(x: np.ndarray) -> float:
    """The upper median, in a fraction of the time that `np.median` takes."""
    return float(np.partition(x, x.size // 2, axis=None)[x.size // 2])


def _stencils(
    t: Series, run: Int[np.ndarray, " samples"]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each order, the rows of its differences, and their weights of norm one."""
    stencils = []
    for order in ORDERS:
        starts = np.flatnonzero(run[order:] == run[:-order])
        fewest = 1 if order == 1 else max(_FEWEST_DIFFERENCES, _LEAST_SHARE * len(t))
        if len(starts) < fewest:
            break
        starts = starts[:: 1 + len(starts) // _MOST_DIFFERENCES]
        rows = starts + np.arange(order + 1)[:, None]
        times = (t[rows] - t[rows[0]]) / (t[rows[-1]] - t[rows[0]])
        gaps = times[:, None] - times + np.eye(order + 1)[..., None]
        weights = 1 / np.prod(gaps, axis=1)
        stencils.append((rows, weights / np.linalg.norm(weights, axis=0)))
    return stencils


def _proportional(
    sizes: list[np.ndarray], levels: list[np.ndarray]
) -> tuple[float, float] | None:
    """The floor and the relative part, if the noise clearly grows with the value.

    Large values often move fast, and then leave signal in every difference. So a bin of
    values counts only if a higher order no longer lowers its estimate, and the model
    must fit all the bins that count.
    """
    bins = min(_BINS, len(sizes[-1]) // _PER_BIN)
    if bins < 3:
        return None
    parts = [np.array_split(np.argsort(level), bins) for level in levels]
    scales = np.array(
        [
            [robust_scale(s[i]) for i in part]
            for s, part in zip(sizes, parts, strict=True)
        ]
    )
    best = enumerate(scales.argmin(axis=0))
    level = np.array([np.sqrt(np.mean(levels[k][parts[k][i]] ** 2)) for i, k in best])
    # Overlapping differences are correlated, which leaves about a third independent.
    error = np.sqrt(3 / (2 * len(parts[-1][0])))
    least = scales.min(axis=0)
    settled = (scales[-2] < (_PLATEAU + error) * scales[-1]) & (least > 0)
    if 2 * settled.sum() <= bins or settled.sum() < 3 or not level.any():
        return None
    logs, level = np.log(least[settled]), level[settled]
    flat = np.sum(((logs - logs.mean()) / error) ** 2)
    if scipy.special.chdtrc(1, flat) > _SIGNIFICANCE:
        return None
    unit = np.exp(logs.mean()) / np.array([1, level.max()])
    misfit = lambda p: (
        (np.log(np.hypot(*(p * unit * np.c_[level**0, level]).T)) - logs) / error
    )
    bounds = np.exp(logs.min() - logs.mean()) / 10, 0
    fit = scipy.optimize.least_squares(misfit, np.ones(2), bounds=(bounds, np.inf))
    grows = scipy.special.chdtrc(1, max(flat - 2 * fit.cost, 0)) < _SIGNIFICANCE
    fits = scipy.special.chdtrc(len(logs) - 2, 2 * fit.cost) > _SIGNIFICANCE
    if not grows or not (fits or 2 * fit.cost < _UNEXPLAINED * flat):
        return None
    floor, relative = fit.x * unit
    return float(floor), float(relative)
