"""The terms that a mechanism may have, from the simplest up."""

import enum
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._estimate import penalty
from ..._estimate._selection import STRONG
from ..._terms import NO_TERMS, AbstractFamily, Atoms, Domain, Terms, proposals, union
from ..._terms._families import Cosine, Linear, Reciprocal, Sine, random_steps
from ._links import Link
from ._mechanism import DRY, QUADRATIC, VISCOUS, Mechanism
from ._motion import Motion

_ONE = Terms((), np.zeros((1, 1), np.int32))
# Beyond so many positions, only the usual terms are tried in the mass matrix.
_FEW = 3
# A network for the potential has so many units for each position, beside those along
# it.
_UNITS = 6
# Of an angle that goes round, these harmonics do the same.
_HARMONICS = 3, 4, 5, 6
# A network for friction has a unit at each of these multiples of the typical speed.
_SPEEDS = np.array([0, 0.2, 0.45, 0.8, 1.25, 1.8, 2.5, 3.5])


class Tier(enum.IntEnum):
    """How far a search must go to try a term."""

    LINEAR = 0
    USUAL = 1
    FORMULA = 2
    FLEXIBLE = 3


class Form(enum.IntEnum):
    """The usual kinds of energy, each of which is tried whole."""

    SPRINGS = 0
    ANHARMONIC = 1
    HINGED = 2


_EVERY, _POLYNOMIAL = tuple(Form), (Form.SPRINGS, Form.ANHARMONIC)


class Library(NamedTuple):
    """A mechanism with every candidate term.

    Attributes:
        forms: The terms that each `Form` may have, with any law of friction.
        start: Coefficients that give each position a mass, and nothing else.
    """

    mechanism: Mechanism
    tiers: Int[np.ndarray, " candidates"]
    penalties: Float[np.ndarray, " candidates"]
    forms: Bool[np.ndarray, "3 candidates"]
    start: Float[np.ndarray, " candidates"]
    chart: "Chart"

    def keeping(self, support: Bool[np.ndarray, " candidates"]) -> "Library":
        """Some of the candidates."""
        arrays = self.tiers, self.penalties, self.forms, self.start
        mechanism = self.mechanism.keeping(support)
        return Library(mechanism, *(x[..., support] for x in arrays), self.chart)  # pyright: ignore[reportCallIssue]


class Chart(NamedTuple):
    """What is known of the positions.

    Attributes:
        weight: With `bias`, gives the user's positions and inputs from the field's.
        radians: How many are in a unit of each position; zero if it is no angle.
        wrapped: Which positions were wrapped, so that every term must be periodic.
        parameters: Which inputs are constant within each run.
        error: The relative standard error that the potential inherits from the links'
            lengths, or from an estimate of `radians`.
    """

    weight: Float[np.ndarray, "arguments arguments"]
    bias: Float[np.ndarray, " arguments"]
    radians: Float[np.ndarray, " positions"]
    wrapped: Bool[np.ndarray, " positions"]
    parameters: Bool[np.ndarray, " inputs"]
    links: list[Link]
    error: float = 0.0


class _Group(NamedTuple):
    tier: Tier
    terms: Terms
    shape: np.ndarray | None = None  # `B` for a mass, and `b` for a force.
    forms: tuple[Form, ...] = ()


class _Friction(NamedTuple):
    tier: Tier
    direction: Float[np.ndarray, "2 positions"]
    exponent: float
    band: tuple[float, float] = 0.0, 0.0


