"""Squares of differences, such as `(x1 - x0)**2`, in place of their expansions."""

from collections.abc import Iterator

import numpy as np

from ..._terms import Atoms, Terms
from ..._terms._families import Linear
from .._candidate import Candidate, fit, shorten
from ._source import AbstractSource, Search
from ._space import Space


class Differences(AbstractSource):
    def kind(self, space: Space) -> str | None:
        return None if space.reduced else ""

    def needed(self, search: Search) -> bool:
        return search.guide is not None and len(_pairs(search.guide)) > 0

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        best = search.best
        assert best is not None
        space, crossed = search.space, _pairs(best)
        support = best.terms.support()[crossed]
        # Each product `x y` becomes `(x - y)²`, and the squares are refitted.
        mix = support * np.where(np.cumsum(support, axis=1) == 1, 1.0, -1.0)
        atoms = Atoms(Linear(), mix @ space.domain.weight, mix @ space.domain.bias)
        index = np.arange(1, len(mix) + 1, dtype=np.int32)
        others = np.delete(np.arange(len(best.terms)), crossed)
        terms = (
            Terms((atoms,), np.stack([index, index], axis=1))
            + best.terms[others]
            + space.powers(2)[support.any(axis=0)]  # pyright: ignore[reportArgumentType]
        )
        dense = fit(terms, search.sample, inner=best.inner, weight=best.weight)
        # One term fewer may be a coincidence of units.
        if (
            dense
            and (short := shorten(dense, search.sample))
            and short.size < best.size - 1
        ):
            yield short


def _pairs(candidate: Candidate) -> np.ndarray:
    """Which terms are the product of two columns, of which one is also squared."""
    terms = candidate.terms
    support = terms.support()
    quadratic = terms.polynomial() & (terms.degrees() == 2)
    squared = support[quadratic & (support.sum(axis=1) == 1)].any(axis=0)
    return np.flatnonzero(
        quadratic & (support.sum(axis=1) == 2) & (support & squared).any(axis=1)
    )
