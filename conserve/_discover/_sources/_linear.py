"""Linear combinations of the columns."""

from collections.abc import Iterator

from .._candidate import Candidate, fit
from ._source import AbstractSource, Search
from ._space import Space


class LinearCombinations(AbstractSource):
    """Any one of them: `_basis` rewrites the linear laws once all are known."""

    def kind(self, space: Space) -> str | None:
        return None if space.reduced else "linear combinations"

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        yield fit(search.space.polynomial(1), search.sample, objective="slow")
