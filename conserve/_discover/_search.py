"""Finding the laws, one at a time, until one is refused."""

from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ._candidate import (
    Candidate,
    likelihood_gain,
    penalised_gain,
    preferred,
    refit,
    shorten,
)
from ._deflation import deflate
from ._identification import are_rivals, is_identified, same_law
from ._judge import Judgement, judge
from ._residuals import AT_NOISE, PENALTY, residuals
from ._sample import SearchData
from ._sources import SOURCES, LinearCombinations, Search, Space
from ._trial import Trial, common_drift
from ._tuning import retune

# The search runs on this many samples, and its result is fitted to all.
_SEARCH_SAMPLES = 2000
_MOST_RIVALS = 6


class Finding(NamedTuple):
    """A candidate, and what was decided of it.

    Attributes:
        named: Whether its formula can be trusted.
        alone: The candidate, fitted to the raw sample, if that was done.
        leak: If positive, `SearchData.leak` for that fit.
        kinds: The kinds of function that were searched, in words.
    """

    candidate: Candidate
    judgement: Judgement
    named: bool
    alone: Candidate | None = None
    leak: float = 0.0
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
    space = search.space
    # Runs that move one way have local invariants, of which the judge passes only the
    # briefest. Among too many columns for quartics, chance offers enough of those.
    many = not (space.has_polynomial(4) or space.reduced)
    linear_only = counting and many and not search.sample.returns
    formulas: list[Candidate] = []
    flexible: list[Candidate] = []
    kinds, linear = [], search
    for source in SOURCES:
        if (kind := source.kind(space)) is None or not source.needed(search):
            continue
        kinds.append(kind)
        new = list(filter(None, source.candidates(search)))
        if search.sample.drifting and (before := search.best):
            # A level that may drift makes a law of any clock. Keep to the one found.
            new = [c for c in new if c.short and same_law(before, c, 1 / 2)]
        formulas += [candidate for candidate in new if candidate.short]
        flexible += [candidate for candidate in new if not candidate.short]
        best = preferred([search.best, *(c for c in new if c.short)], search.sample)
        changed, search = best is not search.best, search._replace(best=best)
        if changed and (leaking := _allow_leak(search)):
            search, formulas = leaking, [leaking.best]  # pyright: ignore[reportAssignmentType]
        if isinstance(source, LinearCombinations):
            linear = search
            if linear_only:
                break
    finding = _decide(search, formulas, flexible, raw)
    if finding and finding.judgement.objection and linear.best is not search.best:
        # Further terms may have followed an error of the instrument, such as a drift.
        simpler = _best_formula(linear, [], raw)
        finding = simpler if simpler and not simpler.judgement.objection else finding
    return finding and finding._replace(kinds=tuple(filter(None, kinds)))


def _allow_leak(search: Search) -> Search | None:
    """The search with levels that drift, if its best formula is a law that leaks.

    Otherwise, terms would be chosen for soaking up the leak.
    """
    sample, guide = search.sample, search.guide
    if sample.drifting or guide is None or guide.pattern.white or guide.degree == 1:
        return None
    leak = _leak(guide, sample)
    if not leak or judge(Trial.of(guide, sample)).final:
        return None
    sample = sample._replace(leak=leak)
    best = refit(guide, sample, stay=True)
    return best and search._replace(sample=sample, best=shorten(best, sample) or best)


def _leak(formula: Candidate, sample: SearchData, share: float = 0.4) -> float:
    """The variance of a significant drift, if it is that `share` of the pattern."""
    if not common_drift(formula.residuals, sample)[1]:
        return 0.0
    whole = formula.residuals.scatter**2
    rest = residuals(formula.function, sample._replace(leak=1.0)).scatter ** 2
    return whole - rest if whole - rest > share * (whole - min(rest, 1)) else 0.0


def _decide(
    search: Search,
    formulas: list[Candidate],
    flexible: list[Candidate],
    raw: SearchData,
) -> Finding | None:
    """The best formula, unless a flexible fit is clearly better or alone is a law."""
    first = _best_formula(search, formulas, raw)
    passed = first is not None and not first.judgement.objection
    if first and passed and (first.leak or (first.judgement.white and search.settled)):
        return first
    second = _best_flexible(search, flexible)
    if not (first and second):
        return first or second
    better = _fits_better(second, first, search.whole)
    if not second.judgement.objection:
        return second if better or not passed else first
    if passed:
        return first._replace(named=first.named and not better)
    return second if better else first


def _fits_better(flexible: Finding, formula: Finding, sample: SearchData) -> bool:
    """By Akaike's criterion, or by a clearly lower scatter on held-out samples."""
    gain = likelihood_gain(flexible.candidate, formula.candidate, sample)
    ours, theirs = (f.judgement.evidence.scatter for f in (flexible, formula))
    return gain > (0 if AT_NOISE * ours < theirs else 2 * len(flexible.candidate.terms))


def _best_flexible(search: Search, flexible: list[Candidate]) -> Finding | None:
    few, whole, reduced = search.sample, search.whole, search.space.reduced
    if few.drifting or not flexible:
        return None
    least = min(flexible, key=lambda c: c.residuals.scatter)
    best = preferred(flexible, few) if reduced else least
    if best is not None and few is not whole:
        best = refit(best, whole)
    return best and Finding(best, judge(Trial.of(best, whole, reduced)), False)


def _best_formula(
    search: Search, formulas: list[Candidate], raw: SearchData
) -> Finding | None:
    """Judge the best formula, and decide whether it can be trusted as one."""
    best, few, whole = search.best, search.sample, search.whole
    if best is None:
        return None
    stay = best.degree == 1 or few.drifting
    if (formula := best if few is whole else refit(best, whole, stay=stay)) is None:
        return None
    judgement = judge(Trial.of(formula, whole, search.space.reduced))
    leak = _leak(formula, whole)
    if judgement.objection or formula.degree == 1:
        return Finding(formula, judgement, True, leak=leak)

    # What it adds to the earlier laws made it count. Its form is its own affair, and is
    # settled on the raw samples. With a level that drifts, no term soaks up a leak.
    unnamed = Finding(formula, judgement, False, leak=leak)
    raw = raw._replace(leak=few.leak or leak)
    close = [
        c
        for c in formulas
        if penalised_gain(best, c, few) < 2 * PENALTY and are_rivals(best, c, few)
    ]
    forms = list(
        filter(None, (_alone(c, raw) for c in [formula, *close[:_MOST_RIVALS]]))
    )
    alone = preferred(forms, raw)
    if alone is None or (again := refit(alone, whole, stay=True)) is None:
        return unnamed
    if len(again.terms) < len(formula.terms) or alone is not forms[0]:
        judgement = judge(Trial.of(again, whole))
        if judgement.objection:
            return unnamed
    return Finding(again, judgement, is_identified(alone, forms, raw), alone, raw.leak)


def _alone(formula: Candidate, raw: SearchData) -> Candidate | None:
    """A formula fitted to the `raw` sample, and shortened there."""
    alone = refit(formula, raw, stay=True)
    if alone and (shorter := shorten(alone, raw)) and same_law(alone, shorter):
        alone = shorter
    return retune(alone, raw) if alone and alone.inner else alone
