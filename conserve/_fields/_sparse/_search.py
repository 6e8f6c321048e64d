"""Fitting a sparse field: regression, then shooting, with richer terms as needed."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..._estimate import Problem, Solution, estimate, select, smooth, unfitted
from ..._estimate._likelihood import INSTRUMENT
from ..._estimate._selection import DECISIVE
from .._kind import Candidate, Context
from ._field import SparseField
from ._library import MOST_COEFFICIENTS, Library, Tier, library
from ._regression import regress

Support = Bool[np.ndarray, " candidates"]

# A linear field is worth a trial if it misses no more than this share of any rate.
_CURVATURE = 0.2
# At an effort of one, terms for hidden states are chosen on so many samples.
_HIDDEN_SAMPLES = 3000


class _Fit(NamedTuple):
    estimate: Solution
    support: Support


def search(problem: Problem, context: Context) -> Iterator[Candidate]:
    """The best formulas; then, unless only noise remains, simpler and richer fields."""
    candidates = library(context.thin(problem, 0), context)
    tiers = candidates.tiers
    problem = context.thin(
        problem, min(int(np.sum(tiers <= Tier.USUAL)), MOST_COEFFICIENTS)
    )

    def offer(fit: _Fit, tier: Tier) -> Candidate:
        return Candidate(
            fit.estimate, functools.partial(_refit, candidates, fit, tier, context)
        )

    # Noise on a run that is too fast for its samples can defeat any search.
    slow = _slow_runs(problem, context)
    if slow and (fit := _formulas(candidates, slow)).estimate.exact:
        yield offer(fit, Tier.FORMULA)
    fit = _formulas(candidates, problem)
    yield offer(fit, Tier.FORMULA)
    if fit.estimate.exact:
        return
    if np.any(tiers[fit.support] > Tier.LINEAR):
        yield offer(_linear(candidates, problem), Tier.LINEAR)
    richer = _grow(candidates, fit, Tier.FLEXIBLE, problem)
    if np.any(tiers[richer.support] == Tier.FLEXIBLE):
        yield offer(richer, Tier.FLEXIBLE)


def with_hidden_states(problem: Problem, context: Context) -> Iterator[Candidate]:
    """A linear state space; then, unless its residuals are white, terms on top of it.

    No regression can start it, as the states are unknown. But given the columns, the
    canonical form is linear in its coefficients, so the estimator needs no start.
    """
    problem = problem.take(problem.thinned(int(context.effort * _HIDDEN_SAMPLES)))

    def offer(fit: _Fit, noise: float = 0.0) -> Candidate:
        def refit(whole: Problem) -> Solution:
            whole = _noisier(context.thin(whole, fit.support.sum()), noise)
            start = smooth(fit.estimate.field, whole)
            return estimate(start.field, whole, start.states, start.tolerances)

        return Candidate(fit.estimate, refit)

    candidates = library(problem, context)
    linear = candidates.tiers == Tier.LINEAR
    field = candidates.field.keeping(0.0 * linear, linear)
    # The likelihood favours the next sample. Where the model is rough, stating its
    # error as noise fits it to the free run instead.
    for noise in (0.0, INSTRUMENT):
        with contextlib.suppress(np.linalg.LinAlgError):
            posed = _noisier(problem, noise)
            solution = estimate(field, posed)
            yield offer(_Fit(solution, linear), noise)
            terms = library(posed._replace(guess=solution.states), context)
            fit = _Fit(solution, terms.tiers == Tier.LINEAR)
            # The linear terms stay, since the form is not sparse in them.
            terms.penalties[fit.support] = 0
            if not solution.exact or noise:
                richer = _grow(terms, fit, Tier.USUAL, posed)
                if richer.estimate is not solution:
                    yield offer(fit := richer, noise)
            if fit.estimate.exact:
                return


def _noisier(problem: Problem, noise: float) -> Problem:
    variance = np.maximum(problem.variance, noise**2)
    return problem._replace(variance=variance, stated=problem.stated or noise > 0)


def _formulas(candidates: Library, problem: Problem) -> _Fit:
    """The best short equations. Each term that is not linear must be decisive."""
    usual = _start(candidates, Tier.USUAL, problem)
    fit = _grow(candidates, usual, Tier.USUAL, problem)
    curved = lambda fit: np.sum(candidates.tiers[fit.support] > Tier.LINEAR)
    if curved(fit) or not fit.estimate.exact:
        fit = _grow(candidates, fit, Tier.FORMULA, problem)
    if curved(fit) and _is_nearly_linear(fit.estimate, problem):
        linear = _linear(candidates, problem)
        if linear.estimate.deviance < fit.estimate.deviance + DECISIVE * curved(fit):
            return linear
    return fit


def _linear(candidates: Library, problem: Problem) -> _Fit:
    start = _start(candidates, Tier.LINEAR, problem)
    return _grow(candidates, start, Tier.LINEAR, problem)


def _is_nearly_linear(solution: Solution, problem: Problem) -> bool:
    """Whether a linear field has nearly the same rates at the estimated states."""
    w = np.hstack([solution.states, problem.samples.us])
    rates, design = np.asarray(solution.field(w)), np.c_[np.ones(len(w)), w]
    if not np.isfinite(rates).all():
        return False
    left = rates - design @ np.linalg.lstsq(design, rates)[0]
    return bool(np.all(left.std(axis=0) <= _CURVATURE * rates.std(axis=0)))


def _slow_runs(problem: Problem, context: Context) -> Problem | None:
    """The runs that their samples resolve, if those are most but not all."""
    if context.coordinates.reduced:
        return None  # The weaker components show only in fast transients.
    resolved = problem.resolved()
    return problem.take(resolved) if 1 / 2 <= resolved.mean() < 1 else None


def _start(candidates: Library, tier: Tier, problem: Problem) -> _Fit:
    """The estimate from a regression on the terms up to `tier`."""
    allowed = candidates.tiers <= tier
    field = candidates.field.keeping(np.zeros(len(allowed)), allowed)
    values, chosen = regress(field, candidates.penalties[allowed], problem)
    field, support = field.keeping(values, chosen), allowed.copy()
    support[allowed] = chosen
    if chosen.sum() <= MOST_COEFFICIENTS:
        with contextlib.suppress(np.linalg.LinAlgError):
            return _Fit(estimate(field, problem), support)
    return _Fit(unfitted(field, problem), support)


def _grow(candidates: Library, fit: _Fit, tier: Tier, problem: Problem) -> _Fit:
    """Choose anew among the terms in use, and as many of those up to `tier` as fit."""
    tiers, allowed = candidates.tiers, fit.support.copy()
    if (not np.any(tiers == tier) and tier > Tier.USUAL) or not np.isfinite(
        fit.estimate.deviance
    ):
        return fit
    # With the steps, no formula's terms are needed beyond those in use.
    wanted = (tiers <= tier) & ((tiers != Tier.FORMULA) | (tier < Tier.FLEXIBLE))
    for price in np.unique(candidates.penalties[wanted]):
        more = allowed | wanted & (candidates.penalties == price)
        allowed = more if more.sum() <= MOST_COEFFICIENTS else allowed
    if not allowed.any():
        return fit
    field = candidates.field.keeping(np.zeros(len(tiers)), allowed)
    penalties = candidates.penalties[allowed]
    best, chosen = select(
        field.keeping, fit.estimate, fit.support[allowed], penalties, problem
    )
    allowed[allowed] = chosen
    return _Fit(best, allowed)


def _refit(
    candidates: Library, fit: _Fit, tier: Tier, context: Context, problem: Problem
) -> Solution:
    if not np.isfinite(fit.estimate.deviance):
        return _start(
            candidates, min(tier, Tier.USUAL), context.thin(problem, 0)
        ).estimate
    problem = context.thin(problem, fit.support.sum())
    if len(problem.guess) <= len(fit.estimate.states):
        return fit.estimate
    start = fit.estimate.tolerances._replace(
        window=min(fit.estimate.tolerances.window, 1.0), rejected=False
    )
    result = estimate(fit.estimate.field, problem, tolerances=start)
    lost = fit.estimate.exact and not result.exact
    if lost and (slow := _slow_runs(problem, context)):
        # Runs that the estimator has lost would only bias the coefficients.
        rest = estimate(fit.estimate.field, slow, tolerances=start)
        if rest.exact:
            return rest._replace(exact=False)
    # A term that chance favoured may not bear more data.
    penalties, field = candidates.penalties[fit.support], result.field
    if np.any(field.parameters**2 < penalties * np.diag(result.covariance)):
        assert isinstance(field, SparseField)
        everything = np.ones(len(penalties), bool)
        result, _ = select(field.keeping, result, everything, penalties, problem)
    return result
