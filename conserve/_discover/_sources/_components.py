"""Laws in the principal components of a large state."""

from collections.abc import Iterator

import numpy as np

from ..._terms import Atoms, Terms
from ..._terms._families import Linear
from .._candidate import Candidate, fit
from .._pencil import even_weights, pencil
from ._source import AbstractSource, Search
from ._space import Space

# The largest noise, relative to its spread, of a component that is squared.
_MAX_NOISE = 0.2
# Runs fill a curved sheet if some quadratic is constant on all of them to this scatter.
_SHEET = 3.0
_MOST_SQUARED = 29


class Components(AbstractSource):
    """Linear and quadratic functions that tell the runs apart. They have no formula."""

    def kind(self, space: Space) -> str | None:
        return "quadratics in the principal components" if space.reduced else None

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        space, sample, rows = search.space, search.sample, search.space.components
        lines = Terms.powers(Atoms(Linear(), rows, np.zeros(len(rows))))
        linear = fit(lines + space.own, sample, objective="contrast", short=False)
        yield linear
        noise = np.linalg.norm(rows * sample.noise.mean(axis=1), axis=1)
        strong = rows[noise < _MAX_NOISE][:_MOST_SQUARED]
        if (linear and linear.pattern.white) or not len(strong):
            return
        # Runs that fill only a curved sheet of the space are told apart by many
        # functions that are constant on them and nowhere else.
        quadratic = Terms.powers(Atoms(Linear(), strong, np.zeros(len(strong))), 2)
        as_one = sample._replace(run=0 * sample.run, normals=sample.normals[:0])
        forms = pencil(quadratic, as_one, even_weights(quadratic, as_one))
        if forms is not None and forms.least() > _SHEET**2:
            yield fit(quadratic + space.own, sample, objective="contrast", short=False)
