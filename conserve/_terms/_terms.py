"""Terms: products of atoms.

Searching among them changes shapes all the time, so it runs in NumPy, in float64 and
with nothing to compile. The same code evaluates them in JAX once they are in a model.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from types import ModuleType
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ._families import Linear
from ._family import FAMILIES, AbstractFamily, Domain, Rows, Shape

Points = Float[np.ndarray, "samples state"]
Numbers = np.ndarray | Array
_Array = TypeVar("_Array", bound=Numbers)


def product(matrix: Numbers, x: Numbers, xp: ModuleType = jnp) -> Numbers:
    """`matrix @ x`, in the type of `x` and at full precision."""
    if xp is np:
        return matrix @ x
    return jnp.matmul(jnp.asarray(matrix, x.dtype), x, precision="highest")


class Atoms(eqx.Module):
    """The functions of `u = weight @ x + bias` that `family` defines."""

    family: AbstractFamily = eqx.field(static=True)
    weight: Float[Numbers, "rows state"]
    bias: Float[Numbers, " rows"]

    def __len__(self) -> int:
        return self.family.size(len(self.bias))


class Terms(eqx.Module):
    """Products of atoms.

    Row `i` of `factors` lists the atoms of term `i`, counting from one through all the
    groups in `atoms`. Zero pads it.
    """

    atoms: tuple[Atoms, ...]
    factors: Int[np.ndarray | Array, "terms depth"]

    @staticmethod
    def powers(atoms: Atoms, degree: int = 1) -> "Terms":
        """Every product of up to `degree` of the atoms, apart from the constant."""
        rows = itertools.combinations_with_replacement(range(len(atoms) + 1), degree)
        return Terms((atoms,), np.array(list(rows)[1:], np.int32).reshape(-1, degree))

    def __len__(self) -> int:
        return len(self.factors)

    def __add__(self, other: "Terms") -> "Terms":
        return union([self, other])[0]

    def __mul__(self, other: "Terms") -> "Terms":
        atoms, (ours, theirs) = _joint_numbering([self, other])
        return _distinct(atoms, (a + b for a in ours for b in theirs))

    def __getitem__(self, index: np.ndarray | list[int] | slice) -> "Terms":
        """Some of the terms, without the groups of atoms that they do not use."""
        factors = np.asarray(self.factors)[index]
        atoms, kept, start = [], [0], 1
        used = set(factors.ravel().tolist())
        for group in self.atoms:
            numbers = range(start, start := start + len(group))
            if not used.isdisjoint(numbers):
                atoms.append(group)
                kept.extend(numbers)
        factors = np.searchsorted(kept, factors).astype(np.int32)
        depth = np.count_nonzero(factors, axis=1).max(initial=1)
        return Terms(tuple(atoms), factors[:, -depth:])

    def padded(self, depth: int) -> "Terms":
        """With constant terms added, up to one of a few shapes, to save compiling."""
        rows, columns = self.factors.shape
        spare = max(32, 1 << rows.bit_length()) - rows
        widths = (0, spare), (max(depth - columns, 0), 0)
        return Terms(self.atoms, np.pad(self.factors, widths))

    def polynomial(self) -> np.ndarray:
        """Which terms are products of linear atoms alone."""
        linear = [a.family == Linear() for a in self.atoms for _ in range(len(a))]
        return np.array([True, *linear])[self.factors].min(axis=1)

    def degrees(self) -> Int[np.ndarray, " terms"]:
        """How many atoms each term is a product of."""
        return np.count_nonzero(self.factors, axis=1)

    def support(self) -> Bool[np.ndarray, "terms state"]:
        """Which coordinates each term depends on."""
        groups = [np.asarray(a.weight) != 0 for a in self.atoms]
        rows = [
            used if len(used) == len(a) else np.tile(used.any(axis=0), (len(a), 1))
            for a, used in zip(self.atoms, groups, strict=True)
        ]
        return np.vstack([np.zeros_like(rows[0][0]), *rows])[self.factors].any(axis=1)

    def after(self, weight: np.ndarray) -> "Terms":
        """The terms as functions of `z`, where `x = weight @ z`."""
        atoms = (Atoms(a.family, a.weight @ weight, a.bias) for a in self.atoms)
        return Terms(tuple(atoms), self.factors)


NO_TERMS = Terms((), np.zeros((0, 1), np.int32))


def union(parts: Sequence[Terms]) -> tuple[Terms, list[Int[np.ndarray, " _"]]]:
    """The distinct terms of all the `parts`, and where those of each part are."""
    atoms, factors = _joint_numbering(parts)
    position: dict[tuple[int, ...], int] = {}
    places = [
        [
            position.setdefault(tuple(sorted(filter(None, f))), len(position))
            for f in rows
        ]
        for rows in factors
    ]
    total = _distinct(atoms, map(list, position))
    return total, [np.array(place, int) for place in places]


def proposals(domain: Domain) -> Iterator[Terms]:
    """Each group of atoms that some family proposes for `domain`."""
    for family in FAMILIES.values():
        for group in family.propose(domain):
            yield Terms.powers(Atoms(*group))


def shapes(domain: Domain) -> Iterator[Shape]:
    """Each shape that some family proposes for `domain`."""
    for family in FAMILIES.values():
        yield from family.shapes(domain)


# These are functions because binding a module's method costs more than the arithmetic
# on a few hundred states. They work with the samples on the last axis, where NumPy is
# fastest, and return transposed views.
def term_values(
    terms: Terms, x: Float[_Array, "samples state"], xp: ModuleType = np
) -> Float[_Array, "samples terms"]:
    """The terms at each state."""
    groups = [a.family.values(_rows(a, x, xp), xp) for a in terms.atoms]
    values = xp.concatenate([xp.ones((1, len(x)), x.dtype), *groups])
    first, *others = terms.factors.T
    result = values[first]
    for column in others:
        result *= values[column]
    return result.T


def term_gradients(
    terms: Terms, x: Float[Numbers, "samples state"], xp: ModuleType = np
) -> Float[Numbers, "state samples terms"]:
    """Their gradients, by the product rule."""
    count, size = x.shape
    values, slopes = (
        [xp.ones((1, count), x.dtype)],
        [xp.zeros((size, 1, count), x.dtype)],
    )
    for group in terms.atoms:
        u, weight = _rows(group, x, xp), xp.asarray(group.weight, x.dtype)
        values.append(group.family.values(u, xp))
        with jax.default_matmul_precision("highest"):
            slopes.append(group.family.gradients(u, values[-1], weight, xp))
    values, slopes = xp.concatenate(values), xp.concatenate(slopes, axis=1)
    first, *others = terms.factors.T
    partial, result = values[first], xp.take(slopes, first, axis=1)
    for column in others:
        factor, slope = values[column], xp.take(slopes, column, axis=1)
        result *= factor
        slope *= partial
        result += slope
        partial *= factor
    return result.transpose(0, 2, 1)


def sum_gradient(
    terms: Terms, coefficients: Float[np.ndarray, " terms"], x: Points
) -> Float[np.ndarray, "state samples"]:
    """The gradient of `terms @ coefficients`, in reverse mode: no term's is formed."""
    rows, atoms = _atoms(terms, x)
    factors, adjoint = np.asarray(terms.factors), np.zeros_like(atoms)
    for k, column in enumerate(factors.T):
        used = np.flatnonzero(column)
        scatter = np.zeros((len(atoms), len(used)))
        scatter[column[used], np.arange(len(used))] = coefficients[used]
        others = [atoms[c] for c in np.delete(factors[used], k, axis=1).T]
        if others:
            adjoint += scatter @ functools.reduce(np.multiply, others)
        else:
            adjoint += scatter.sum(axis=1, keepdims=True)
    result, start = np.zeros(x.shape[::-1]), 1
    for group, u in zip(terms.atoms, rows, strict=True):
        part = slice(start, start := start + len(group))
        weight = np.asarray(group.weight)
        result += group.family.pullback(u, atoms[part], weight, adjoint[part])
    return result


