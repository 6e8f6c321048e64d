"""Linear combinations of the columns."""

from collections.abc import Iterator

from .._candidate import Candidate, fit, shorten
from .._sample import MIN_RUNS
from ._source import AbstractSource, Search
from ._space import Space


class LinearCombinations(AbstractSource):
    """Any one of them: `_basis` rewrites the linear laws once all are known."""

    def kind(self, space: Space) -> str | None:
        return None if space.reduced else "linear combinations"

    def needed(self, search: Search) -> bool:
        return True

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        sample = search.sample
        dense = fit(search.space.polynomial(1), sample, objective="slow")
        # Blocks of one run cannot pin down a factor for every column.
        yield shorten(dense, sample) if dense and sample.n_runs < MIN_RUNS else dense
