"""The terms that a field on a grid may have, and the densities of its laws."""

import itertools
from collections.abc import Iterator, Sequence

from ..._terms._stencils import Factor, Stencils, Term

# The stencils that suit a smooth field rather than a lattice, and the least number of
# sites in a ring that has them.
SMOOTH, _SMALLEST_RING = {"slope", "curvature"}, 16


def _monomials(fields: int, *degrees: int) -> list[tuple[Factor, ...]]:
    values = [Factor(field) for field in range(fields)]
    choose = itertools.combinations_with_replacement
    return [factors for degree in degrees for factors in choose(values, degree)]


def _along(axis: int, *names: str) -> Stencils:
    return tuple((axis, name) for name in names)


def _edges(axis: int, fields: int, degrees: range) -> Iterator[Term]:
    powers = ((Factor(f),) * degree for f in range(fields) for degree in degrees)
    for factors in dict.fromkeys(powers):
        yield from (Term(factors, _along(axis, end)) for end in ("first", "last"))


def rate_terms(shape: Sequence[int], periodic: Sequence[bool]) -> Iterator[Term]:
    """Reactions, the differences of fluxes, and what holds at the ends alone.

    A term that ends in a difference keeps the total of the field that it adds to.
    """
    fields, *sizes = shape
    yield from map(Term, _monomials(fields, 0, 1, 2, 3))
    yield from (Term((Factor(f, function="sin"),)) for f in range(fields))
    for axis, ring in enumerate(periodic):
        fine = ring and sizes[axis] >= _SMALLEST_RING
        second = _along(axis, "forward", "backward")
        central, outflow = _along(axis, "mean", "backward"), _along(axis, "backward")
        for factors in _monomials(fields, *((1, 2, 3) if fields == 1 else (1, 2))):
            yield from (Term(factors, second), Term(factors, central))
            if fine:
                yield from (
                    Term(factors, _along(axis, name)) for name in sorted(SMOOTH)
                )
        for f in range(fields):
            u, stretch = Factor(f), Factor(f, _along(axis, "forward"))
            yield from (Term((stretch,) * power, outflow) for power in (2, 3))
            for function in ("exp", "decay", "sin"):
                yield Term((stretch._replace(function=function),), outflow)
            yield Term((u, Factor(f, _along(axis, "next"))), outflow)
            yield from (Term((u,), second + central), Term((u,), second + second))
            if fine:
                yield Term((u,), _along(axis, "curvature", "slope"))
                yield Term((u,), _along(axis, "curvature", "curvature"))
                slope = Factor(f, _along(axis, "slope"))
                yield Term((slope, slope))
                yield from (Term((Factor(g), slope)) for g in range(fields) if g != f)
        if not ring:
            yield from _edges(axis, fields, range(4))


def densities(fields: int, periodic: Sequence[bool], smooth: bool) -> Iterator[Term]:
    """Terms whose sums over the sites may make up a law, the simplest first."""
    yield from map(Term, _monomials(fields, 1, 2, 3))
    quartics = _monomials(fields, 4)
    yield from (Term(x) for x in quartics if x[0] == x[1] and x[2] == x[3])
    for axis, ring in enumerate(periodic):
        fine = smooth and ring
        here = () if fine else _along(axis, "mean")
        slope = _along(axis, "slope" if fine else "forward")
        bend = _along(axis, *(["curvature"] if fine else ["forward", "backward"]))
        for f, g in itertools.combinations(range(fields), 2):
            yield Term((Factor(f, here), Factor(g, slope)))
            yield Term((Factor(f, slope), Factor(g, slope)))
        for f in range(fields):
            stretch = Factor(f, slope)
            yield from (Term((stretch,) * power) for power in (2, 3, 4))
            yield from (
                Term((Factor(f, here), stretch, stretch)),
                Term((Factor(f, bend),) * 2),
            )
            for function in () if fine else ("exp", "decay", "cos"):
                bond = stretch._replace(function=function)
                yield Term((bond,))
                # What a bond's energy carries along.
                others = (g for g in range(fields) if g != f and function != "cos")
                yield from (Term((Factor(g, here), bond)) for g in others)
        if not ring:
            yield from _edges(axis, fields, range(1, 5))
    yield from (Term((Factor(f, function="cos"),)) for f in range(fields))
