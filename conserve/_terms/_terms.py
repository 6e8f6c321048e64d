"""Functions that are linear in their coefficients: sums of products of simple atoms.

Searching among them changes shapes all the time, so it runs in NumPy, in float64 and
with nothing to compile. The same objects evaluate in JAX once they are in a model.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._expression import Tree, evaluate

Points = Float[np.ndarray, "samples state"]

# Each kind of atom as a function of `u`, and its derivative given `u` and its value.
_KINDS = {
    "linear": (lambda u, xp: u, lambda u, value: np.ones_like(u)),
    "sin": (lambda u, xp: xp.sin(u), lambda u, value: np.cos(u)),
    "cos": (lambda u, xp: xp.cos(u), lambda u, value: -np.sin(u)),
    "log": (lambda u, xp: xp.log(u), lambda u, value: 1 / u),
    "tanh": (lambda u, xp: xp.tanh(u), lambda u, value: 1 - value**2),
    "reciprocal": (lambda u, xp: 1 / u, lambda u, value: -(value**2)),
}


def affine(x: Any, weight: Any, bias: Any, xp: Any = jnp) -> Any:
    """`weight @ x + bias` over the last axis of `x`, at full precision."""
    if xp is np:
        return x @ weight.T + bias
    weight, bias = jnp.asarray(weight, x.dtype), jnp.asarray(bias, x.dtype)
    return jnp.matmul(x, weight.T, precision="highest") + bias


class Atoms(eqx.Module):
    """Functions of `u = weight @ x + bias`.

    An elementwise `kind` gives an atom for each row. An inverse distance, `1 / |u|`,
    and a user's expression tree give one atom of all the rows.
    """

    kind: str | tuple = eqx.field(static=True)
    weight: Any
    bias: Any

    def __len__(self) -> int:
        return len(self.bias) if self.kind in _KINDS else 1


# The evaluation is in functions because binding a module's method costs more than the
# arithmetic on a few hundred states, and a fit evaluates terms some 100,000 times.
def _atoms(kind: str | tuple, u: Any, xp: Any) -> Any:
    if isinstance(kind, tuple):
        tree: Tree = kind
        return evaluate(tree, u, xp)[..., None]
    if kind == "inverse distance":
        return 1 / xp.sqrt((u**2).sum(axis=-1, keepdims=True))
    return _KINDS[kind][0](u, xp)


def _linearised_atoms(group: Atoms, x: Points) -> tuple[np.ndarray, np.ndarray]:
    kind, weight = group.kind, group.weight
    u = affine(x, weight, group.bias, np)
    value = _atoms(kind, u, np)
    if isinstance(kind, tuple):
        shifts = 1e-5 * weight.T[:, None]
        change = _atoms(kind, u + shifts, np) - _atoms(kind, u - shifts, np)
        return value, change / 2e-5
    if kind == "inverse distance":
        return value, (-(value**3) * u @ weight).T[..., None]
    return value, weight.T[:, None] * _KINDS[kind][1](u, value)


class Terms(eqx.Module):
    """Products of atoms.

    Row `i` of `factors` lists the atoms of term `i`, counting from one through all the
    groups in `atoms`. Zero pads it.
    """

    atoms: tuple[Atoms, ...]
    factors: Any

    @staticmethod
    def powers(atoms: Atoms, degree: int = 1) -> "Terms":
        """Every product of up to `degree` of the atoms, apart from the constant."""
        rows = itertools.combinations_with_replacement(range(len(atoms) + 1), degree)
        return Terms((atoms,), np.array(list(rows)[1:], np.int32).reshape(-1, degree))

    def __len__(self) -> int:
        return len(self.factors)

    def __add__(self, other: "Terms") -> "Terms":
        atoms, ours, theirs = self._join(other)
        return _distinct(atoms, ours + theirs)

    def __mul__(self, other: "Terms") -> "Terms":
        atoms, ours, theirs = self._join(other)
        return _distinct(atoms, (a + b for a in ours for b in theirs))

    def __getitem__(self, index: Any) -> "Terms":
        """Some of the terms, without the groups of atoms that they do not use."""
        factors = np.asarray(self.factors)[index]
        atoms, kept, start = [], [0], 1
        for group in self.atoms:
            numbers = range(start, start := start + len(group))
            if np.isin(factors, numbers).any():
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
        linear = [a.kind == "linear" for a in self.atoms for _ in range(len(a))]
        return np.array([True, *linear])[self.factors].min(axis=1)

    def after(self, weight: np.ndarray) -> "Terms":
        """The terms as functions of `z`, where `x = weight @ z`."""
        atoms = (Atoms(a.kind, a.weight @ weight, a.bias) for a in self.atoms)
        return Terms(tuple(atoms), self.factors)

    def _join(self, other: "Terms") -> tuple[list[Atoms], list, list]:
        """The atoms of both, and the factors of each in their joint numbering."""
        atoms, numbers = list(self.atoms), [0]
        for group in other.atoms:
            if not any(group is a for a in atoms):
                atoms.append(group)
            before = itertools.takewhile(lambda a, group=group: a is not group, atoms)
            start = 1 + sum(map(len, before))
            numbers.extend(range(start, start + len(group)))
        return atoms, self.factors.tolist(), np.array(numbers)[other.factors].tolist()


NO_TERMS = Terms((), np.zeros((0, 1), np.int32))


def term_values(terms: Terms, x: Any, xp: Any = np) -> Any:
    """The terms at the states along the last axis of `x`."""
    groups = [_atoms(a.kind, affine(x, a.weight, a.bias, xp), xp) for a in terms.atoms]
    values = xp.concatenate([xp.ones_like(x[..., :1]), *groups], axis=-1)
    first, *others = terms.factors.T
    product = values[..., first]
    for column in others:
        product = product * values[..., column]
    return product


def term_gradients(terms: Terms, x: Points) -> Float[np.ndarray, "state samples terms"]:
    """Their gradients, in NumPy."""
    constant = np.ones((len(x), 1)), np.zeros((*x.T.shape, 1))
    groups = [constant, *(_linearised_atoms(group, x) for group in terms.atoms)]
    values, slopes = (np.concatenate(part, -1) for part in zip(*groups, strict=True))
    first, *others = np.asarray(terms.factors).T
    product, result = values.take(first, -1), slopes.take(first, -1)
    for column in others:
        factor = values.take(column, -1)
        result *= factor
        result += product * slopes.take(column, -1)
        product *= factor
    return result


def steps(x: Points, count: int, rng: np.random.Generator) -> Terms:
    """Smooth steps along each column, and `count` more, each between two samples.

    Placed by the data, they do not depend on the columns' order, units or zero.
    """
    spread = x.std(axis=0) + 1e-300
    start, end = x[rng.integers(len(x), size=(2, count))]
    span = (end - start) / spread
    weight = 2.5 * span / (np.sum(span**2, axis=1, keepdims=True) + 0.7) / spread
    centres = np.quantile(x, [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99], axis=0)
    weight = np.vstack([np.tile(np.diag(1.5 / spread), (len(centres), 1)), weight])
    centres = np.vstack([np.repeat(centres, len(spread), axis=0), (start + end) / 2])
    return Terms.powers(Atoms("tanh", weight, -np.sum(weight * centres, axis=1)))


def _distinct(atoms: Sequence[Atoms], rows: Iterable[list[int]]) -> Terms:
    products = list(dict.fromkeys(tuple(sorted(filter(None, row))) for row in rows))
    depth = max([1, *map(len, products)])
    padded = [(0,) * (depth - len(row)) + row for row in products]
    return Terms(tuple(atoms), np.array(padded, np.int32).reshape(-1, depth))


class Expansion(eqx.Module):
    """The function `coefficients @ terms((y - origin) / scale)`."""

    terms: Terms
    coefficients: Any
    origin: Any
    scale: Any

    def __call__(
        self, y: Float[ArrayLike, "..."] | Sequence
    ) -> Float[Array, "*batch outputs"]:
        y = jnp.asarray(y, None if eqx.is_inexact_array(y) else float)
        if y.shape[-1:] != self.origin.shape:
            raise ValueError(
                f"Expected a state of {len(self.origin)} numbers, got shape {y.shape}."
            )
        x = (y - jnp.asarray(self.origin, y.dtype)) / jnp.asarray(self.scale, y.dtype)
        return affine(term_values(self.terms, x, jnp), self.coefficients, 0.0)

    def gradients(self, y: Points) -> Float[np.ndarray, "samples outputs state"]:
        """The Jacobian at each state, in NumPy."""
        slopes = term_gradients(self.terms, (y - self.origin) / self.scale)
        return (slopes @ self.coefficients.T).transpose(1, 2, 0) / self.scale

    def padded(self) -> "Expansion":
        """The same function, in one of a few shapes, to save compiling."""
        terms = self.terms.padded(depth=4)
        widths = (0, 0), (0, len(terms) - len(self.terms))
        return Expansion(
            terms, np.pad(self.coefficients, widths), self.origin, self.scale
        )


def stack(
    functions: Sequence[tuple[Terms, np.ndarray]], origin: np.ndarray, scale: np.ndarray
) -> Expansion:
    """One function whose outputs are the given sums of terms."""
    total = sum((terms for terms, _ in functions), NO_TERMS)
    coefficients = np.zeros((len(functions), len(total)))
    for row, (terms, values) in zip(coefficients, functions, strict=True):
        _, ours, theirs = total._join(terms)
        position = {tuple(sorted(filter(None, f))): i for i, f in enumerate(ours)}
        row[[position[tuple(sorted(filter(None, f)))] for f in theirs]] = values
    return Expansion(total, coefficients, origin, scale)
