"""Energies and momenta whose inertia depends on an angle."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._terms import NO_TERMS, Atoms, Terms, union
from ..._terms._families import Cosine, Sine
from .._candidate import Candidate
from ._source import AbstractSource, Search, explore
from ._space import Space

_FEWEST_COLUMNS, _MOST_COLUMNS = 3, 6


class Inertia(AbstractSource):
    """Quadratics times the sine or cosine of an angle, or of a difference of two."""

    def kind(self, space: Space) -> str | None:
        fits = _FEWEST_COLUMNS <= space.size <= _MOST_COLUMNS
        return "quadratics that depend on an angle" if fits and _waves(space) else None

    def needed(self, search: Search) -> bool:
        return not search.settled_by(2) and search.mendable()

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        space, quadratic = search.space, search.space.polynomial(2)
        waves = union(_waves(space))[0]
        singles = np.eye(space.size)[waves.support().any(axis=0)]
        groups = []
        for mix in [*singles, *(a - b for a, b in itertools.combinations(singles, 2))]:
            rows = mix[None] @ space.domain.weight, mix[None] @ space.domain.bias
            sine, cosine = (Terms.powers(Atoms(f, *rows)) for f in (Sine(), Cosine()))
            factors = sine + cosine + (sine * sine if mix.sum() else NO_TERMS)
            others = ~quadratic.support()[:, mix != 0].any(axis=1)
            groups.append(factors + factors * quadratic[others])  # pyright: ignore[reportArgumentType]
        yield from explore(space.base + waves, groups, search, together=False)


def _waves(space: Space) -> list[Terms]:
    return [t for t in space.proposals if t.atoms[0].family in (Sine(), Cosine())]