def library(
    motion: Motion, chart: Chart, own: Terms, rng: np.random.Generator
) -> Library:
    """The candidates for `motion`, with the user's `own` terms of the positions."""
    size = len(motion.v)
    groups = list(_of_bobs(chart) if chart.links else _of_positions(motion, chart, rng))
    groups.append(_Group(Tier.USUAL, own, forms=(Form.HINGED,)))
    groups += _of_inputs(motion, chart)
    # Masses, then potentials, then forces.
    groups.sort(key=lambda g: 1 if g.shape is None else 2 * (g.shape.ndim == 1))
    shapes = [g.shape for g in groups for _ in range(len(g.terms))]
    frictions = list(_frictions(motion, chart))
    tiers = np.array(
        [g.tier for g in groups for _ in range(len(g.terms))]
        + [f.tier for f in frictions]
    )
    links = chart.links
    mechanism = Mechanism(
        concatenate([g.terms for g in groups]),
        np.array([s for s in shapes if s is not None and s.ndim == 2]),
        np.reshape([s for s in shapes if s is not None and s.ndim == 1], (-1, size)),
        np.array([f.direction for f in frictions]),
        np.array([f.exponent for f in frictions]),
        np.array([f.band for f in frictions]),
        np.reshape([x.weight for x in links], (-1, 2, size)),
        np.reshape([x.bias for x in links], (-1, 2)),
    )
    start, masses = np.zeros(len(tiers)), np.asarray(mechanism.masses)
    start[: len(masses)] = (tiers[: len(masses)] == Tier.LINEAR) & (
        np.einsum("kii->k", masses) > 0
    )
    rivals = np.cumsum(np.bincount(tiers))[tiers]
    penalties = penalty(motion.bumps.shape[0] * size, rivals)  # pyright: ignore[reportOptionalSubscript]
    # Friction is viscous, unless the evidence for another law is strong.
    friction = penalties[mechanism.parts[-1]]
    friction += STRONG * (mechanism.exponents != VISCOUS)
    # Over a short arc, friction that is left out biases the force far beyond its error.
    # So it is kept if it exceeds its own standard error.
    if motion.brief:
        friction[:] = 1
    forms = [
        [form in g.forms for g in groups for _ in range(len(g.terms))]
        + [f.tier < Tier.FLEXIBLE for f in frictions]
        for form in Form
    ]
    return Library(mechanism, tiers, penalties, np.array(forms), start, chart)


def concatenate(parts: list[Terms]) -> Terms:
    """All the terms in order. Unlike a sum, this keeps those that are repeated."""
    total, places = union([NO_TERMS, *parts])
    return total[np.concatenate(places)]


def _atom(family: AbstractFamily, weight: np.ndarray, bias: float) -> Terms:
    """A group of its own, so that a mechanism evaluates only the atoms that it uses."""
    return Terms.powers(Atoms(family, weight[None], np.array([bias])))


def _waves(chart: Chart, rows: np.ndarray) -> Terms:
    """The cosine and the sine of each combination of the user's positions."""
    size = len(chart.radians)
    return concatenate(
        [
            _atom(family(), row @ chart.weight[:size], row @ chart.bias[:size])
            for row in rows
            if row.any()
            for family in (Cosine, Sine)
        ]
    )


