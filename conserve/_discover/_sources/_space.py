"""The variables in which sources build their terms."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._data._coordinates import Coordinates
from ..._data._observations import Observations
from ..._terms import NO_TERMS, Atoms, Domain, Terms, proposals, shapes, union
from ..._terms._families import Expression, Linear
from .._candidate import Inner
from .._sample import SearchData, searched_columns
from .._tuning import start

# The most terms in a polynomial; solving costs their cube.
_MOST_TERMS = 240


class Space:
    """What is known of the columns that a `SearchData` holds.

    Attributes:
        names: Their names.
        embedding: Gives them from all the standardised columns.
        domain: The samples, and the map to the user's units.
        reduced: Whether many directions of the state hold only noise.
        components: The directions that do not, as rows.
        linear: The columns, as atoms.
        own: The user's terms.
    """

    def __init__(
        self,
        observations: Observations,
        coordinates: Coordinates,
        sample: SearchData,
        own: Sequence[Expression],
    ) -> None:
        columns, size = searched_columns(observations), sample.x.shape[1]
        origin, scale = coordinates.origin, coordinates.scale
        self.size = size
        self.names = tuple(np.array(observations.names, object)[columns])
        self.embedding = np.eye(len(columns))[columns]
        self.domain = Domain(sample.x, np.diag(scale[columns]), origin[columns])
        self.reduced = coordinates.reduced
        self.components = coordinates.encoder[:, columns]
        self.linear = Atoms(Linear(), np.eye(size), np.zeros(size))
        to_user = scale[:, None] * self.embedding.T
        groups = [Terms.powers(Atoms(term, to_user, origin)) for term in own]
        self.own = union(groups)[0] if groups else NO_TERMS

    def has_polynomial(self, degree: int) -> bool:
        """Whether all the monomials up to `degree` are few enough to try together."""
        limit = 2 * _MOST_TERMS if degree == 2 else _MOST_TERMS
        return math.comb(self.size + degree, degree) <= limit

    def polynomial(self, degree: int) -> Terms:
        """The monomials up to `degree`; if those are too many, the columns' powers."""
        if degree == 1 or self.has_polynomial(degree):
            return Terms.powers(self.linear, degree)
        return self.polynomial(degree - 1) + self.powers(degree)

    def powers(self, degree: int) -> Terms:
        """That power of each column."""
        index = np.arange(1, self.size + 1, dtype=np.int32)
        return Terms((self.linear,), np.tile(index[:, None], degree))

    @functools.cached_property
    def base(self) -> Terms:
        """What every formula may use: quadratics, and the user's terms."""
        return self.polynomial(2) + self.own

    @functools.cached_property
    def starts(self) -> dict[tuple[int, ...], list[list[tuple[Inner, Terms]]]]:
        """For each set of columns, the families' shapes in them, at each start."""
        result = {}
        for shape in shapes(self.domain):
            starts = [start(shape, constants) for constants in shape.starts]
            columns = np.flatnonzero(starts[0][1].support().any(axis=0))
            result.setdefault(tuple(columns.tolist()), []).append(starts)
        return result

    @functools.cached_property
    def proposals(self) -> list[Terms]:
        """The groups of atoms that the families propose."""
        return list(proposals(self.domain))
