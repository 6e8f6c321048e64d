"""Quadratics whose coefficients depend on one other column, as an inertia may."""

from collections.abc import Iterator

import numpy as np

from ..._terms import union
from .._candidate import Candidate
from .._trial import Trial
from ._source import AbstractSource, Search, explore
from ._space import Space


class Products(AbstractSource):
    """`g(yᵢ) q` and `g(yᵢ)² q`, for any function `g` that a family proposes."""

    def kind(self, space: Space) -> str | None:
        fits = space.size > 2 and space.has_polynomial(4) and space.proposals
        return "their products with quadratics" if fits else None

    def needed(self, search: Search) -> bool:
        if (guide := search.guide) is None or search.settled_by(2):
            return False
        # A constraint times any function is another, and says nothing more.
        return search.extensible() and not Trial.of(guide, search.sample).constraint

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        space, quadratic = search.space, search.space.polynomial(2)
        functions = union(space.proposals)[0]
        support = functions.support()
        for column in range(space.size):
            own = np.flatnonzero(support[:, column] & (support.sum(axis=1) == 1))
            others = quadratic[~quadratic.support()[:, column]]  # pyright: ignore[reportArgumentType]
            singles = (functions[i : i + 1] for i in own)
            groups = [g + (g + g * g) * others for g in singles]
            yield from explore(space.base, groups, search)