def _symmetric(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    product = np.atleast_2d(a).T @ np.atleast_2d(b)
    return product if np.array_equal(a, b) else product + product.T


def _of_positions(
    motion: Motion, chart: Chart, rng: np.random.Generator
) -> Iterator[_Group]:
    size, scale = len(motion.v), np.diag(chart.weight)
    pick, angle = np.eye(len(scale)), np.diag(chart.radians)
    pairs = list(itertools.combinations(np.flatnonzero(chart.radians), 2))
    waves = lambda rows: _waves(chart, np.reshape(rows, (-1, size)))
    single = [waves(row) for row in angle]
    between = {(i, j): waves(angle[i] - angle[j]) for i, j in pairs}
    double = waves(2 * angle)
    straight = np.flatnonzero(~chart.wrapped)
    lines = {i: _atom(Linear(), pick[i], 0.0) for i in straight}
    linear = sum(lines.values(), NO_TERMS)
    squares = concatenate([x * x for x in lines.values()])

    for i, j in itertools.combinations_with_replacement(range(size), 2):
        shape = _symmetric(pick[i, :size], pick[j, :size])
        yield _Group(Tier.LINEAR, _ONE, shape, _EVERY * (i == j))
        yield _Group(Tier.USUAL, between.get((i, j), NO_TERMS), shape, (Form.HINGED,))  # pyright: ignore[reportArgumentType, reportCallIssue]
        if size <= _FEW:
            # As for angles measured from the previous link, carts, and polar axes.
            yield _Group(
                Tier.FORMULA, concatenate([*single, double, linear, squares]), shape
            )

    yield _Group(Tier.LINEAR, linear + linear * linear, forms=_POLYNOMIAL)
    yield _Group(Tier.USUAL, concatenate(single), forms=(Form.HINGED,))
    sums = [angle[i] + angle[j] for i, j in pairs] + [angle.sum(axis=0)] * (
        len(pairs) > 1
    )
    yield _Group(Tier.FORMULA, concatenate([*between.values(), waves(sums), double]))
    stretches = [
        _atom(
            Linear(),
            (scale[i] * pick[i] - scale[j] * pick[j]) / scale[i],
            (chart.bias[i] - chart.bias[j]) / scale[i],
        )
        for i, j in itertools.combinations(straight, 2)
    ]
    for x in (*lines.values(), *stretches):
        powers = x * x * x + x * x * x * x
        yield _Group(Tier.FORMULA, powers, forms=(Form.ANHARMONIC,) * (size == 1))
    if size <= _FEW:
        for i, j in itertools.permutations(straight, 2):
            yield _Group(Tier.FORMULA, lines[i] * (single[j] + lines[j] * lines[j]))
            if i < j:
                yield _Group(Tier.FORMULA, lines[i] * lines[i] * lines[j] * lines[j])
    if len(straight) == size:
        for group in proposals(
            Domain(motion.x, chart.weight[:size], chart.bias[:size])
        ):
            if not any(isinstance(a.family, Cosine | Sine) for a in group.atoms):
                yield _Group(Tier.FORMULA, group)
        family, weight, bias = random_steps(
            motion.x[:, :size], _UNITS * size * (size > 1), rng
        )
        units = [
            _atom(family, w @ pick[:size], b) for w, b in zip(weight, bias, strict=True)
        ]
        yield _Group(Tier.FLEXIBLE, concatenate(units))
    else:
        yield _Group(Tier.FLEXIBLE, waves([k * angle for k in _HARMONICS]))


def _of_inputs(motion: Motion, chart: Chart) -> Iterator[_Group]:
    """Applied forces; and potentials that depend on a parameter, such as a length."""
    size = len(motion.v)
    for u, constant in enumerate(chart.parameters, size):
        row, shift = (x / chart.weight[u, u] for x in (chart.weight[u], chart.bias[u]))
        drive = factors = _atom(Linear(), row, shift)
        if np.min(motion.x[:, u]) + shift > 0:
            factors = drive + _atom(Reciprocal(), row, shift)
        for i, b in enumerate(np.eye(size)):
            yield _Group(Tier.LINEAR, drive, b, _EVERY)
            waves = _waves(chart, np.diag(chart.radians)[[i]])
            if not constant:
                yield _Group(Tier.FORMULA, drive * waves, b)
                continue
            line = _atom(Linear(), np.eye(len(row))[i], 0.0)
            shapes = waves if chart.wrapped[i] else waves + line * line
            yield _Group(Tier.USUAL, factors * shapes, forms=(Form.HINGED,))


def _bobs(chart: Chart) -> list[np.ndarray]:
    """Each bob's two coordinates from the field's positions, in one unit of length."""
    size = len(chart.radians)
    weight = chart.weight[:size, :size]
    return [weight[list(link.bob)] / weight.max() for link in chart.links]


def _of_bobs(chart: Chart) -> Iterator[_Group]:
    """Point masses, the cross terms of rigid rods, and uniform gravity."""
    for a, b in itertools.combinations_with_replacement(_bobs(chart), 2):
        yield _Group(Tier.LINEAR, _ONE, _symmetric(a, b), _EVERY * (a is b))
    for row in np.eye(len(chart.bias))[: len(chart.radians)]:
        yield _Group(Tier.LINEAR, _atom(Linear(), row, 0.0), forms=_EVERY)


def _frictions(motion: Motion, chart: Chart) -> Iterator[_Friction]:
    """Friction against the ground and between two parts."""
    size = len(motion.v)
    rows = chart.weight[:size, :size]
    parts = _bobs(chart) or [np.stack([row, 0 * row]) for row in rows]
    for direction in parts + [a - b for a, b in itertools.combinations(parts, 2)]:
        speed = np.sqrt(np.mean(np.sum((direction @ motion.v) ** 2, axis=0)))
        direction = direction / (speed or 1)
        yield _Friction(Tier.LINEAR, direction, VISCOUS)
        yield _Friction(Tier.USUAL, direction, QUADRATIC)
        yield _Friction(Tier.USUAL, direction, DRY)
        for centre, width in zip(_SPEEDS, np.gradient(_SPEEDS), strict=True):
            yield _Friction(Tier.FLEXIBLE, direction, DRY, (1 / width, -centre / width))
