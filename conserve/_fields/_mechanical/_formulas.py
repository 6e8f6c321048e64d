"""A mechanism's energy and its rate, in the user's columns and units."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._terms import Atoms, Expr, Terms, union
from ..._terms._families import Linear
from ..._terms._formula import number, supported, symbolic_terms, term_units
from ..._terms._text import Summand
from .._kind import Covariance, Frame
from ._field import MechanicalField, coefficients
from ._mechanism import CREEP, VISCOUS
from ._zeros import Energy, about_rest, with_phases


class _Friction(NamedTuple):
    """The force `-coefficient · |sliding|ᵖ · sliding`.

    Attributes:
        creep: The speed within which dry friction turns round.
    """

    coefficient: float
    error: float
    sliding: list[Expr]
    exponent: float
    creep: float


def energy(
    field: MechanicalField, frame: Frame, covariance: Covariance, slight: float = 0.0
) -> Energy:
    """The kinetic terms, and then the potential's.

    A position of rest within the share `slight` of the spread counts as zero.
    """
    m, (mass, potential, _, _) = field.mechanism, field.mechanism.parts
    pick, terms = np.eye(len(frame.scale)), _in_arguments(field, frame)
    speeds = [
        Terms.powers(Atoms(Linear(), pick[[j]], np.zeros(1)))
        for j in field.coordinates[1]
    ]
    parts, sources = [], []
    for k, shape in enumerate(
        np.asarray(m.masses) * np.outer(field.factors, field.factors)
    ):
        for i, j in np.argwhere(np.triu(shape)):
            parts.append(terms[[k]] * speeds[i] * speeds[j])
            sources.append((k, shape[i, j] / (1 + (i == j))))
    for k in range(mass.stop, potential.stop):
        parts.append(terms[[k]])
        sources.append((k, 1.0))
    total, places = union(parts)
    matrix = np.zeros((len(total), len(m)))
    for (place,), (k, factor) in zip(places, sources, strict=True):
        matrix[place, k] += factor
    c = matrix @ coefficients(field)
    unit = float(2 * abs(c[0] * term_units(total, frame.scale)[0]))
    slopes = matrix[:, field.free] / unit
    h = Energy(total, c / unit, slopes @ covariance @ slopes.T, unit)
    return about_rest(
        with_phases(h, slight), frame, np.asarray(field.coordinates[0]), slight
    )


def written(h: Energy, frame: Frame) -> list[Summand]:
    """The terms of an energy, in the user's columns."""
    units = term_units(h.terms, frame.scale)
    parts = symbolic_terms(h.terms, frame.origin, frame.scale, frame.symbols)
    errors = np.sqrt(np.maximum(np.diag(h.covariance), 0)) * np.abs(units)
    return list(
        zip(parts, (h.coefficients * units).tolist(), errors.tolist(), strict=True)
    )


def rounded(summands: Iterable[Summand]) -> Expr:
    """Their sum, to the digits that the errors support."""
    import sympy

    return sympy.Add(*(supported(c, error) * term for term, c, error in summands))


def loads(
    field: MechanicalField, frame: Frame, unit: float, covariance: Covariance
) -> tuple[list[tuple[Summand, list[Expr]]], list[_Friction]]:
    """The applied forces with their directions, and the frictions.

    They are those that the velocities' columns work against.
    """
    import sympy

    m, (_, _, force, friction) = field.mechanism, field.mechanism.parts
    c, sigma = coefficients(field) / (unit * frame.time), np.zeros(len(m))
    sigma[field.free] = np.sqrt(np.abs(np.diag(covariance))) / (unit * frame.time)
    per_column = np.asarray(field.factors) / frame.scale[field.coordinates[1]]
    velocities = [frame.symbols[j] for j in field.coordinates[1]]
    terms = _in_arguments(field, frame)[force]
    parts = symbolic_terms(terms, frame.origin, frame.scale, frame.symbols)
    applied, frictions = [], []
    for k, part, size, b in zip(
        range(force.start, force.stop),
        parts,
        term_units(terms, frame.scale),
        m.forces * per_column,
        strict=True,
    ):
        lead = b[np.argmax(np.abs(b))]
        summand = part, float(c[k] * size * lead), float(abs(sigma[k] * size * lead))
        applied.append((summand, [number(x / lead) for x in b]))
    for k, (rows, p) in enumerate(
        zip(m.frictions * per_column, m.exponents, strict=True), friction.start
    ):
        lead = rows[0, np.flatnonzero(rows[0])[0]]
        size = abs(lead) ** (p + 2)
        sliding = [
            sympy.Add(
                *(number(x / lead) * v for x, v in zip(row, velocities, strict=True))
            )
            for row in rows
            if row.any()
        ]
        frictions.append(
            _Friction(
                float(c[k] * size),
                float(sigma[k] * size),
                sliding,
                float(p),
                float(CREEP / abs(lead)),
            )
        )
    return applied, frictions


def rate(
    field: MechanicalField, frame: Frame, unit: float, covariance: Covariance
) -> list[Summand]:
    """The applied forces' power less friction's, whose dry part is made sharp."""
    import sympy

    applied, frictions = loads(field, frame, unit, covariance)
    velocities = sympy.Matrix([frame.symbols[j] for j in field.coordinates[1]])
    gains = [(term * velocities.dot(b), c, error) for (term, c, error), b in applied]
    losses = [
        (square(s) if p == VISCOUS else speed(s) ** int(p + 2), -c, error)
        for c, error, s, p, _ in frictions
    ]
    return gains + losses


def square(sliding: list[Expr]) -> Expr:
    """The squared length of a vector."""
    return sum(s**2 for s in sliding)  # pyright: ignore[reportReturnType]


def speed(sliding: list[Expr]) -> Expr:
    """Its length."""
    import sympy

    return sympy.Abs(sliding[0]) if len(sliding) == 1 else sympy.sqrt(square(sliding))


def _in_arguments(field: MechanicalField, frame: Frame) -> Terms:
    """The mechanism's terms, as functions of `(z, u)`."""
    pick = np.eye(len(frame.scale))
    rows = np.vstack([pick[field.coordinates[0]], pick[field.coordinates.size :]])
    return field.mechanism.terms.after(rows)
