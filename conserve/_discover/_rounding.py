"""Rounding coefficients, where the data cannot tell the difference.

Each is rounded in turn, and the others then move to their Gaussian mean given it. With
the best known first, this is Babai's (1986) rounding to a lattice.
"""

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

from .._terms._formula import INDISTINGUISHABLE, nearest_simple
from ._residuals import PENALTY
from ._sample import TINY

Means = Float[np.ndarray, "batch size"]
Covariances = Float[np.ndarray, "batch size size"]

# With no noise, rounding error leaves a relative error of about this.
_LEAST_ERROR = 1e-7
# A ratio is rounded by no more than this share, however large its error.
_FURTHEST = 0.03
# A whole number has at most this size.
_LARGEST = 12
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


def whole_numbers(
    means: Means, covariances: Covariances, vaguest: float = 0.3
) -> tuple[Means, Bool[np.ndarray, " batch"]]:
    """Small whole numbers near each vector, and whether the data agree with them.

    An entry whose standard error exceeds `vaguest` can only be zero.
    """
    each, size = np.arange(len(means)), means.shape[1]
    covariances = covariances + _LEAST_ERROR**2 * np.eye(size)
    done, agree = np.zeros(means.shape, bool), np.ones(len(means), bool)
    square = np.zeros(len(means))
    for _ in range(size):
        errors = _errors(means, covariances)
        j = np.argmin(np.where(done, np.inf, errors), axis=1)
        mean, error = means[each, j], errors[each, j]
        vague = error > vaguest
        target = np.where(vague, 0.0, np.round(mean))
        square += ((target - mean) / error) ** 2
        agree &= (np.abs(target) <= _LARGEST) & (
            ~vague | (np.abs(mean) < INDISTINGUISHABLE * error)
        )
        means, covariances = given(means, covariances, j, target)
        done[each, j] = True
    chance = scipy.special.chdtrc(max(size - 1, 1), square)
    return means, agree & (chance > _SIGNIFICANCE)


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
        limit = np.minimum(INDISTINGUISHABLE * errors, _FURTHEST * np.abs(values))
        ratio = np.where(rounded, np.inf, np.abs(targets - values) / (limit + TINY))
        j = np.argmin(ratio, keepdims=True)
        if not ratio[j[0]] <= 1:
            break
        means, covariances = given(means, covariances, j, targets[j])
        rounded[j] = True
    return means[0], covariances[0], rounded
