"""Whether the data single out a law's formula, or other terms might do as well."""

from collections.abc import Sequence

import numpy as np

from .._terms import is_series, term_values
from ._candidate import Candidate, likelihood_gain, penalised_gain
from ._pencil import pencil
from ._residuals import DECISIVE, EXACT, PENALTY
from ._sample import TINY, SearchData
from ._subsets import scatters_without
from ._tuning import linearise, with_constants


def is_identified(
    formula: Candidate, others: Sequence[Candidate], sample: SearchData
) -> bool:
    """Whether `formula` may be printed. It and the `others` were fitted to `sample`.

    The terms of a series that imitates another function matter less and less. So the
    weakest term must be clearly significant, if the residuals are white. If not, χ²
    has no known scale, and dropping it must triple the scatter.
    """
    if _is_series(formula):
        return False
    ratio = _weakest_term(formula, sample)
    if not formula.pattern.white:
        return bool(ratio > 3**2 and (sample.drifting or not formula.inner))
    if (
        formula.degree > 2
        and formula.pattern.effective_size * np.log(ratio) <= 3 * PENALTY
    ):
        return False
    return not any(
        _margin(formula, c, sample) < DECISIVE and are_rivals(formula, c, sample)
        for c in others
    )


def same_law(a: Candidate, b: Candidate, sine: float = 0.2) -> bool:
    """Whether the two gradients are parallel, to within this `sine`."""
    p, q = a.function.gradient, b.function.gradient
    weight = a.residuals.precision * a.residuals.robust
    inner = lambda u, v: weight @ np.einsum("ds,ds->s", u, v)
    return bool(inner(p, q) ** 2 > (1 - sine**2) * inner(p, p) * inner(q, q))


def are_rivals(a: Candidate, b: Candidate, sample: SearchData) -> bool:
    """Whether `b` is a formula for the same law as `a`, of which `a` is no case."""
    if a is b or not same_law(a, b):
        return False
    weight = a.residuals.precision * a.residuals.robust
    values = term_values(linearise(b.terms, b.inner)[0], sample.x)
    both = np.column_stack([values, a.function.values])
    both = (both - weight @ both / weight.sum()) * np.sqrt(weight)[:, None]
    span = both[:, :-1] / (np.linalg.norm(both[:, :-1], axis=0) + TINY)
    left = both[:, -1] - span @ np.linalg.lstsq(span, both[:, -1])[0]
    # As a χ², which is far below one if `b` spans `a`.
    return bool(left @ left / max(a.residuals.scatter, EXACT) ** 2 > 1 / 10)


def _margin(a: Candidate, b: Candidate, sample: SearchData) -> float:
    """The `penalised_gain` of `a`, but only by its fit if `b` has no more constants.

    A polynomial is preferred to an unusual term, but that is no evidence for it. That
    the terms of `b` must cancel is: `x⁴` is also `24 cos x + 12 x²`, by a coincidence.
    """
    constants = lambda c: len(c.terms) + sum(len(i.constants) for i in c.inner)
    tuned = _cancellation(b, sample) > 2 * _cancellation(a, sample)
    alike = constants(b) <= constants(a) and not tuned
    return (likelihood_gain if alike else penalised_gain)(a, b, sample)


def _cancellation(formula: Candidate, sample: SearchData) -> float:
    """How many times more the terms of a formula vary than their sum does."""
    parts = term_values(formula.terms, sample.x) * formula.coefficients
    return float(parts.std(axis=0).sum() / (parts.sum(axis=1).std() + TINY))


def _weakest_term(formula: Candidate, sample: SearchData) -> float:
    """The least factor by which dropping a term raises the squared scatter.

    The inner constants may make up for the loss.
    """
    enlarged, derivatives = linearise(formula.terms, formula.inner)
    forms = pencil(enlarged, sample, formula.weight)
    if forms is None or len(formula.terms) == 1:
        return np.inf
    squares, vectors = with_constants(
        forms, derivatives, formula.coefficients
    ).spectrum()
    return float(
        scatters_without(squares, vectors)[: len(formula.terms)].min() / squares[0]
    )


def _is_series(formula: Candidate) -> bool:
    inner = [len(i.constants) * np.any(i.atoms.weight, axis=0) for i in formula.inner]
    return is_series(formula.terms, sum(inner))
