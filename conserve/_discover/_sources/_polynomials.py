"""Polynomials in the columns, with the terms that the user gave."""

from collections.abc import Iterator

from ..._terms import NO_TERMS, union
from .._candidate import Candidate, preferred
from ._source import AbstractSource, Search, sparsest, sparsest_and_rivals
from ._space import Space

# Up to this many columns, more terms are tried even on a quadratic that seems exact:
# they are cheap, and can show a small term that the test for a pattern misses.
FEW_COLUMNS = 2


def may_extend(search: Search) -> bool:
    """Whether terms beyond quadratics are worth trying."""
    return not search.settled_by(1 if search.space.size <= FEW_COLUMNS else 2)


class Quadratics(AbstractSource):
    def kind(self, space: Space) -> str | None:
        if space.reduced:
            return None
        return "quadratics" if space.has_polynomial(2) else "sums of squares"

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        yield from sparsest_and_rivals(search.space.base, search)


class HigherPolynomials(AbstractSource):
    def kind(self, space: Space) -> str | None:
        if space.reduced or not space.has_polynomial(3):
            return None
        return "cubics and quartics" if space.has_polynomial(4) else "cubics"

    def needed(self, search: Search) -> bool:
        return may_extend(search)

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        space = search.space
        # An earlier law's own atoms often recur, as 1/r does in the Runge–Lenz vector.
        formulas = [law.terms for law in search.laws if law.short]
        single = (t[(t.degrees() == 1) & ~t.polynomial()] for t in formulas)
        if len(known := union([NO_TERMS, *single])[0]):
            products = known + known * space.polynomial(1)
            terms = products + space.polynomial(3) + space.own
            yield sparsest(terms, search)
            yield sparsest(terms, search, favoured=len(products))
        degree = 4 if space.has_polynomial(4) else 3
        # A quartic holds the squares of quadratic laws, among which a cubic is lost.
        if degree == 3 or not search.settled:
            cubic = sparsest(space.polynomial(3) + space.own, search)
            yield cubic
            search = search._replace(
                best=preferred([search.best, cubic], search.sample)
            )
        if degree == 4:
            yield sparsest(space.polynomial(4) + space.own, search)
