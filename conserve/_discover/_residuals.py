"""How one function varies along the runs, and whether that is only noise.

To first order and in units of the noise σ, a sample's distance from its run's level set
is `d = (h(x) - level) / ‖σ ∇h(x)‖`.
"""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from .._data._noise import median, robust_scale
from .._terms import Terms, sum_gradient, term_values
from ._sample import TINY, Index, Row, SearchData

# The scatter that the noise explains, allowing for the error of its estimate.
AT_NOISE = 1.4
# A scatter that only simulated data and the right formula reach.
EXACT = 2e-3
# The level of each test for a pattern: a true law fails one about this often.
SIGNIFICANCE = 1e-4
# The linearisation's error, relative to the scatter. No smaller pattern counts.
_NEGLIGIBLE = 0.1
# The fall in χ² that a constant must earn. Of a hundred useless terms, chance gives one
# as much in one search of a hundred.
PENALTY = 15.0
# A rival fits as well unless the formula leads it by this χ²: a likelihood ratio of 7.
DECISIVE = 4.0
# The linearisation's relative error in a squared scatter, over `noise_to_signal`.
_CURVATURE = 4.0
# The variance of friction's ripple over a swing, relative to that of the leak.
_RIPPLE = 0.1
# Where a gradient vanishes, or nears those of the earlier laws, its own noise
# dominates. These ridges, relative to its median square, guard against each.
_VANISHING, _PARALLEL = 0.02, 0.3
# In robust standard deviations: where a sample's weight is halved, and where its
# distance is clipped.
_OUTLIER, _CLIP = 5.0, 4.0


class Function(NamedTuple):
    """A function at each sample, with its gradient in units of the noise.

    Attributes:
        gradient: The whole gradient.
        tangent: Its part within the level sets of the laws so far.
        curvature: The squared change of `tangent` under noise; zero if that is light.
    """

    values: Row
    gradient: Float[np.ndarray, "state samples"]
    tangent: Float[np.ndarray, "state samples"]
    curvature: Row | float


def evaluate(
    terms: Terms, coefficients: Float[np.ndarray, " terms"], sample: SearchData
) -> Function:
    """The function `terms @ coefficients`."""

    def within(v: Float[np.ndarray, "state samples"]) -> np.ndarray:
        across = np.einsum("fds,ds->fs", sample.normals, v)
        return v - np.einsum("fds,fs->ds", sample.normals, across)

    gradient, curvature = (
        sum_gradient(terms, coefficients, sample.x) * sample.noise,
        0.0,
    )
    if sample.noisy and terms.polynomial().all() and terms.degrees().max() > 1:
        perturbed = sum_gradient(terms, coefficients, sample.perturbed) * sample.noise
        curvature = np.sum(within(perturbed - gradient) ** 2, axis=0)
    values = term_values(terms, sample.x) @ coefficients
    return Function(values, gradient, within(gradient), curvature)


class Residuals(NamedTuple):
    """The departures of a function from its runs' levels.

    Attributes:
        distance: `d`, with gross outliers pulled in, and scaled so that noise alone
            gives a mean square of one.
        scatter: Its weighted root mean square.
        precision: The weight that makes samples comparable: about `1 / ‖σ ∇h‖²`.
        robust: One for an ordinary sample, and near zero for an outlier.
        level: The function's value on each run.
        noise: The mean square of `d` that noise alone gave before that scaling.
    """

    distance: Row
    scatter: float
    precision: Row
    robust: Row
    level: Float[np.ndarray, " runs"]
    noise: float

    def rescored(self, deviation: Row, sample: SearchData) -> "Residuals":
        """With other departures from the levels, such as held-out ones."""
        distance = deviation * np.sqrt(self.precision / self.noise)
        limit = _CLIP * max(1.0, robust_scale(distance))
        distance = np.clip(distance, -limit, limit)
        square = sample.weight @ distance**2 / sample.weight.sum()
        return self._replace(distance=distance, scatter=float(np.sqrt(square)))


