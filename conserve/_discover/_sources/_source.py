"""The interface of a source of candidate laws, and what sources share."""

import abc
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._terms import Terms, union
from .._candidate import LONGEST, Candidate, fit, guided_weights, library
from .._evidence import CHANCE_MISFIT
from .._judge import judge
from .._pencil import Subset, pencil
from .._residuals import AT_NOISE, PENALTY, evaluate, pattern, residuals
from .._sample import SearchData
from .._subsets import Library
from .._trial import Trial, noise_over_motion
from ._space import Space

# Terms are worth shortening if together they come within this factor of the best
# scatter so far.
_COMPETITIVE = 1.1
# How many of the groups that `explore` ranks first are followed up.
_FOLLOWED = 3
# Terms are exchanged only with a pool of up to this many.
_POOL = 80
# That can mend only a formula whose scatter is below this.
_NEAR_NOISE = 10.0
# Bounds on the exhaustive search of subsets: on their total number of pairs of terms,
# and among the families on their length.
_MOST_PAIRS, _BRIEF = 25_000, 3


class Search(NamedTuple):
    """The state of the search for one more law.

    Attributes:
        sample: The data, with the `laws` so far deflated.
        best: The best formula of the sources so far.
        whole: The same data, of which `sample` may be a part.
    """

    space: Space
    sample: SearchData
    laws: tuple[Candidate, ...]
    best: Candidate | None
    rng: np.random.Generator
    whole: SearchData

    @property
    def settled(self) -> bool:
        """Whether the best formula leaves only noise, of about the expected size.

        Far below that, the noise was overestimated and may hide a better formula. A
        brief formula that is well within the resolution is as good as can be told.
        """
        if (best := self.best) is None:
            return False
        scatter, resolution = best.residuals.scatter, max(self.sample.resolution, 0)
        if self.sample.resolves_nothing(scatter) and best.size <= self.space.size + 1:
            return True
        expected = np.sqrt(max(1 - resolution, 0)) / 2 < scatter < _COMPETITIVE
        return bool(best.pattern.white and (expected or best.degree == 1))

    def settled_by(self, degree: int) -> bool:
        """Whether it is `settled`, by a polynomial of at most that degree.

        One with more terms than there are columns may be imitating something shorter.
        """
        if not self.settled or self.best is None:
            return False
        return self.best.degree <= degree and len(self.best.terms) <= self.space.size

    def extensible(self) -> bool:
        """False if the best formula decays or settles, which no further term cures."""
        if self.guide is None or self.sample.drifting:
            return True
        return not judge(Trial.of(self.guide, self.sample)).final

    @property
    def guide(self) -> Candidate | None:
        """The best formula, if it may be close to a law."""
        return self.best if self.best and promising(self.best, self.sample) else None


class AbstractSource(abc.ABC):
    """A kind of function in which laws are sought.

    A source only proposes. The search compares its candidates with those of the others,
    and the judge decides whether the best is a law.
    """

    @abc.abstractmethod
    def kind(self, space: Space) -> str | None:
        """What it tries, in words for the user; `None` if it does not apply."""

    def needed(self, search: Search) -> bool:
        """Whether it could improve on the best formula so far, or rival it."""
        return not search.settled

    @abc.abstractmethod
    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        """Its best functions, fitted to `search.sample`."""


def promising(candidate: Candidate, sample: SearchData) -> bool:
    """Whether a candidate is near enough to a law that other terms may complete it."""
    share = noise_over_motion(candidate.function, sample)
    return bool(share * np.sqrt(candidate.pattern.square) < 2 * CHANCE_MISFIT)


def screen(terms: Terms, search: Search) -> Library | None:
    """`terms` to choose from, as if the best of them left only noise."""
    sample = search.sample
    forms = pencil(terms, sample, guided_weights(terms, sample, search.guide))
    if forms is None:
        return None
    count = sample.weight.sum() ** 2 / (sample.weight @ sample.weight)
    return library(terms, forms, sample, count)


def select(
    terms: Terms, choices: Library, kept: Subset, search: Search
) -> tuple[Library, Subset] | None:
    """The significant ones of the terms `kept`, and `choices` with the right count.

    Returns `None` if even all of them are no match for the best formula so far.
    """
    sample, best = search.sample, search.best
    function = evaluate(terms[kept], choices.forms.take(kept).best(), sample)
    left = residuals(function, sample)
    found = pattern(left, sample)
    if best is not None:
        hopeless = noise_over_motion(function, sample) * np.sqrt(found.square)
        if not left.scatter**2 < max(
            (_COMPETITIVE * best.residuals.scatter) ** 2, sample.resolution
        ) or (hopeless > 2 * CHANCE_MISFIT and len(kept) > 2 * LONGEST):
            return None
    # Dropping the useless terms first keeps a coarser choice from losing its way.
    kept = choices._replace(samples=found.effective_size).prune(kept)
    choices = choices._replace(samples=found.selection_size)
    return choices, choices.prune(kept)


