"""Finding the laws, one at a time, until one is refused."""

from typing import NamedTuple

import numpy as np

from .._terms import term_values
from ._candidate import Candidate, advantage, lead, preferred, refit, shorten
from ._deflation import deflate
from ._evidence import CHANCE_MISFIT, Judgement, judge, noise_over_motion
from ._pencil import pencil
from ._residuals import AT_NOISE
from ._sample import TINY, Sample
from ._sources import SOURCES, Search, Space
from ._subsets import PENALTY, scatters_without
from ._tuning import linearise, retune

# The search runs on this many samples, and its result is fitted to all.
_SEARCH_SAMPLES = 2000
_MANY_COLUMNS = 6
# A rival fits as well unless the formula leads it by this χ²: a likelihood ratio of 7.
_DECISIVE = 4.0
# Two formulas are for one law if their gradients differ by less than this share.
_SAME_LAW = 0.2
# They are the same function if the best case of one is within this χ² of the other.
_SAME_FUNCTION = 0.1
# The terms of a series that imitates something else matter less and less. So each term
# of a formula must be worth this χ², or if it is not exact, cut its scatter so many
# times.
_FIRM = 5 * PENALTY
_ESSENTIAL = 3.0


class Finding(NamedTuple):
    """A candidate, and what was decided of it.

    Attributes:
        named: Whether its formula can be trusted.
        kinds: The kinds of function that were searched, in words.
    """

    candidate: Candidate
    judgement: Judgement
    named: bool
    kinds: tuple[str, ...] = ()


def count(
    space: Space, raw: Sample, wanted: int | None, rng: np.random.Generator
) -> tuple[list[Finding], Finding | None]:
    """The laws that the test accepts, or else the best `wanted`; and the next."""
    found: list[Finding] = []
    sample = raw
    while len(found) < (space.size - 1 if wanted is None else wanted):
        laws = tuple(finding.candidate for finding in found)
        if laws:
            sample = deflate(sample, laws)
        finding = _next(Search(space, sample, laws, None, rng), wanted is None)
        if finding is None or (wanted is None and finding.judgement.objection):
            return found, finding
        found.append(finding)
    return found, None


def _next(search: Search, counting: bool) -> Finding | None:
    """The best function that is independent of the laws so far."""
    whole, space = search.sample, search.space
    search = search._replace(sample=(few := whole.thin(_SEARCH_SAMPLES)))
    formulas: list[Candidate] = []
    flexible: list[Candidate] = []
    kinds = []
    for source in SOURCES:
        if (kind := source.kind(space)) is None or not source.needed(search):
            continue
        kinds.append(kind)
        for candidate in filter(None, source.candidates(search)):
            (formulas if candidate.short else flexible).append(candidate)
        search = search._replace(best=(best := preferred(formulas, few)))
        # Beside a slow mode, the test passes only the shortest of nonlinear formulas,
        # and among many columns chance offers enough of those.
        if (
            counting
            and best
            and best.degree == 1
            and space.size > _MANY_COLUMNS
            and not space.reduced
        ):
            share = noise_over_motion(best.function, few)
            if share * best.pattern.bound < CHANCE_MISFIT:
                break
    finding = _decide(search, formulas, flexible, whole)
    return finding and finding._replace(kinds=tuple(filter(None, kinds)))


def _decide(
    search: Search, formulas: list[Candidate], flexible: list[Candidate], whole: Sample
) -> Finding | None:
    """The best formula or the best flexible fit, judged on the `whole` sample."""
    few, space = search.sample, search.space

    def on_all(candidate: Candidate | None) -> Candidate | None:
        if candidate is None or few is whole:
            return candidate
        candidate = refit(candidate, whole, stay=candidate.degree == 1)
        return retune(candidate, whole) if candidate and candidate.inner else candidate

    # Close rivals are compared on all the samples.
    best = search.best
    close = [
        c
        for c in formulas
        if best and lead(best, c, few) < 2 * PENALTY and _are_rivals(best, c, few)
    ]
    rivals = list(filter(None, map(on_all, [best, *close])))
    formula = preferred(rivals, whole)
    other = on_all(preferred(flexible, few))
    first = formula and _finding(formula, rivals, whole, space)
    if first and not first.judgement.objection:
        exact, leaks = first.judgement.exact, first.judgement.leaks
        if other is None or leaks or (exact and search.settled):
            return first
    second = other and Finding(
        other, judge(other, whole, distinct=space.reduced), False
    )
    if not (first and second):
        return first or second
    # Flexible terms take one from χ² each, whatever the formula.
    gain = advantage(second.candidate, first.candidate, whole)
    beaten = gain > 2 * len(second.candidate.terms) or (
        gain > 0
        and second.judgement.evidence.scatter
        < first.judgement.evidence.scatter / AT_NOISE
    )
    if first.judgement.objection:
        return second if beaten or not second.judgement.objection else first
    if not beaten:
        return first
    return first._replace(named=False) if second.judgement.objection else second


def _finding(
    formula: Candidate, rivals: list[Candidate], sample: Sample, space: Space
) -> Finding:
    """Judge the best formula, and decide whether it can be trusted as one."""
    judgement = judge(formula, sample, distinct=space.reduced)
    if judgement.objection or formula.degree == 1:
        return Finding(formula, judgement, True)
    if judgement.exact:
        rivalled = any(
            lead(formula, c, sample) < _DECISIVE and _are_rivals(formula, c, sample)
            for c in rivals
        )
        weakest = formula.pattern.count * np.log(_weakest_term(formula, sample))
        firm = formula.degree <= 2 or weakest > _FIRM
        return Finding(formula, judgement, firm and not rivalled)
    if judgement.leaks:
        # With a level that drifts, no term is kept for soaking up the leak.
        sample = sample._replace(drifting=True)
        drifting = refit(formula, sample, stay=True)
        formula = (drifting and shorten(drifting, sample)) or formula
    elif formula.inner:
        return Finding(formula, judgement, False)
    return Finding(formula, judgement, _weakest_term(formula, sample) > _ESSENTIAL**2)


def _are_rivals(a: Candidate, b: Candidate, sample: Sample) -> bool:
    """Whether `b` is a formula for the same law as `a`, of which `a` is no case."""
    p, q = a.function.gradient, b.function.gradient
    weight = a.residuals.precision * a.residuals.trust
    inner = lambda u, v: weight @ np.einsum("ds,ds->s", u, v)
    if a is b or inner(p, q) ** 2 < (1 - _SAME_LAW**2) * inner(p, p) * inner(q, q):
        return False
    values = term_values(linearise(b.terms, b.inner)[0], sample.x)
    both = np.column_stack([values, a.function.values])
    both = (both - weight @ both / weight.sum()) * np.sqrt(weight)[:, None]
    span = both[:, :-1] / (np.linalg.norm(both[:, :-1], axis=0) + TINY)
    left = both[:, -1] - span @ np.linalg.lstsq(span, both[:, -1])[0]
    return bool(left @ left > _SAME_FUNCTION * a.residuals.scatter**2)


def _weakest_term(formula: Candidate, sample: Sample) -> float:
    """The least factor by which dropping a term raises the squared scatter."""
    forms = pencil(formula.terms, sample, formula.weight)
    if forms is None or len(formula.terms) == 1:
        return np.inf
    squares, vectors = forms.spectrum()
    return float(scatters_without(squares, vectors).min() / squares[0])
