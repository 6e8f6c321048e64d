"""Holding parts of the sample out of a candidate's fit."""

import numpy as np

from .._terms import term_values
from ._candidate import Candidate
from ._pencil import pencil
from ._residuals import Residuals
from ._sample import MIN_RUNS, TINY, Index, SearchData

FOLDS = 5


def folds(sample: SearchData, levels: np.ndarray) -> Index:
    """The part of the data that each sample is held out with.

    Fold zero is the runs of the highest and lowest `levels`, which lie beyond all the
    others. If the runs are too few, the folds are blocks of time.
    """
    if sample.n_runs < MIN_RUNS:
        position = np.arange(len(sample.run)) - sample.starts[sample.run]
        return FOLDS * position // np.bincount(sample.run)[sample.run]
    rank = np.argsort(np.argsort(levels))
    outer = np.minimum(rank, sample.n_runs - 1 - rank) < sample.n_runs / FOLDS / 2
    return np.where(outer, 0, 1 + rank % (FOLDS - 1))[sample.run]


def cross_validate(candidate: Candidate, sample: SearchData) -> Residuals:
    """The residuals with each fold held out in turn."""
    fitted, terms, v = candidate.residuals, candidate.terms, candidate.coefficients
    fold = folds(sample, fitted.level)
    forms = pencil(terms, sample, candidate.weight, candidate.objective, fold)
    assert forms is not None
    total, values = forms.total(), term_values(terms, sample.x)
    weight, deviation = fitted.precision * fitted.robust, np.zeros(len(fold))
    for k in np.unique(fold).tolist():
        u = forms.total(k).best(v, 0.0 if candidate.short else 1 - sample.resolution)
        u *= np.sqrt(abs(v @ total.tangent @ v) / (abs(u @ total.tangent @ u) + TINY))
        # A block of time takes its level from the rest of its run.
        rest = (fold != k) | (sample.n_runs >= MIN_RUNS)
        change = sample.deviations(values @ u, weight * (rest + TINY**0.5))[0]
        deviation[fold == k] = change[fold == k]
    return fitted.rescored(deviation, sample)