def sparsest(terms: Terms, search: Search, favoured: int = 0) -> Candidate | None:
    """The best sum of the significant `terms`, of which the first are `favoured`."""
    choices = screen(terms, search)
    if choices is not None:
        choices.sizes[:favoured] = 1 / 2
    chosen = choices and select(terms, choices, np.arange(len(terms)), search)
    return fit(terms[chosen[1]], search.sample) if chosen else None


def sparsest_and_rivals(terms: Terms, search: Search) -> Iterator[Candidate | None]:
    """The `sparsest` sum, and those with a term exchanged that fit about as well."""
    choices = screen(terms, search)
    if chosen := choices and select(terms, choices, np.arange(len(terms)), search):
        choices, kept = chosen
        options = [kept]
        if len(terms) <= _POOL and _may_exchange(choices, kept):
            options += choices.exchange(kept, np.arange(len(terms)))
        options += _briefest(choices, np.arange(len(terms)), len(kept))
        distinct = {frozenset(subset): subset for subset in options}
        yield from _leaders(terms, choices, list(distinct.values()), search)


def _briefest(choices: Library, pool: Subset, longest: int) -> list[Subset]:
    """The best subset of `pool` of each length, if it is at the noise.

    Elimination can lose a brief law among its own products with other functions.
    """
    found, every = [], pool.tolist()
    for length in range(1, longest + 1):
        if (
            length > 1
            and math.comb(len(every), length) * math.comb(length, 2) > _MOST_PAIRS
        ):
            break
        subsets = np.array(list(itertools.combinations(every, length)))
        squares = choices.forms.take(subsets).least()
        if squares.min() < AT_NOISE**2:
            found.append(subsets[np.argmin(squares)])
    return found


def _may_exchange(choices: Library, kept: Subset) -> bool:
    near = choices.forms.take(kept).least() < _NEAR_NOISE**2
    return bool(near and len(kept) <= LONGEST)


def _leaders(
    terms: Terms, choices: Library, options: list[Subset], search: Search
) -> Iterator[Candidate | None]:
    """The best of the subsets of `terms`, and its close rivals."""
    costs = choices.costs(options)
    # Among several laws, chance alone changes the cost by some √count.
    reach = costs.min(initial=np.inf) + 2 * PENALTY + np.sqrt(choices.samples)
    for i in np.argsort(costs)[: 1 + _FOLLOWED]:
        if costs[i] < reach:
            yield fit(terms[options[i]], search.sample)


def explore(
    base: Terms, groups: Sequence[Terms], search: Search
) -> Iterator[Candidate | None]:
    """The best formulas in `base` and a few of the `groups`, and their close rivals."""
    terms, (first, *places) = union([base, *groups])
    if not groups or (choices := screen(terms, search)) is None:
        return
    # Forward selection by groups, whose terms are not yet charged in full.
    rough = choices._replace(sizes=choices.sizes / PENALTY)
    starts, kept, cost = [], first, rough.costs([first])[0]
    for _ in range(_FOLLOWED):
        trials = [np.union1d(kept, place) for place in places]
        costs = rough.costs(trials)
        order = np.argsort(costs)
        if not starts:
            starts += [trials[i] for i in order[:_FOLLOWED]]
        elif costs[order[0]] < cost - 2 * PENALTY:
            starts.append(trials[order[0]])
        else:
            break
        kept, cost = trials[order[0]], costs[order[0]]

    subsets: dict[frozenset[int], Subset] = {}
    for start in reversed(starts):
        if chosen := select(terms, choices, start, search):
            choices, kept = chosen
            found = [kept]
            if frozenset(kept) not in subsets and _may_exchange(choices, kept):
                pool = np.arange(len(terms)) if len(terms) <= _POOL else start
                found = choices.exchange(kept, pool)
            subsets |= {frozenset(subset): subset for subset in found}
    pools = [np.arange(len(terms)), *starts]
    brief = {tuple(s): s for pool in pools for s in _briefest(choices, pool, _BRIEF)}
    for subset in brief.values():
        yield fit(terms[subset], search.sample)
    yield from _leaders(terms, choices, list(subsets.values()), search)