def term_steepness(
    terms: Terms, x: Points, unit: Float[np.ndarray, " state"]
) -> Float[np.ndarray, "samples terms"]:
    """About `‖unit · ∇term‖²`: the product rule, without its cross terms."""
    rows, atoms = _atoms(terms, x)
    slopes, start = np.zeros_like(atoms), 1
    for group, u in zip(terms.atoms, rows, strict=True):
        part = slice(start, start := start + len(group))
        weight = np.asarray(group.weight) * unit
        slopes[part] = group.family.steepness(u, atoms[part], weight)
    atoms **= 2
    first, *others = terms.factors.T
    partial, result = atoms[first], slopes[first]
    for column in others:
        result *= atoms[column]
        result += partial * slopes[column]
        partial *= atoms[column]
    return result.T


def _atoms(
    terms: Terms, x: Points
) -> tuple[list[Rows], Float[np.ndarray, "atoms samples"]]:
    """The rows of each group, and all the atoms after a row of ones."""
    rows = [_rows(group, x, np) for group in terms.atoms]
    groups = (a.family.values(u, np) for a, u in zip(terms.atoms, rows, strict=True))
    return rows, np.concatenate([np.ones((1, len(x))), *groups])


def _rows(group: Atoms, x: Float[Numbers, "samples state"], xp: ModuleType) -> Rows:
    return product(group.weight, x.T, xp) + xp.asarray(group.bias, x.dtype)[:, None]


def _joint_numbering(parts: Sequence[Terms]) -> tuple[list[Atoms], list[list]]:
    atoms, starts, end, factors = [], {}, 1, []
    for part in parts:
        numbers = [0]
        for group in part.atoms:
            if id(group) not in starts:
                atoms.append(group)
                starts[id(group)], end = end, end + len(group)
            numbers.extend(range(starts[id(group)], starts[id(group)] + len(group)))
        factors.append(np.array(numbers)[part.factors].tolist())
    return atoms, factors


def _distinct(atoms: Sequence[Atoms], rows: Iterable[list[int]]) -> Terms:
    products = list(dict.fromkeys(tuple(sorted(filter(None, row))) for row in rows))
    depth = max([1, *map(len, products)])
    padded = [(0,) * (depth - len(row)) + row for row in products]
    return Terms(tuple(atoms), np.array(padded, np.int32).reshape(-1, depth))
