"""A law's final coefficients: their scale, their errors, and their digits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._data._observations import RESOLUTION
from .._terms import Terms, term_values
from .._terms._formula import INDISTINGUISHABLE, supported, term_units
from ._candidate import Candidate
from ._pencil import Vector
from ._residuals import evaluate, residuals
from ._rounding import given, small_ratios, whole_numbers
from ._sample import TINY, SearchData
from ._tuning import constants, linearise, moved

Covariance = Float[np.ndarray, "_size _size"]

# The main term of a formula is among those within this factor of the largest.
_MAIN = 10.0
# In a linear law in whole numbers, the largest factor of the best known column.
_MULTIPLES = 3
# They are believed if chance would put the coefficients that near to some this seldom.
_COINCIDENCE = 0.1
# The score's Jacobian is taken as singular beyond this condition number.
_CONDITION = 1e12
# The least number of clusters in the sandwich covariance of correlated residuals. They
# are runs, or else blocks of time.
_BLOCKS = 10


class Estimate(NamedTuple):
    """The function `terms @ coefficients`, as it is reported.

    Attributes:
        covariance: That of the coefficients, given the rounded and the inner constants.
        errors: Their standard errors, if no small ratio is taken as exact.
        fitted: How many constants are not round numbers.
    """

    terms: Terms
    coefficients: Vector
    covariance: Covariance
    errors: Vector
    fitted: int


def estimate(
    law: Candidate, sample: SearchData, scale: Vector, *, refine: bool
) -> Estimate:
    """The coefficients of `law`, for columns that were divided by `scale`.

    Unless `refine`, they are only scaled: a function that is no law has no true value.
    """
    terms, inner, (main, value) = law.terms, law.inner, _main_term(law, sample)
    units = _units(terms, scale, main)
    v = law.coefficients * value / (law.coefficients * units)[main]
    if not refine:
        return Estimate(terms, v, np.zeros((len(v), len(v))), 0 * v, len(v))
    mean, covariance = _solve(law, v, main, sample)
    own = slice(len(v))
    errors = np.sqrt(np.diag(covariance))[own]
    if not law.short:
        return Estimate(terms, v, covariance[own, own], errors, len(v))
    if inner:
        # A formula shows these to their digits, and computes exactly what it shows.
        values, steps = constants(inner)
        means, covariances = mean[None], covariance[None]
        for k, j in enumerate(range(len(v), len(mean))):
            error = steps[k] * np.sqrt(max(covariances[0, j, j], 0))
            # The linearisation holds within a step. A constant that it would move by
            # more is not determined, as where no term uses it.
            better = values[k] + steps[k] * means[0, j]
            shown = float(
                supported(better, error) if abs(means[0, j]) < 1 else values[k]
            )
            change = np.array([(shown - values[k]) / steps[k]])
            means, covariances = given(means, covariances, np.array([j]), change)
            values[k] = shown
        rounded = moved(terms, inner, values)[0]
        if np.isfinite(term_values(rounded, sample.x)).all():
            terms, v = rounded, means[0, own]
        law, units = law._replace(terms=terms, inner=()), _units(terms, scale, main)
        mean, covariance = _solve(law, v * value / (v * units)[main], main, sample)

    shown, spread = mean * units, covariance * units * units[:, None]
    if not np.isfinite(spread).all():
        # The columns' units differ so much that no ratio can be small.
        return Estimate(terms, mean, covariance, errors, len(mean))
    if law.degree == 1 and (whole := _whole(law, shown, spread, units)) is not None:
        errors = errors * abs(whole[main] / shown[main])
        return Estimate(terms, whole / units, 0 * covariance, errors, 0)
    # An error that all the runs have in common does not show in the covariance.
    least = 0.0 if law.pattern.white else RESOLUTION / _BLOCKS
    before = shown
    shown, spread, exact = small_ratios(shown, spread, law.degree == 1, least)
    covariance = spread / units / units[:, None]
    # A ratio may be a coincidence, so rounding to it adds to the errors.
    errors = np.hypot(errors, (shown - before) / units)
    fitted = int(np.sum(~exact)) + len(constants(inner)[0])
    return Estimate(terms, shown / units, covariance, errors, fitted)


def _units(terms: Terms, scale: Vector, main: int) -> Vector:
    """What turns each coefficient into the user's units, up to a common power of ten.

    That is one, unless the law's variance would then leave the range of float64.
    """
    units = term_units(terms, scale)
    exponent = np.round(np.log10(np.abs(units[main])))
    extreme = abs(exponent) > -np.log10(TINY) / 4
    return units / 10**exponent if extreme else units


def _main_term(law: Candidate, sample: SearchData) -> tuple[int, float]:
    """The term that fixes the scale, and its coefficient in the formula.

    It is a large polynomial term: if possible a square, and that of a column which is
    in no other term. Unless the law is a quadratic, that gets 1/2, as a kinetic energy.
    """
    terms, polynomial = law.terms, law.terms.polynomial()
    sizes = np.abs(law.coefficients) * term_values(terms, sample.x).std(axis=0)
    sizes *= polynomial | ~polynomial.any()
    support = terms.support()
    square = polynomial & (terms.degrees() == 2) & (support.sum(axis=1) == 1)
    alone = square & ~(support & (support.sum(axis=0) > 1)).any(axis=1)
    main = int(np.lexsort((~alone, ~square, sizes < sizes.max() / _MAIN))[0])
    return main, 1 / 2 if square[main] and law.degree > 2 else 1.0


def _solve(
    law: Candidate, v: Vector, main: int, sample: SearchData
) -> tuple[Vector, Covariance]:
    """The coefficients and then the inner constants' changes, with their covariance.

    They zero the score `Σ w δφ δh`, with `w` and `δφ` taken at the sample's foot on its
    level set. The noise along the normal then enters only `δh`, and biases nothing. The
    covariance is the sandwich `A⁻¹ B A⁻ᵀ`, where `A` is the score's Jacobian and `B`
    its variance (Huber, 1967).
    """
    enlarged, derivatives = linearise(law.terms, law.inner)
    change = np.hstack([np.eye(len(enlarged), len(v)), (derivatives @ v).T])
    function = evaluate(law.terms, v, sample)
    left = residuals(function, sample)
    weight = left.precision * left.robust
    instruments = values = term_values(enlarged, sample.x) @ change
    white = law.short and law.pattern.white
    if white:
        deviation = sample.deviations(function.values, weight)[0]
        step = function.tangent * sample.noise * deviation * weight
        feet = sample._replace(x=sample.x - step.T)
        at_feet = term_values(enlarged, feet.x) @ change
        precision = residuals(evaluate(law.terms, v, feet), feet).precision
        if np.isfinite(at_feet).all() and np.isfinite(precision).all():
            weight, instruments = precision * left.robust, at_feet
    values, kept = sample.deviations(values, weight)
    instruments = sample.deviations(instruments, weight)[0] * weight[:, None]

    mean = np.append(v, np.zeros(len(derivatives)))
    free = np.flatnonzero(np.arange(len(mean)) != main)
    size = np.sqrt(np.abs(np.einsum("st,st->t", instruments, values)) + TINY)[free]
    instruments = instruments[:, free] / size
    jacobian = instruments.T @ values[:, free] / size
    inverse = np.linalg.pinv(jacobian, 1 / _CONDITION) / size[:, None]
    if white and law.objective != "contrast":
        mean[free] -= inverse @ (instruments.T @ (values @ mean))
    scores = instruments * (values @ mean / np.sqrt(np.maximum(kept, 1 / 2)))[:, None]
    if not law.pattern.white:
        edges = np.arange(_BLOCKS) * len(scores) // _BLOCKS
        edges = sample.starts if sample.n_runs >= _BLOCKS else np.unique(edges)
        scores = np.add.reduceat(scores, edges)
    spare = max(len(scores) - len(free) * law.short, 1)
    influence, covariance = inverse @ scores.T, np.zeros((len(mean), len(mean)))
    covariance[np.ix_(free, free)] = influence @ influence.T * len(scores) / spare
    # Smoothing hides noise, and adds no data.
    return mean, covariance / sample.smoothing**2


def _whole(
    law: Candidate, values: Vector, covariance: Covariance, units: Vector
) -> Vector | None:
    """The small whole numbers that are proportional to `values`, if there are any."""
    chosen = law.coefficients * units
    if len(chosen) > 1 and np.allclose(chosen, np.round(chosen), rtol=1e-12, atol=0):
        return np.round(chosen)  # As part of a basis.
    known = np.argmin(np.diag(covariance) / values**2)
    factors = np.arange(1, _MULTIPLES + 1) / abs(values[known])
    wholes, agree, _ = whole_numbers(
        factors[:, None] * values, factors[:, None, None] ** 2 * covariance
    )
    errors = np.delete(np.sqrt(np.diag(covariance)), known)
    for factor, whole in zip(factors[agree], wholes[agree], strict=True):
        p_value = np.prod(np.minimum(2 * INDISTINGUISHABLE * factor * errors, 1))
        if whole.all() and (
            p_value < _COINCIDENCE or np.abs(whole).max() <= 2 < len(whole)
        ):
            return whole
    return None
