"""Totals of columns, each of which counts like all the others in its unit."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..._terms import Atoms, Terms
from ..._terms._families import Linear
from .._candidate import Candidate, fit
from ._source import AbstractSource, Search
from ._space import Space

# The most units that the columns may be in.
_MOST_UNITS = 4


class Totals(AbstractSource):
    """Where runs leave many directions unexcited, many combinations are constant.

    They differ only in those directions, and a total is the one with fewest constants.
    Its groups of columns come from the combination that tells the runs apart best:
    columns in one unit have about the same factor in it.
    """

    def kind(self, space: Space) -> str | None:
        return "totals of columns" if space.reduced else ""

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        space, sample = search.space, search.sample
        if not space.reduced:
            yield _total(np.ones((1, space.size)), search)
            return
        rows = space.components
        lines = Terms.powers(Atoms(Linear(), rows, np.zeros(len(rows))))
        if (rough := fit(lines, sample, objective="contrast", short=False)) is None:
            return
        factors = rough.coefficients @ rows / np.diag(space.domain.weight)
        sizes = np.log(np.abs(factors) + np.finfo(float).tiny)
        for count in range(1, min(_MOST_UNITS, space.size) + 1):
            total = _total(_clusters(sizes, count), search)
            if total is not None:
                # The plain total has one constant, and each further unit adds one.
                yield total
                if total.pattern.exact:
                    return


def _total(mix: Float[np.ndarray, "groups state"], search: Search) -> Candidate | None:
    domain = search.space.domain
    terms = Terms.powers(Atoms(Linear(), mix @ domain.weight, mix @ domain.bias))
    return fit(
        terms, search.sample, objective="contrast" if len(mix) > 1 else "scatter"
    )


def _clusters(values: np.ndarray, count: int) -> np.ndarray:
    """A row of zeros and ones for each of `count` groups, by Ward's method."""
    if count == 1:
        return np.ones((1, len(values)))
    import scipy.cluster.hierarchy as hierarchy

    label = hierarchy.fcluster(hierarchy.ward(values[:, None]), count, "maxclust")
    return (np.unique(label)[:, None] == label).astype(float)