def residuals(h: Function, sample: SearchData) -> Residuals:
    """The residuals of `h`, about robust levels."""
    variance = np.einsum("ds,ds->s", h.tangent, h.tangent)
    floor = _VANISHING * median(variance) + TINY
    if len(sample.normals):
        whole = np.einsum("ds,ds->s", h.gradient, h.gradient) + TINY
        floor = floor + _PARALLEL * median(variance / whole) * whole
    precision, robust = 1 / (variance + floor + h.curvature), np.ones_like(variance)
    for _ in range(2):
        square = sample.deviations(h.values, precision * robust)[0] ** 2 * precision
        size = (_OUTLIER * robust_scale(np.sqrt(square))) ** 2 + EXACT**4
        robust = 1 / (1 + np.minimum(square / size, 1 / EXACT**4) ** 2)
    deviation, kept = sample.deviations(h.values, precision * robust)
    # With the Hessian H, noise adds ‖H‖² to the squared gradient at a sample, and only
    # half that to the variance of h. A function flat where runs rest would gain.
    weight = sample.weight * precision * kept / sample.weight.sum()
    noise = max(weight @ (variance - h.curvature / 2), weight @ variance / _CLIP) + TINY
    level = sample.means(h.values, precision * robust)
    unscored = Residuals(deviation, np.inf, precision, robust, level, float(noise))
    return unscored.rescored(deviation, sample)


class Pattern(NamedTuple):
    """The part of the distances that is not white noise.

    Attributes:
        square: Its mean square, in units of the noise.
        error: The standard error of that.
        white: Whether no test finds such a part.
        effective_size: The effective sample size, given the autocorrelation.
        selection_size: The same for choosing terms. It is lower, so that none is kept
            for fitting the linearisation's error, or the ripple in a leak.
    """

    square: float
    error: float
    white: bool
    effective_size: float
    selection_size: float

    @property
    def bound(self) -> float:
        """An upper bound on its root mean square, two standard errors up."""
        return float(np.sqrt(self.square + 2 * self.error))


def pattern(fit: Residuals, sample: SearchData) -> Pattern:
    """The test of whether the residuals are white.

    White noise, whatever its size, is uncorrelated between neighbours, within a stretch
    of a run, and across the runs at one stretch. Nor is it larger as a run opens.
    """
    d = fit.distance - sample.means(fit.distance, sample.weight)[sample.run]
    same = sample.run[1:] == sample.run[:-1]
    weight = sample.weight[1:] * same
    products = weight * d[1:] * d[:-1]
    total = weight @ (d[1:] ** 2 + d[:-1] ** 2) / 2 + TINY
    # Fitting each run's level makes its samples anticorrelated.
    bias = min((1 + sample.drifting) * sample.n_runs / max(same.sum(), 1), 1)
    correlation = float(np.clip(products.sum() / total + bias, 0, 1))
    error = float(np.linalg.norm(weight) / (weight.sum() + TINY))
    stretch, opening = sample.stretch, d[sample.phase == 0]
    negligible = _NEGLIGIBLE**2 + sample.noise_to_signal + sample.correlation
    p_values = (
        scipy.special.ndtr(-(correlation - negligible) / (error + TINY)),
        _p_value_of_means(
            d, sample.run * (stretch.max() + 1) + stretch, sample.n_runs, negligible
        ),
        _p_value_of_means(d, stretch, 0, negligible),
        scipy.special.chdtrc(
            max(len(opening), 1),
            opening @ opening / (AT_NOISE * max(fit.scatter, 1) ** 2),
        ),
    )
    white = min(p_values) > SIGNIFICANCE and fit.scatter < AT_NOISE
    square = fit.scatter**2
    # As for an autoregression of order one, but a run is worth a few samples at least.
    count = (1 - correlation) / (1 + correlation) / (error**2 + TINY)
    count = min(max(count, (stretch.max() + 1) * sample.n_runs / 2), len(d))
    tolerance = _CURVATURE * sample.noise_to_signal + np.log1p(
        _RIPPLE * sample.leak / (square + TINY)
    )
    return Pattern(
        square=max(square * correlation, square - AT_NOISE**2),
        error=square * error,
        white=bool(white or fit.scatter < EXACT),
        effective_size=float(count),
        selection_size=float(1 / (1 / count + tolerance / PENALTY)),
    )


def _p_value_of_means(d: Row, group: Index, fitted: int, negligible: float) -> float:
    """The probability that independent errors give the groups such large means.

    Each `(Σ d)² / Σ d²` has mean one, and tails no heavier than χ² (Efron, 1969).
    """
    squares = np.bincount(group, d**2)
    ratios = np.bincount(group, d)[squares > 0] ** 2 / squares[squares > 0]
    excess = ratios.sum() - negligible * len(d) / 4
    return float(scipy.special.chdtrc(max(len(ratios) - fitted, 1), max(excess, 0)))
