"""The features that a sparse field may use, from the simplest up."""

import enum
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._estimate import Problem, penalty
from ..._estimate._selection import DATA_PER_TERM
from ..._terms import NO_TERMS, Atoms, Domain, Expansion, Terms, proposals
from ..._terms._families import Expression, Linear, random_steps
from ..._terms._formula import symbols
from .._kind import Context
from ._field import SparseField, features

# The most coefficients to shoot with, and the most features to regress on.
MOST_COEFFICIENTS, _MOST_FEATURES = 600, 700
# So many steps between pairs of samples are tried for each coordinate.
_STEPS = 20
# A feature is left out if it exceeds this, since its square would swamp the others.
_LARGEST = 1e50


class Tier(enum.IntEnum):
    """How far a search must go to try a feature."""

    LINEAR = 0
    USUAL = 1
    FORMULA = 2
    FLEXIBLE = 3


class Library(NamedTuple):
    """A field with every candidate as a parameter, and each one's tier and penalty."""

    field: SparseField
    tiers: Int[np.ndarray, " candidates"]
    penalties: Float[np.ndarray, " candidates"]


def library(problem: Problem, context: Context) -> Library:
    """The candidates for `problem`."""
    domain, size = context.domain(problem), problem.guess.shape[1]
    few = domain.x[:: 1 + len(domain.x) // _MOST_FEATURES]
    derivatives = np.zeros((0, 2), np.intp)
    if context.potentials is not None:
        with np.errstate(all="ignore"):
            slopes = np.asarray(context.potentials.gradients(few[:, :size]))
        derivatives = np.argwhere(np.any(slopes != slopes[0], axis=0))

    terms, tiers, rivals = NO_TERMS, [], []
    for tier, group in _groups(domain, size, context):
        # The usual terms are many where states are many, but regression can weigh them.
        room = _MOST_FEATURES if tier <= Tier.USUAL else MOST_COEFFICIENTS // size
        if context.coordinates.reduced:
            room = min(room, MOST_COEFFICIENTS // size)
        room = min(room, max(len(domain.x) // DATA_PER_TERM, (size + 1) ** 2))
        more = terms + group
        if (
            tier == Tier.LINEAR
            or len(more) <= room
            or (tier == Tier.FLEXIBLE and len(group) <= room)
        ):
            added, terms = len(more) - len(terms), more
            tiers += [tier] * added
            rivals += [len(terms)] * added
    # A law's formula makes its gradient likely. That of the user's function has no
    # formula, so a term that is the same comes first.
    known = isinstance(context.potentials, Expansion)
    simpler = (
        tiers.count(Tier.LINEAR) if known else sum(t < Tier.FLEXIBLE for t in tiers)
    )
    tiers = np.array(tiers + [Tier.USUAL] * len(derivatives))
    rivals = np.array(rivals + [simpler + len(derivatives)] * len(derivatives))

    # The first terms are the constant and then the coordinates.
    fixed, free = np.zeros((size, len(tiers))), np.ones((size, len(tiers)), bool)
    for position, velocity, factor in problem.velocities:
        fixed[position, 1 + velocity], free[position] = factor, False
    # Hidden states are in the observer canonical form: each decays at a unit rate, and
    # adds to one other rate. That leaves no change of coordinates open.
    for j, parent in enumerate(problem.hidden, size - len(problem.hidden)):
        fixed[[parent, j], 1 + j], free[:, 1 + j] = (1, -1), False
    # A constant in a hidden state's rate only shifts that state.
    free[size - len(problem.hidden) :, 0] = False
    empty = SparseField(
        terms=terms,
        potentials=context.potentials,
        derivatives=derivatives,
        known=fixed,
        entries=np.zeros((0, 2), np.intp),
        parameters=np.zeros(0),
    )
    with np.errstate(all="ignore"):
        free &= np.all(np.abs(features(empty, domain.x)) < _LARGEST, axis=0)
    entries = np.argwhere(free)
    feature = entries[:, 1]
    penalties = penalty(np.isfinite(problem.samples.ys).sum(), size * rivals[feature])
    if context.coordinates.reduced:
        # No field is sparse in principal components, and one that lacks terms makes up
        # for them by ever faster modes.
        penalties[tiers[feature] == Tier.LINEAR] = 0
    field = SparseField(
        terms=terms,
        potentials=context.potentials,
        derivatives=derivatives,
        known=fixed,
        entries=entries,
        parameters=np.zeros(len(entries)),
    )
    return Library(field, tiers[feature], penalties)


def _groups(
    domain: Domain, size: int, context: Context
) -> Iterator[tuple[Tier, Terms]]:
    count = domain.x.shape[1]
    atoms = Atoms(Linear(), np.eye(count), np.zeros(count))
    linear = Terms.powers(atoms)

    def polynomials(degree: int) -> Terms:
        many = math.comb(count + degree, degree) > _MOST_FEATURES
        return NO_TERMS if many else Terms.powers(atoms, degree)

    yield Tier.LINEAR, Terms((), np.zeros((1, 1), np.int32)) + linear
    own = sum(
        (Terms.powers(Atoms(t, *context.columns())) for t in _own(context)), NO_TERMS
    )
    yield Tier.USUAL, own
    yield Tier.USUAL, polynomials(2)
    yield Tier.USUAL, polynomials(3)
    special = list(proposals(domain))
    for group in special:
        yield Tier.FORMULA, group
    if count > size:
        # An input that is a parameter of the system multiplies, or divides, a term.
        for factor in (linear[size:], *(_of_inputs(group, size) for group in special)):
            yield Tier.FORMULA, factor * (linear[:size] + own)
            for group in special:
                yield Tier.FORMULA, factor * group[~_only_inputs(group, size)]
    yield Tier.FORMULA, polynomials(4)
    yield Tier.FORMULA, polynomials(5)
    for group in (own, *special):
        yield Tier.FORMULA, group * linear
    yield (
        Tier.FLEXIBLE,
        Terms.powers(Atoms(*random_steps(domain.x, _STEPS * count, context.rng))),
    )


def _only_inputs(terms: Terms, size: int) -> np.ndarray:
    """Which terms do not depend on the state."""
    free = [True]
    for group in terms.atoms:
        rows = ~np.asarray(group.weight)[:, :size].any(axis=1)
        free += list(rows) if len(group) == len(rows) else [rows.all()] * len(group)  # pyright: ignore[reportArgumentType]
    return np.array(free)[terms.factors].all(axis=1)


def _of_inputs(terms: Terms, size: int) -> Terms:
    """The reciprocals of inputs among `terms`."""
    inverse = all(group.family.homogeneity == -1 for group in terms.atoms)
    return terms[_only_inputs(terms, size) & inverse]


def _own(context: Context) -> list[Expression]:
    """The user's terms, and their derivatives: a term of an energy gives a force."""
    if not context.terms:
        return []
    import sympy

    names = (*context.observations.names, *context.observations.input_names)
    columns, found = symbols(names), list(context.terms)
    for term in context.terms:
        (written,) = term.symbolic(columns)
        for column in columns:
            try:
                found.append(
                    Expression.parse(  # pyright: ignore[reportArgumentType]
                        sympy.Mul(sympy.diff(written, column)).as_coeff_Mul()[1], names
                    )
                )
            except ValueError:
                continue  # The derivative of |x| is no term.
    return list(dict.fromkeys(filter(None, found)))
