"""The plain total of the columns."""

from collections.abc import Iterator

from ..._terms import Atoms, Terms
from ..._terms._families import Linear
from .._candidate import Candidate, fit
from ._source import AbstractSource, Search
from ._space import Space


class Totals(AbstractSource):
    """Where runs leave many directions unexcited, many combinations are constant.

    They differ only in those directions, and the total is the one with no constant.
    """

    def kind(self, space: Space) -> str | None:
        return "the total of the columns" if space.reduced else ""

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        domain = search.space.domain
        total = Atoms(Linear(), domain.weight.sum(0)[None], domain.bias.sum()[None])
        yield fit(Terms.powers(total), search.sample)
