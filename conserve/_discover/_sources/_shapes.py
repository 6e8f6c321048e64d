"""Quadratics, with terms whose inner constants are fitted: `exp(k y)`, `cos(k y)`."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._terms import Terms, union
from .._candidate import (
    Candidate,
    Inner,
    fit,
    guided_weights,
    preferred,
    refit,
    shorten,
)
from .._tuning import retune, tune
from ._source import AbstractSource, Search, screen
from ._space import Space

_MOST_COLUMNS = 8
# No formula with an inner constant is shorter than this.
_SHORTEST = 3.0
# How many shapes are fitted for each column, and to how many samples.
_TUNED, _SAMPLES = 3, 600
# A shape is fitted if its best start comes within this factor of the best scatter.
_WITHIN = 2.5
# It is shortened if it then comes within this factor.
_CLOSE = 1.1
_SWEEPS = 2


class Shapes(AbstractSource):
    """Each shape in turn takes the place of the best formula's terms in its columns."""

    def kind(self, space: Space) -> str | None:
        if space.reduced or space.size > _MOST_COLUMNS:
            return None
        return "those functions with fitted rates, powers and zeros"

    def needed(self, search: Search) -> bool:
        brief = search.settled and search.best and search.best.size < _SHORTEST
        return not (search.settled_by(2) or brief) and search.extensible()

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        done: dict[tuple[int, ...], Candidate | None] = {}
        for _ in range(_SWEEPS):
            for columns, starts in search.space.starts.items():
                # With nothing near a law, only a distance from an unknown centre can
                # help.
                if search.guide is None and len(columns) == 1:
                    continue
                if columns in done and done[columns] is search.best:
                    continue
                before = search.best
                for keep in (False, True):
                    if keep and (search.settled or not (before and before.inner)):
                        continue
                    found = list(_replace(columns, starts, search, keep))
                    yield from found
                    best = preferred([search.best, *found], search.sample)
                    search = search._replace(best=best)
                # One that has just changed may take a second shape beside the first.
                again = search.best is not before and not search.settled
                done[columns] = None if again else search.best


def _replace(
    columns: tuple[int, ...],
    options: list[list[tuple[Inner, Terms]]],
    search: Search,
    keep: bool,
) -> Iterator[Candidate | None]:
    """Formulas with one of the shapes in `columns`. With `keep`, beside those there."""
    space, sample, guide = search.space, search.sample, search.guide
    base, inner = space.base, ()
    if guide is not None:
        terms, inner = guide.terms, guide.inner
        here = ~np.delete(terms.support(), columns, axis=1).any(axis=1)
        curved = ~terms.polynomial() | (terms.degrees() > 2)
        if search.settled and not (here & curved).any():
            return
        base = base + terms[~here | (keep & ~terms.polynomial())]
    flat = [pair for starts in options for pair in starts]
    terms, (first, *places) = union([base, *(t for _, t in flat)])
    few = sample.thin(_SAMPLES)
    near = guide and refit(guide, few, stay=True)
    if (choices := screen(terms, search._replace(sample=few, best=near))) is None:
        return
    squares = np.exp(
        choices._replace(sizes=0 * choices.sizes, resolution=0.0).costs(
            [np.union1d(first, place) for place in places]
        )
        / choices.samples
    )
    edges = np.cumsum([0, *map(len, options)])
    leaders = [a + np.argmin(squares[a:b]) for a, b in itertools.pairwise(edges)]
    alone = float(choices.forms.take(first).least())
    best = np.inf if search.best is None else search.best.residuals.scatter
    for i in sorted(leaders, key=squares.__getitem__)[:_TUNED]:
        # A shape that is right takes away much of what the base leaves, even unfitted.
        useful = squares[i] < (alone + 1) / 2 if guide else squares[i] < alone / 4
        if not useful or squares[i] > max(_WITHIN * best, 1) ** 2:
            return
        terms = base + flat[i][1]
        fitted = [
            j for j in (*inner, flat[i][0]) if any(j.atoms is a for a in terms.atoms)
        ]
        terms, fitted = tune(terms, fitted, few, guided_weights(terms, few, near))
        dense = fit(
            terms, sample, inner=fitted, weight=guided_weights(terms, sample, guide)
        )
        if dense is None or dense.residuals.scatter > _CLOSE * max(
            best, np.sqrt(sample.resolution)
        ):
            continue
        if (short := shorten(dense, sample)) and short.inner:
            yield retune(short, sample)
        else:
            yield short
