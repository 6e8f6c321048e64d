"""Terms on a grid: stencils applied to products of stencils of the fields.

Values on the bond from a site to the next are kept at the site. An axis that is not
periodic has no last bond, so that value is zero, and nothing flows through its ends.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from fractions import Fraction
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, Shaped

from ._family import Expr
from ._sums import AbstractSums
from ._terms import Numbers, product

Values = Shaped[Numbers, "samples *sites"]
# Each is an axis, and the name of a stencil. They are applied in turn.
Stencils = tuple[tuple[int, str], ...]


class Stencil(NamedTuple):
    """`Σₖ weights[k] · u[i + first + k]`."""

    symbol: str
    meaning: str
    first: int
    weights: str


# Model files know these by name: none is ever changed or withdrawn.
STENCILS = {
    "forward": Stencil("δ₊", "the forward difference", 0, "-1 1"),
    "backward": Stencil("δ₋", "the backward difference", -1, "-1 1"),
    "mean": Stencil("μ₊", "the mean of a site and the next", 0, "1/2 1/2"),
    "next": Stencil("S₊", "the next site", 1, "1"),
    "first": Stencil("first", "zero but at the first site", 0, "1"),
    "last": Stencil("last", "zero but at the last site", 0, "1"),
    "slope": Stencil(
        "∂",
        "the derivative by the site's number, to eighth order",
        -4,
        "1/280 -4/105 1/5 -4/5 0 4/5 -1/5 4/105 -1/280",
    ),
    "curvature": Stencil(
        "∂²",
        "the second derivative by the site's number, to eighth order",
        -4,
        "-1/560 8/315 -1/5 8/5 -205/72 8/5 -1/5 8/315 -1/560",
    ),
}
FUNCTIONS = {"identity": "{}", "sin": "sin({})", "cos": "cos({})"}
FUNCTIONS |= {"exp": "exp({})", "decay": "exp(−{})"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Factor(NamedTuple):
    """`function(stencils(field))`."""

    field: int
    stencils: Stencils = ()
    function: str = "identity"


class Term(NamedTuple):
    """`stencils(∏ factors)`."""

    factors: tuple[Factor, ...]
    stencils: Stencils = ()

    def uses(self) -> set[str]:
        """The names of its stencils."""
        every = (self.stencils, *(factor.stencils for factor in self.factors))
        return {name for stencils in every for _, name in stencils}

    @property
    def polynomial(self) -> bool:
        return all(factor.function == "identity" for factor in self.factors)


class Lattice(eqx.Module):
    """Terms on one grid.

    Attributes:
        columns: The column of each field at each site.
        labels: The fields' names.
    """

    columns: Int[Numbers, "fields *sites"]
    labels: tuple[str, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)
    terms: tuple[Term, ...] = eqx.field(static=True)

    def having(self, terms: Sequence[Term]) -> "Lattice":
        """The same grid with other terms."""
        return dataclasses.replace(self, terms=tuple(terms))

    def text(self, term: Term) -> str:
        """A term in the notation that `legend` explains."""

        def applied(stencils: Stencils, text: str) -> str:
            for axis, name in stencils:
                bare = text.isidentifier() and name not in ("first", "last")
                mark = STENCILS[name].symbol + "ᵢⱼ"[axis] * (len(self.periodic) > 1)
                text = mark + (text if bare and text in self.labels else f"({text})")
            return text

        parts = []
        for (field, stencils, function), same in itertools.groupby(term.factors):
            text = FUNCTIONS[function].format(applied(stencils, self.labels[field]))
            if (power := len(list(same))) > 1:
                text = (f"({text})" if stencils else text) + superscript(power)
            parts.append(text)
        return applied(term.stencils, " ".join(parts) or "1" * bool(term.stencils))

    def legend(self) -> str:
        """What the symbols in its terms mean."""
        used = set().union(*(term.uses() for term in self.terms))
        meanings = [
            f"{s.symbol} is {s.meaning}" for n, s in STENCILS.items() if n in used
        ]
        return "; ".join(meanings) + "." * bool(meanings)


def superscript(power: int) -> str:
    return str(power).translate(_SUPERSCRIPTS)


def site_values(
    lattice: Lattice, y: Shaped[Numbers, "samples state"], xp: ModuleType = np
) -> Iterator[Values]:
    """Each term at every site. A NumPy array of symbols gives its formulas."""
    fields = [y[:, columns] for columns in lattice.columns]

    def applied(stencils: Stencils, u: Values) -> Values:
        for axis, name in stencils:
            u = _apply(name, u, 1 + axis, lattice.periodic[axis], xp)
        return u

    @functools.cache
    def value(factor: Factor) -> Values:
        u, function = applied(factor.stencils, fields[factor.field]), factor.function
        if function == "identity":
            return u
        function, u = ("exp", -u) if function == "decay" else (function, u)
        if y.dtype != object:
            return getattr(xp, function)(u)
        import sympy

        return np.frompyfunc(getattr(sympy, function), 1, 1)(u)

    for term in lattice.terms:
        factors = list(map(value, term.factors)) or [xp.ones_like(fields[0])]
        yield applied(term.stencils, functools.reduce(operator.mul, factors))


def _apply(name: str, u: Values, axis: int, periodic: bool, xp: ModuleType) -> Values:
    size, stencil = u.shape[axis], STENCILS[name]
    index = np.arange(size).reshape(-1, *[1] * (u.ndim - 1 - axis))
    if name in ("first", "last"):
        return xp.where(index == (0 if name == "first" else size - 1), u, 0)
    bonds = lambda u: u if periodic else xp.where(index < size - 1, u, 0)
    u = bonds(u) if name == "backward" else u
    parts = []
    for shift, weight in enumerate(_weights(name), start=stencil.first):
        if weight:
            part = xp.roll(u, -shift, axis) if shift else u
            factor = np.array(weight) if u.dtype == object else float(weight)
            parts.append(part if weight == 1 else factor * part)
    total = functools.reduce(operator.add, parts)
    return total if name == "backward" else bonds(total)


@functools.cache
def _weights(name: str) -> list[Fraction]:
    return list(map(Fraction, STENCILS[name].weights.split()))


class SiteSums(AbstractSums):
    """`coefficients @ Σ terms`, where the sum is over the sites."""

    lattice: Lattice
    coefficients: Float[Numbers, "outputs terms"]

    @property
    def state_size(self) -> int:
        return self.lattice.columns.size

    def values(
        self, y: Float[Numbers, "samples state"], xp: ModuleType = np
    ) -> Float[Numbers, "samples outputs"]:
        return product(self.coefficients, totals(self.lattice, y, xp), xp).T

    def outputs(self, chosen: Sequence[int]) -> "SiteSums":
        coefficients = np.asarray(self.coefficients)[list(chosen)]
        used = np.flatnonzero(coefficients.any(axis=0))
        lattice = self.lattice.having([self.lattice.terms[j] for j in used])
        return SiteSums(lattice, coefficients[:, used])

    def summands(self, output: int, columns: Sequence[Expr]) -> list[Expr]:
        import sympy

        lattice = self.outputs([output]).lattice
        values = site_values(lattice, np.array([columns], object))
        return [sympy.sympify(x) for u in values for x in u.ravel()]

    def amounts(self, output: int) -> Float[np.ndarray, " summands"]:
        row = np.asarray(self.coefficients[output])
        return np.repeat(row[row != 0], self.lattice.columns[0].size)


def totals(
    lattice: Lattice, y: Float[Numbers, "samples state"], xp: ModuleType = np
) -> Float[Numbers, "terms samples"]:
    """Each term's sum over the sites."""
    sums = [u.reshape(len(y), -1).sum(axis=1) for u in site_values(lattice, y, xp)]
    return xp.stack(sums) if sums else xp.zeros((0, len(y)), y.dtype)
