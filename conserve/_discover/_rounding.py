"""Rounding coefficients, where the data cannot tell the difference.

Each is rounded in turn, and the others then move to their Gaussian mean given it. With
the best known first, this is Babai's (1986) rounding to a lattice.
"""

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

from .._terms._formula import INDISTINGUISHABLE, nearest_simple
from ._residuals import DECISIVE, PENALTY
from ._sample import TINY

Means = Float[np.ndarray, "batch size"]
Covariances = Float[np.ndarray, "batch size size"]

# With no noise, rounding error leaves a relative error of about this.
_LEAST_ERROR = 1e-7
# The largest relative change that rounding may make, however large the error.
_MAX_CHANGE = 0.03
# A whole number has at most this size.
_LARGEST = 12
# The `prior_cost` of an entry that is not zero, for each factor of e in its size, and
# for a minus sign. Chance gains the first in at most one case of 200.
_NONZERO, _LARGER, _NEGATIVE = 7.0, 6.0, 4.0
_BEAMS = 16
# The level of the test that all of a vector's entries are whole.
_SIGNIFICANCE = 1e-3


def given(
    means: Means,
    covariances: Covariances,
    entry: Int[np.ndarray, " batch"],
    value: Float[np.ndarray, " batch"],
) -> tuple[Means, Covariances]:
    """Each Gaussian, given that one `entry` has that `value`."""
    each = np.arange(len(means))
    column = covariances[each, entry]
    gain = column / (column[each, entry, None] + TINY)
    means = means + gain * (value - means[each, entry])[:, None]
    covariances = covariances - gain[:, :, None] * column[:, None, :]
    means[each, entry], covariances[each, entry], covariances[each, :, entry] = (
        value,
        0,
        0,
    )
    return means, covariances


def _errors(means: Means, covariances: Covariances) -> Means:
    variances = np.maximum(np.diagonal(covariances, 0, 1, 2), 0)
    return np.sqrt(variances) + _LEAST_ERROR * np.abs(means) + TINY


def prior_cost(whole: np.ndarray) -> np.ndarray:
    """-2 log of the prior odds of each whole number against zero."""
    return (
        _NONZERO * (whole != 0)
        + _LARGER * np.log(np.maximum(abs(whole), 1))
        + (_NEGATIVE * (whole < 0))
    )


def whole_numbers(
    means: Means, covariances: Covariances
) -> tuple[Means, Bool[np.ndarray, " batch"], Bool[np.ndarray, " batch"]]:
    """The likeliest small whole numbers for each vector, and whether the data agree.

    The last result says whether other numbers are about as likely. It is a beam search
    for the least χ² plus `prior_cost`. All the beams round the entries in one order,
    and so share their covariance.
    """
    (count, size), each = means.shape, np.arange(len(means))
    covariances = covariances + _LEAST_ERROR**2 * np.eye(size)
    beams, done = means[:, None], np.zeros(means.shape, bool)
    square, prior = np.zeros((2, count, 1))
    for _ in range(size):
        variances = np.maximum(np.diagonal(covariances, 0, 1, 2), _LEAST_ERROR**2)
        j = np.argmin(np.where(done, np.inf, variances), axis=1)
        mean, variance = beams[each, :, j, None], variances[each, j, None, None]
        # The two neighbours, and the two likeliest values if they are not among those.
        low = np.floor(mean)
        targets = np.concatenate([low, low + 1, 0 * low, 0 * low + 1], axis=-1)
        ruled_out = np.abs(targets) > _LARGEST
        ruled_out[..., 2:] |= (targets[..., 2:] == low) | (targets[..., 2:] == low + 1)
        squares = square[..., None] + (targets - mean) ** 2 / variance
        squares = np.where(ruled_out, np.inf, squares).reshape(count, -1)
        priors = (prior[..., None] + prior_cost(targets)).reshape(count, -1)
        best = each[:, None], np.argsort(squares + priors, axis=1)[:, :_BEAMS]
        square, prior, value = (
            squares[best],
            priors[best],
            targets.reshape(count, -1)[best],
        )
        beams = beams[each[:, None], best[1] // targets.shape[-1]]
        gain = covariances[each, j] / variance[:, 0]
        beams += (value - beams[each, :, j])[..., None] * gain[:, None]
        beams[each, :, j], done[each, j] = value, True
        covariances = given(means, covariances, j, value[:, 0])[1]
    p_value = scipy.special.chdtrc(max(size - 1, 1), square[:, 0])
    costs = square + prior
    return beams[:, 0], p_value > _SIGNIFICANCE, costs[:, 1] < costs[:, 0] + DECISIVE


def drop_zeros(means: Means, covariances: Covariances) -> Means:
    """Each vector, with zero for its insignificant entries, the least first."""
    means, covariances = means.copy(), covariances.copy()
    means[np.abs(means) < _LEAST_ERROR**2 * np.abs(means).max(1, keepdims=True)] = 0
    while True:
        scores = np.where(
            means == 0, np.inf, (means / _errors(means, covariances)) ** 2
        )
        if not (active := scores.min(axis=1) < PENALTY).any():
            return means
        j = np.argmin(scores[active], axis=1)
        zero = means[active] == 0
        after, covariances[active] = given(
            means[active], covariances[active], j, 0.0 * j
        )
        means[active] = np.where(zero, 0, after)


def small_ratios(
    mean: Float[np.ndarray, " size"],
    covariance: Float[np.ndarray, "size size"],
    decades: bool,
    least: float = 0.0,
) -> tuple[
    Float[np.ndarray, " size"],
    Float[np.ndarray, "size size"],
    Bool[np.ndarray, " size"],
]:
    """The Gaussian given those entries that are small ratios, and which they are.

    Columns that share a unit tend to enter a law in such ratios. With `decades`, powers
    of ten count too, by which units differ. No relative error is below `least`.
    """
    means, covariances = mean[None], covariance[None]
    rounded = np.zeros(len(mean), bool)
    while not rounded.all():
        values, errors = means[0], _errors(means, covariances)[0]
        errors = np.maximum(errors, least * np.abs(values))
        targets = nearest_simple(values)
        if decades:
            decade = np.sign(values) * 10 ** np.round(np.log10(np.abs(values) + TINY))
            nearer = np.abs(decade - values) < np.abs(targets - values)
            targets = np.where(nearer, decade, targets)
        limit = np.minimum(INDISTINGUISHABLE * errors, _MAX_CHANGE * np.abs(values))
        ratio = np.where(rounded, np.inf, np.abs(targets - values) / (limit + TINY))
        j = np.argmin(ratio, keepdims=True)
        if not ratio[j[0]] <= 1:
            break
        means, covariances = given(means, covariances, j, targets[j])
        rounded[j] = True
    return means[0], covariances[0], rounded
