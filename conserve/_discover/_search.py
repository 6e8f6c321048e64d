"""Finding the laws, one at a time, until one is refused."""

from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .._terms import is_series, term_values
from ._candidate import Candidate, advantage, lead, preferred, refit, shorten
from ._deflation import deflate
from ._evidence import Judgement, judge, new_share
from ._pencil import pencil
from ._residuals import AT_NOISE, DECISIVE, EXACT, PENALTY, evaluate
from ._sample import TINY, SearchData
from ._sources import SOURCES, LinearCombinations, Search, Space
from ._subsets import scatters_without
from ._tuning import linearise, retune, with_constants

# The search runs on this many samples, and its result is fitted to all.
_SEARCH_SAMPLES = 2000
_MANY_COLUMNS = 6
_MOST_RIVALS = 6
# Two formulas are for one law if their gradients differ by less than this share, or
# the second while one may still lack terms.
_SAME_LAW, _ROUGHLY = 0.2, 0.5
# They are the same function if the best case of one is within this χ² of the other.
_SAME_FUNCTION = 0.1
# The terms of a series that imitates something else matter less and less. So each term
# of a formula must be worth this χ², or if it is not exact, cut its scatter so many
# times.
_FIRM = 3 * PENALTY
_ESSENTIAL = 3.0
# A rival is a coincidence if its terms cancel so many times more.
_CANCELS = 2.0


class Finding(NamedTuple):
    """A candidate, and what was decided of it.

    Attributes:
        named: Whether its formula can be trusted.
        alone: The candidate, fitted to the raw sample, if that was done.
        kinds: The kinds of function that were searched, in words.
    """

    candidate: Candidate
    judgement: Judgement
    named: bool
    alone: Candidate | None = None
    kinds: tuple[str, ...] = ()


def count(
    space: Space,
    raw: SearchData,
    wanted: int | None,
    rng: np.random.Generator,
    bar: tqdm,
) -> tuple[list[Finding], Finding | None]:
    """The laws that the test accepts, or else the best `wanted`; and the next."""
    found: list[Finding] = []
    sample = raw
    bar.update(-bar.n)
    while len(found) < (space.size - 1 if wanted is None else wanted):
        laws = tuple(finding.candidate for finding in found)
        if laws:
            sample = deflate(sample, laws, space.domain)
        search = Search(space, sample.thin(_SEARCH_SAMPLES), laws, None, rng, sample)
        finding = _next(search, raw, wanted is None)
        if finding is None or (wanted is None and finding.judgement.objection):
            return found, finding
        found.append(finding)
        bar.update()
    return found, None


def _next(search: Search, raw: SearchData, counting: bool) -> Finding | None:
    """The best function that is independent of the laws so far."""
    whole, few, space = search.whole, search.sample, search.space
    formulas: list[Candidate] = []
    flexible: list[Candidate] = []
    kinds = []
    for source in SOURCES:
        if (kind := source.kind(space)) is None or not source.needed(search):
            continue
        kinds.append(kind)
        new = list(filter(None, source.candidates(search)))
        if search.sample.drifting and (before := search.best):
            # A level that may drift makes a law of any clock. Keep to the one found.
            new = [c for c in new if c.short and _same_law(before, c, _ROUGHLY)]
        formulas += [candidate for candidate in new if candidate.short]
        flexible += [candidate for candidate in new if not candidate.short]
        best = preferred([search.best, *(c for c in new if c.short)], search.sample)
        changed, search = best is not search.best, search._replace(best=best)
        if changed and (leaking := _allow_leak(search)):
            search, formulas = leaking, [leaking.best]  # pyright: ignore[reportAssignmentType]
        # Runs that move one way have local invariants, of which the test passes only
        # the briefest. Among many columns, chance offers enough of those.
        many = space.size > _MANY_COLUMNS and not space.reduced
        if (
            counting
            and many
            and not few.returns
            and isinstance(source, LinearCombinations)
        ):
            break
    finding = _decide(search, formulas, flexible, whole, raw)
    return finding and finding._replace(kinds=tuple(filter(None, kinds)))


def _allow_leak(search: Search) -> Search | None:
    """The search with levels that drift, if its best formula is a law that leaks.

    Otherwise, terms would be chosen for soaking up the leak.
    """
    sample, guide = search.sample, search.guide
    if sample.drifting or guide is None or guide.pattern.exact or guide.degree == 1:
        return None
    judgement = judge(guide, sample)
    if not (judgement.leak and judgement.mendable):
        return None
    sample = sample._replace(leak=judgement.leak)
    best = refit(guide, sample, stay=True)
    return best and search._replace(sample=sample, best=shorten(best, sample) or best)


def _decide(
    search: Search,
    formulas: list[Candidate],
    flexible: list[Candidate],
    whole: SearchData,
    raw: SearchData,
) -> Finding | None:
    """The best formula or the best flexible fit, judged on the `whole` sample."""
    few, space = search.sample, search.space
    other = None
    if not few.drifting:
        other = (
            preferred(flexible, few)
            if space.reduced
            else min(flexible, key=lambda c: c.residuals.scatter, default=None)
        )
    if other is not None and few is not whole:
        other = refit(other, whole)
    first = _formula(search, formulas, whole, raw)
    if first and not first.judgement.objection:
        exact, leaks = first.judgement.exact, first.judgement.leak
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


