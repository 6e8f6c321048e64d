"""Terms of particles: a potential between pairs and an outer one, and the laws.

With masses `m` and strengths `s`, such as charges, the energy is

    Σ mᵢ |vᵢ|²/2  +  Σᵢ<ⱼ sᵢ sⱼ U(|rᵢ - rⱼ|)  +  Σ mᵢ V(rᵢ)  +  Σ sᵢ W(rᵢ).

Point vortices lack the first sum. The parameters are the ratios `s / m`, then `s`, and
then the coefficients of the terms of `U` and of the outer ones. The field is a
polynomial in those.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ._family import Expr
from ._sums import AbstractSums
from ._terms import Numbers

Positions = Float[Numbers, "samples axes bodies"]
Pairs = Float[Numbers, "samples bodies bodies"]

# The axes of each component of a cross product.
PLANES = {"x": (1, 2), "y": (2, 0), "z": (0, 1)}


class Outer(NamedTuple):
    """A power of one coordinate, or for the axis `None` of the distance from zero."""

    axis: int | None
    power: int
    by_mass: bool


class Parts(NamedTuple):
    """A vector of parameters, split."""

    ratios: Float[Numbers, " bodies"]
    strengths: Float[Numbers, " bodies"]
    pair: Float[Numbers, " pair"]
    outer: Float[Numbers, " outer"]

    @property
    def masses(self) -> Float[Numbers, " bodies"]:
        return self.strengths / self.ratios


class Potential(eqx.Module):
    """The bodies' columns, and the terms of their potentials.

    Attributes:
        length: The unit in which the terms take distances.
        powers: Those of the distance in `U`. Zero stands for the logarithm.
        steps: Further terms `tanh((log r - centre) / width)`: a network of one layer.
    """

    positions: Int[Numbers, "axes bodies"]
    velocities: Int[Numbers, "axes bodies"] | None
    length: Float[Numbers, ""]
    steps: Float[Numbers, "steps 2"]
    labels: tuple[str, ...] = eqx.field(static=True)
    powers: tuple[int, ...] = eqx.field(static=True)
    outer: tuple[Outer, ...] = eqx.field(static=True)

    @property
    def n_parameters(self) -> int:
        bodies = len(self.labels)
        return 2 * bodies + len(self.powers) + len(self.steps) + len(self.outer)

    def split(self, parameters: Float[Numbers, " parameters"]) -> Parts:
        bodies, pair = len(self.labels), len(self.powers) + len(self.steps)
        edges = itertools.pairwise([0, bodies, 2 * bodies, 2 * bodies + pair, None])
        return Parts(*(parameters[a:b] for a, b in edges))

    def keeping(self, used: np.ndarray) -> "Potential":
        """With only the terms whose parameters are `used`."""
        *_, pair, outer = map(np.asarray, self.split(used))
        return dataclasses.replace(
            self,
            powers=tuple(itertools.compress(self.powers, pair)),
            steps=np.asarray(self.steps)[pair[len(self.powers) :]],
            outer=tuple(itertools.compress(self.outer, outer)),
        )

    def units(self) -> Float[np.ndarray, " terms"]:
        """What turns each term's coefficient into the one that a formula shows."""
        powers = [*self.powers, *[0] * len(self.steps), *(o.power for o in self.outer)]
        return float(self.length) ** -np.array(powers, float)


def scaled_positions(
    potential: Potential, y: Float[Numbers, "samples state"], xp: ModuleType
) -> Positions:
    return y[:, potential.positions] / xp.asarray(potential.length, y.dtype)


def separations(
    r: Positions, xp: ModuleType
) -> tuple[Float[Numbers, "samples axes bodies bodies"], Pairs]:
    """`rᵢ - rⱼ`, and its square, which is set to one where `i = j`."""
    d = r[..., :, None] - r[..., None, :]
    return d, (d * d).sum(axis=1) + xp.eye(r.shape[-1], dtype=r.dtype)


def pair_values(potential: Potential, square: Pairs, xp: ModuleType) -> Iterator[Pairs]:
    """Each term of `U`. The logarithm is that of the distance in the user's units."""
    for power in potential.powers:
        if power:
            yield _power(square, power, xp)
        else:
            yield xp.log(square) / 2 + xp.log(
                xp.asarray(potential.length, square.dtype)
            )
    for centre, width in xp.asarray(potential.steps, square.dtype):
        yield xp.tanh((xp.log(square) / 2 - centre) / width)


def pair_pulls(potential: Potential, square: Pairs, xp: ModuleType) -> Iterator[Pairs]:
    """`-U'(r) / r` for each term, which times `rᵢ - rⱼ` is minus its gradient."""
    for power in potential.powers:
        yield -(power or 1) * _power(square, power - 2, xp)
    for centre, width in xp.asarray(potential.steps, square.dtype):
        yield (xp.tanh((xp.log(square) / 2 - centre) / width) ** 2 - 1) / width / square


def outer_terms(
    potential: Potential, r: Positions, xp: ModuleType
) -> Iterator[tuple[Float[Numbers, "samples bodies"], Positions]]:
    """Each outer term at each body, and minus its gradient."""
    for axis, power, _ in potential.outer:
        if axis is None:
            square = (r * r).sum(axis=1)
            pull = -power * _power(square, power - 2, xp)[:, None] * r
            yield _power(square, power, xp), pull
        else:
            along = xp.eye(r.shape[1], dtype=r.dtype)[axis, :, None]
            yield r[:, axis] ** power, -power * r[:, axis, None] ** (power - 1) * along


