"""Polynomials and smooth steps, which can follow any smooth law and make no formula."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..._terms import Atoms, Terms, union
from ..._terms._families import random_steps
from .._candidate import Candidate, fit
from .._pencil import even_weights, pencil
from ._source import AbstractSource, Search, promising
from ._space import Space

# The number of random steps is `min(_PER_COLUMN · columns, _MOST, samples /
# _SAMPLES_EACH)`.
_PER_COLUMN, _MOST, _SAMPLES_EACH = 30, 130, 10
# Beyond this many columns, the steps are too few to follow a law.
_MOST_COLUMNS = 8
# How many steps a pair of columns is tried with.
_TRIAL = 16
# Up to this many columns, quartics are few enough to help the steps.
_QUARTIC = 4


class Flexible(AbstractSource):
    def kind(self, space: Space) -> str | None:
        return "smooth functions" if space.size <= _MOST_COLUMNS else None

    def needed(self, search: Search) -> bool:
        return not (search.settled or search.sample.drifting)

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        space, sample, guide = search.space, search.sample, search.guide
        if (simple := guide or fit(space.base, sample)) is None:
            return
        count = min(_PER_COLUMN * space.size, _MOST, len(sample.x) // _SAMPLES_EACH + 1)
        known = [law.terms for law in search.laws if law.short]
        degree = (
            4 if 2 < space.size <= _QUARTIC else 3 if space.has_polynomial(4) else 2
        )
        base = union([simple.terms, space.base, space.polynomial(degree), *known])[0]

        def steps(columns: Sequence[int], count: int) -> Terms:
            family, weight, bias = random_steps(
                sample.x[:, list(columns)], count, search.rng
            )
            return Terms.powers(
                Atoms(family, weight @ np.eye(space.size)[list(columns)], bias)
            )

        def fitted(terms: Terms) -> Candidate | None:
            near = np.pad(simple.coefficients, (0, len(terms) - len(simple.terms)))
            return fit(terms, sample, near=near, short=False)

        every = range(space.size)
        if (general := fitted(base + steps(every, count))) is None:
            return
        if space.size == 2 or general.pattern.white or not promising(general, sample):
            yield general
            return
        # A potential often bends in two columns only, and steps go further in those.
        pairs = list(itertools.combinations(every, 2))
        base = base + steps(every, 0)
        terms, (first, *places) = union(
            [base, *(steps(p, _TRIAL)[-_TRIAL:] for p in pairs)]
        )
        forms = pencil(terms, sample, even_weights(terms, sample))
        if forms is not None:
            squares = forms.take(
                np.array([np.append(first, p) for p in places])
            ).least()
            pair = steps(pairs[int(np.argmin(squares))], count)
            focused = fitted(base + pair + steps(every, count // 4))
            if focused and focused.residuals.scatter < general.residuals.scatter:
                general = focused
        yield general
