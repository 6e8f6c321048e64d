"""A candidate law: fitting one, and comparing two."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._terms import Atoms, Shape, Terms, mixtures
from ._pencil import Objective, Pencil, Vector, even_weights, pencil
from ._residuals import (
    PENALTY,
    Function,
    Pattern,
    Residuals,
    evaluate,
    pattern,
    residuals,
)
from ._sample import TINY, Row, SearchData
from ._subsets import Library, misfit, sizes

# The most terms in a formula, unless there are more than half as many columns.
LONGEST = 12
# A function depends on earlier laws if its gradient is within this angle of theirs.
_DEPENDENT = 1e-4
# A sample may weigh this many times its even weight, beside the median sample.
_UNEVEN = 5.0
# What each of the `mixtures` adds to the length of a formula.
_MIXTURE = 2.0


class Inner(NamedTuple):
    """Fitted constants inside a term: `atoms` are `shape.build(constants)`."""

    shape: Shape
    constants: Float[np.ndarray, " constants"]
    atoms: Atoms


class Candidate(NamedTuple):
    """The function `terms @ coefficients`, and how it fits one sample.

    Attributes:
        short: Whether it is a formula, rather than a flexible fit.
        inner: The fitted constants inside its terms.
        objective: What its coefficients minimise.
        weight: The weights of that fit.
        size: The length of its formula: about a count of its terms and inner constants.
        degree: Its degree as a polynomial; infinite if it is none.
    """

    terms: Terms
    coefficients: Vector
    short: bool
    inner: tuple[Inner, ...]
    objective: Objective
    weight: Row
    function: Function
    residuals: Residuals
    pattern: Pattern
    size: float
    degree: float


def fit(
    terms: Terms,
    sample: SearchData,
    *,
    inner: Sequence[Inner] = (),
    objective: Objective = "scatter",
    near: Vector | None = None,
    weight: Row | None = None,
    short: bool = True,
) -> Candidate | None:
    """The best sum of `terms`; `None` if it is undefined, or depends on earlier laws.

    A formula is reweighted by its own gradient. Flexible terms could exploit that, and
    keep even weights.
    """
    short = short and len(terms) <= max(LONGEST, 2 * sample.x.shape[1])
    passes = 2
    start = weight = even_weights(terms, sample) if weight is None else weight
    while True:
        if (forms := pencil(terms, sample, weight, objective)) is None:
            return None
        v = forms.best(near, 0.0 if short else 1 - sample.resolution)
        function = evaluate(terms, v, sample)
        left = residuals(function, sample)
        passes -= 1
        if not passes or not (short or left.robust.min() < 1 / 2):
            break
        weight = left.robust * (left.precision if short else start)
    new, whole = np.sum(function.tangent**2), np.sum(function.gradient**2)
    if not (new > _DEPENDENT**2 * whole and np.isfinite(left.scatter)):
        return None
    used = tuple(i for i in inner if any(i.atoms is a for a in terms.atoms))
    size = sizes(terms).sum() + sum(len(i.constants) for i in used)
    return Candidate(
        terms=terms,
        coefficients=v,
        short=short,
        inner=used,
        objective=objective,
        weight=weight,
        function=function,
        residuals=left,
        pattern=pattern(left, sample),
        size=float(size + (_MIXTURE * mixtures(terms) if short else 0)),
        degree=float(terms.degrees().max() if terms.polynomial().all() else np.inf),
    )


def refit(
    candidate: Candidate, sample: SearchData, *, stay: bool = False
) -> Candidate | None:
    """`candidate` on another sample. With `stay`, it cannot turn into another law."""
    terms, v = candidate.terms, candidate.coefficients
    weight = None
    if candidate.short:
        left = residuals(evaluate(terms, v, sample), sample)
        weight = left.robust * left.precision
    return fit(
        terms,
        sample,
        inner=candidate.inner,
        objective=candidate.objective,
        near=v if stay or not candidate.short else None,
        weight=weight,
        short=candidate.short,
    )


def guided_weights(terms: Terms, sample: SearchData, guide: Candidate | None) -> Row:
    """Weights for a search among `terms`: those of a `guide` that is nearly the law."""
    even = even_weights(terms, sample)
    if guide is None:
        return even
    cap = np.minimum(_UNEVEN * even / np.median(even), 1)
    return guide.residuals.robust * guide.residuals.precision * cap


def library(terms: Terms, forms: Pencil, sample: SearchData, count: float) -> Library:
    """`terms` to choose from, whose forms are worth `count` independent samples."""
    return Library(forms, sizes(terms), count, sample.resolution)


def shorten(candidate: Candidate, sample: SearchData) -> Candidate | None:
    """`candidate`, which was fitted to `sample`, without its insignificant terms."""
    terms = candidate.terms
    if (forms := pencil(terms, sample, candidate.weight, candidate.objective)) is None:
        return None
    count = (
        candidate.pattern.effective_size
        if candidate.degree == 1
        else candidate.pattern.selection_size
    )
    kept = library(terms, forms, sample, count).prune(np.arange(len(terms)))
    if len(kept) == len(terms):
        return candidate
    left = candidate.residuals
    return fit(
        terms[kept],
        sample,
        inner=candidate.inner,
        objective=candidate.objective,
        weight=left.robust * left.precision if candidate.short else None,
    )


def likelihood_gain(a: Candidate, b: Candidate, sample: SearchData) -> float:
    """By how much `a` fits better than `b`, as a χ², less what chance explains.

    Two forms of one law see the same noise, and their squared distances differ with a
    variance of four times their mean difference. Two laws see different noise, which
    adds to that variance (Vuong, 1989). Two standard deviations of the excess are
    taken off.
    """
    squares = np.array([a.residuals.scatter, b.residuals.scatter]) ** 2
    count = (a if squares[0] < squares[1] else b).pattern.selection_size
    misfits = misfit(squares, count, sample.resolution)
    gain = float(misfits[1] - misfits[0])
    weight = sample.weight / sample.weight.sum()
    change = a.residuals.distance**2 - b.residuals.distance**2
    variance = count * weight @ change**2 / (squares.max() + TINY) ** 2
    margin = 2 * np.sqrt(max(variance - 2 * 4 * abs(gain), 0))
    return float(np.sign(gain) * max(abs(gain) - margin, 0))


def penalised_gain(a: Candidate, b: Candidate, sample: SearchData) -> float:
    """The `likelihood_gain` of `a`, less the penalty for its greater length."""
    longer = a.size - b.size
    # A quadratic is the plainest form of a law, even if a function of it is shorter.
    if (a.degree > 2) != (b.degree > 2):
        longer = max(longer, 1 / 2) if a.degree > 2 else min(longer, -1 / 2)
    return likelihood_gain(a, b, sample) - PENALTY * longer


def preferred(
    candidates: Iterable[Candidate | None], sample: SearchData
) -> Candidate | None:
    """The one that leads; of equals, the first."""
    best = None
    for candidate in filter(None, candidates):
        if best is None or penalised_gain(candidate, best, sample) > 0:
            best = candidate
    return best