def _power(square: Numbers, power: int, xp: ModuleType) -> Numbers:
    """`√square ** power`, by products, which NumPy takes far faster than a power."""
    base = square if power > 0 else 1 / square
    result = xp.sqrt(base) if power % 2 else xp.ones_like(base)
    for _ in range(abs(power) // 2):
        result = result * base
    return result


class BodySums(AbstractSums):
    """Some of the classical laws of the bodies.

    Attributes:
        laws: Each is "energy", or a kind and an axis: "momentum x", "angular z" or
            "centre z", the angular momentum of the centre of mass. For point vortices,
            the momentum is `Σ m r`, and the angular momentum `Σ m |r|²`.
    """

    potential: Potential
    parameters: Float[Numbers, " parameters"]
    laws: tuple[str, ...] = eqx.field(static=True)

    @property
    def state_size(self) -> int:
        return self.potential.positions.size * (
            1 + (self.potential.velocities is not None)
        )

    def outputs(self, chosen: Sequence[int]) -> "BodySums":
        return dataclasses.replace(self, laws=tuple(self.laws[i] for i in chosen))

    def values(
        self, y: Float[Numbers, "samples state"], xp: ModuleType = np
    ) -> Float[Numbers, "samples outputs"]:
        potential = self.potential
        parts = potential.split(xp.asarray(self.parameters, y.dtype))
        r, m, results = y[:, potential.positions], parts.masses, []
        v = None if potential.velocities is None else y[:, potential.velocities]
        for law in self.laws:
            kind, _, axis = law.partition(" ")
            if kind == "energy":
                each = _potential_energies(potential, parts, y, xp)
                each += 0 if v is None else m * (v * v).sum(axis=1) / 2
            elif kind == "momentum":
                each = m * (r if v is None else v)[:, "xyz".index(axis)]
            elif v is None:
                each = m * (r * r).sum(axis=1)
            else:
                a, b = PLANES[axis]
                arm = (
                    r if kind == "angular" else (m / m.sum() * r).sum(2, keepdims=True)
                )
                each = m * (arm[:, a] * v[:, b] - arm[:, b] * v[:, a])
            results.append(each.sum(axis=1))
        return xp.stack(results, axis=1) if results else y[:, :0]

    def summands(self, output: int, columns: Sequence[Expr]) -> list[Expr]:
        import sympy

        potential, y = self.potential, np.array(columns, object)
        kind, _, axis = self.laws[output].partition(" ")
        r = y[potential.positions]
        v = None if potential.velocities is None else y[potential.velocities]
        if kind == "momentum":
            return list((r if v is None else v)["xyz".index(axis)])
        if kind == "energy":
            i, j = np.triu_indices(r.shape[1], 1)
            radial = lambda squares, p: [
                s ** sympy.Rational(p, 2) if p else sympy.log(sympy.sqrt(s))
                for s in squares
            ]
            terms = [] if v is None else list((v**2).ravel())
            for power in potential.powers:
                terms += radial(((r[:, i] - r[:, j]) ** 2).sum(axis=0), power)
            for a, power, _ in potential.outer:
                terms += (
                    radial((r**2).sum(0), power) if a is None else list(r[a] ** power)
                )
            return terms
        if v is None:
            return list((r**2).ravel())
        a, b = PLANES[axis]
        times = np.multiply if kind == "angular" else np.outer
        return [*times(r[a], v[b]).ravel(), *times(r[b], v[a]).ravel()]

    def amounts(self, output: int) -> Float[np.ndarray, " summands"]:
        potential, kind = self.potential, self.laws[output].partition(" ")[0]
        parts = potential.split(np.asarray(self.parameters))
        m, s = np.asarray(parts.masses), parts.strengths
        axes, moving = len(potential.positions), potential.velocities is not None
        if kind == "momentum":
            return m
        if kind == "energy":
            i, j = np.triu_indices(len(m), 1)
            weights = [s[i] * s[j]] * len(parts.pair)
            weights += [m if term.by_mass else s for term in potential.outer]
            shown = np.append(parts.pair, parts.outer) * potential.units()
            terms = (c * w for c, w in zip(shown, weights, strict=True))
            return np.concatenate([np.tile(m / 2, axes * moving), *terms])
        each = m if kind == "angular" else np.outer(m, m).ravel() / m.sum()
        return np.append(each, -each if moving else each)


def _potential_energies(
    potential: Potential,
    parts: Parts,
    y: Float[Numbers, "samples state"],
    xp: ModuleType,
) -> Float[Numbers, "samples bodies"]:
    """Each body's share, with half of each of its pairs'."""
    r, s = scaled_positions(potential, y, xp), parts.strengths
    others = s * (1 - xp.eye(len(s), dtype=y.dtype))
    terms = pair_values(potential, separations(r, xp)[1], xp)
    total = xp.zeros_like(r[:, 0])
    for c, term in zip(parts.pair, terms, strict=True):
        total += s * (c * others * term).sum(axis=-1) / 2
    outer = zip(
        parts.outer, potential.outer, outer_terms(potential, r, xp), strict=True
    )
    for c, term, (value, _) in outer:
        total += c * (parts.masses if term.by_mass else s) * value
    return total