def _formula(
    search: Search, formulas: list[Candidate], whole: SearchData, raw: SearchData
) -> Finding | None:
    """Judge the best formula, and decide whether it can be trusted as one."""
    if (best := search.best) is None:
        return None
    formula = (
        best
        if search.sample is whole
        else refit(best, whole, stay=best.degree == 1 or search.sample.drifting)
    )
    if formula is None:
        return None
    judgement = _judged(formula, whole, raw, search.space.reduced)
    if judgement.objection or formula.degree == 1:
        return Finding(formula, judgement, True)

    # What it adds to the earlier laws made it count. Its form is its own affair, and is
    # settled on the raw samples. With a level that drifts, no term soaks up a leak.
    raw = raw._replace(leak=search.sample.leak or judgement.leak)
    close = [
        c
        for c in formulas
        if lead(best, c, search.sample) < 2 * PENALTY
        and _are_rivals(best, c, search.sample)
    ]
    rivals = list(
        filter(None, (_alone(c, raw) for c in [formula, *close[:_MOST_RIVALS]]))
    )
    alone = preferred(rivals, raw)
    if alone is None or (again := refit(alone, whole, stay=True)) is None:
        return Finding(formula, judgement, False)
    if len(again.terms) < len(formula.terms) or alone is not rivals[0]:
        if (second := _judged(again, whole, raw, False)).objection:
            return Finding(formula, judgement, False)
        judgement = second
    judgement = judgement._replace(leak=raw.leak)
    weakest = _weakest_term(alone, raw)
    if alone.pattern.exact:
        firm = alone.degree <= 2 or alone.pattern.samples * np.log(weakest) > _FIRM
        named = firm and not any(
            _margin(alone, c, raw) < DECISIVE and _are_rivals(alone, c, raw)
            for c in rivals
        )
    else:
        named = weakest > _ESSENTIAL**2 and (raw.drifting or not alone.inner)
    return Finding(again, judgement, bool(named) and not _is_series(alone), alone)


def _judged(
    formula: Candidate, whole: SearchData, raw: SearchData, distinct: bool
) -> Judgement:
    """The test of what a formula adds to the earlier laws.

    Where their level sets bend within the noise, as about a circular orbit, moving the
    samples onto them adds scatter of its own. The raw samples can then decide.
    """
    judgement = judge(formula, whole, distinct=distinct)
    added = len(whole.normals) and formula.residuals.scatter > AT_NOISE
    if judgement.objection and added and formula.degree > 1:
        alone = refit(formula, raw, stay=True)
        if alone is not None and alone.pattern.exact:
            new = new_share(evaluate(alone.terms, alone.coefficients, whole))
            second = judge(alone, raw, distinct=distinct, new=new + TINY)
            if second.exact and not second.objection:
                return second
    return judgement


def _margin(a: Candidate, b: Candidate, sample: SearchData) -> float:
    """The `lead` of `a`, but only by its fit if `b` has no more constants.

    A polynomial is preferred to an unusual term, but that is no evidence for it. That
    the terms of `b` must cancel is: `x⁴` is also `24 cos x + 12 x²`, by a coincidence.
    """
    constants = lambda c: len(c.terms) + sum(len(i.constants) for i in c.inner)
    tuned = _cancellation(b, sample) > _CANCELS * _cancellation(a, sample)
    alike = constants(b) <= constants(a) and not tuned
    return (advantage if alike else lead)(a, b, sample)


def _cancellation(formula: Candidate, sample: SearchData) -> float:
    """How many times more the terms of a formula vary than their sum does."""
    parts = term_values(formula.terms, sample.x) * formula.coefficients
    return float(parts.std(axis=0).sum() / (parts.sum(axis=1).std() + TINY))


def _alone(formula: Candidate, raw: SearchData) -> Candidate | None:
    """A formula fitted to the `raw` sample, and shortened there."""
    alone = refit(formula, raw, stay=True)
    if alone and (shorter := shorten(alone, raw)) and _same_law(alone, shorter):
        alone = shorter
    return retune(alone, raw) if alone and alone.inner else alone


def _same_law(a: Candidate, b: Candidate, sine: float = _SAME_LAW) -> bool:
    p, q = a.function.gradient, b.function.gradient
    weight = a.residuals.precision * a.residuals.trust
    inner = lambda u, v: weight @ np.einsum("ds,ds->s", u, v)
    return bool(inner(p, q) ** 2 > (1 - sine**2) * inner(p, p) * inner(q, q))


def _are_rivals(a: Candidate, b: Candidate, sample: SearchData) -> bool:
    """Whether `b` is a formula for the same law as `a`, of which `a` is no case."""
    if a is b or not _same_law(a, b):
        return False
    weight = a.residuals.precision * a.residuals.trust
    values = term_values(linearise(b.terms, b.inner)[0], sample.x)
    both = np.column_stack([values, a.function.values])
    both = (both - weight @ both / weight.sum()) * np.sqrt(weight)[:, None]
    span = both[:, :-1] / (np.linalg.norm(both[:, :-1], axis=0) + TINY)
    left = both[:, -1] - span @ np.linalg.lstsq(span, both[:, -1])[0]
    return bool(left @ left > _SAME_FUNCTION * max(a.residuals.scatter, EXACT) ** 2)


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
