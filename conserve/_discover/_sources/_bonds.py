"""Exponentials of the difference of two columns, as in Toda's bonds."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._terms import Atoms, Terms
from ..._terms._families import Exponential
from .._candidate import Candidate
from ._polynomials import may_extend
from ._source import AbstractSource, Search, sparsest_and_rivals
from ._space import Space

_FEWEST_COLUMNS, _MOST_COLUMNS = 4, 12
# Beyond this exponent, a term is vast on a few samples and nothing on the rest.
_FURTHEST = 6.0


class Bonds(AbstractSource):
    def kind(self, space: Space) -> str | None:
        fits = _FEWEST_COLUMNS <= space.size <= _MOST_COLUMNS and not space.reduced
        return "exponentials of differences" if fits else None

    def needed(self, search: Search) -> bool:
        return may_extend(search) and not search.settled

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        space, domain = search.space, search.space.domain
        mix = np.array(
            [a - b for a, b in itertools.permutations(np.eye(space.size), 2)]
        )
        mix = mix[(domain.columns @ mix.T).max(axis=0) < _FURTHEST]
        if len(mix):
            bonds = Atoms(Exponential(), mix @ domain.weight, mix @ domain.bias)
            yield from sparsest_and_rivals(space.base + Terms.powers(bonds), search)
