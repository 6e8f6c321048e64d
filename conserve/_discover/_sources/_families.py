"""Quadratics, with the terms that the families propose for the columns as they are."""

from collections.abc import Iterator

from ..._terms import union
from .._candidate import Candidate
from ._polynomials import may_extend
from ._source import AbstractSource, Search, explore
from ._space import Space

_HIGHEST_POWER = 6
# The most columns for which every family is tried.
_MOST_COLUMNS = 24


class Families(AbstractSource):
    def kind(self, space: Space) -> str | None:
        if space.reduced or space.size > _MOST_COLUMNS:
            return None
        return "the usual functions of single columns and of distances"

    def needed(self, search: Search) -> bool:
        return may_extend(search)

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        space, guide = search.space, search.guide
        powers = [space.powers(degree) for degree in range(3, _HIGHEST_POWER + 1)]
        groups = [powers[0] + powers[1], union(powers)[0], *space.proposals]
        if guide is not None and guide.degree > 2:
            groups.append(guide.terms)
        yield from explore(space.base, groups, search)
