"""A mechanism's energy and its rate, in the user's columns and units."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._terms import Atoms, Expr, Terms, union
from ..._terms._families import Cosine, Linear, Sine
from ..._terms._formula import number, supported, symbolic_terms, term_units
from .._kind import Frame
from ._field import MechanicalField, coefficients
from ._library import concatenate
from ._mechanism import CREEP, VISCOUS

Matrix = Float[np.ndarray, "parameters parameters"]


class Energy(NamedTuple):
    """`coefficients @ terms(z, u)`, in the unit in which its first term is `v² / 2`.

    Attributes:
        unit: That unit, in those of the field's own coefficients.
    """

    terms: Terms
    coefficients: Float[np.ndarray, " terms"]
    covariance: Float[np.ndarray, "terms terms"]
    unit: float


def energy(field: MechanicalField, frame: Frame, covariance: Matrix) -> Energy:
    """The kinetic terms, and then the potential's."""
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
    return _with_phases(Energy(total, c / unit, slopes @ covariance @ slopes.T, unit))


def written(h: Energy, frame: Frame) -> list[tuple[Expr, float, float]]:
    """Each term of an energy, its coefficient, and that one's standard error."""
    units = term_units(h.terms, frame.scale)
    parts = symbolic_terms(h.terms, frame.origin, frame.scale, frame.symbols)
    errors = np.sqrt(np.maximum(np.diag(h.covariance), 0)) * np.abs(units)
    return list(
        zip(parts, (h.coefficients * units).tolist(), errors.tolist(), strict=True)
    )


def loads(
    field: MechanicalField, frame: Frame, unit: float, errors: np.ndarray
) -> tuple[list[tuple[Expr, list[Expr]]], list[tuple[Expr, list[Expr], float, float]]]:
    """The applied forces and the frictions, which the velocities' columns work against.

    Returns:
        For each force its size and direction; and for each friction its coefficient,
        sliding velocities, exponent and the speed within which it turns round.
    """
    import sympy

    m, (_, _, force, friction) = field.mechanism, field.mechanism.parts
    c, sigma = coefficients(field) / (unit * frame.time), np.zeros(len(m))
    sigma[field.free] = errors / (unit * frame.time)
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
        value = supported(float(c[k] * size * lead), float(abs(sigma[k] * size * lead)))
        applied.append((value * part, [number(x / lead) for x in b]))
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
            (
                supported(float(c[k] * size), float(sigma[k] * size)),
                sliding,
                float(p),
                float(CREEP / abs(lead)),
            )
        )
    return applied, frictions


def rate(field: MechanicalField, frame: Frame, unit: float, errors: np.ndarray) -> Expr:
    """The applied forces' power less friction's, whose dry part is made sharp."""
    import sympy

    applied, frictions = loads(field, frame, unit, errors)
    velocities = sympy.Matrix([frame.symbols[j] for j in field.coordinates[1]])
    gains = [size * velocities.dot(b) for size, b in applied]
    losses = [
        sympy.Mul(-c, square(s) if p == VISCOUS else speed(s) ** int(p + 2))
        for c, s, p, _ in frictions
    ]
    return sympy.Add(*gains, *losses)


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


def _with_phases(h: Energy) -> Energy:
    """`a cos u + b sin u = r cos(u - φ)`, with `φ` rounded as its error allows."""
    atoms = [a for a in h.terms.atoms for _ in range(len(a))]
    waves: dict[tuple, dict[type, tuple[int, int]]] = {}
    for k, row in enumerate(np.asarray(h.terms.factors)):
        for i in row[row > 0]:
            if isinstance((a := atoms[i - 1]).family, Cosine | Sine):
                key = (
                    tuple(row[(row != i) & (row > 0)]),
                    a.weight.tobytes(),
                    a.bias.tobytes(),
                )
                waves.setdefault(key, {})[type(a.family)] = k, i
    parts = {k: h.terms[[k]] for k in range(len(h.terms))}
    c, slopes = h.coefficients.copy(), np.eye(len(parts))
    for (others, _, _), wave in waves.items():
        if len(wave) < 2:
            continue
        (k, i), (j, _) = wave[Cosine], wave[Sine]
        phase, pair = math.atan(c[j] / c[k]), [k, j]
        along = np.array([math.cos(phase), math.sin(phase)])
        c[k], slopes[k, pair] = along @ c[pair], along
        across = along[::-1] * (-1, 1) / c[k]
        error = math.sqrt(max(across @ h.covariance[np.ix_(pair, pair)] @ across, 0))
        a = atoms[i - 1]
        shifted = Atoms(Cosine(), a.weight, a.bias - float(supported(phase, error)))
        rest = Terms(h.terms.atoms, np.array([[0, *others]], np.int32))[[0]]
        parts[k] = rest * Terms.powers(shifted)
        del parts[j]
    kept = list(parts)
    covariance = slopes[kept] @ h.covariance @ slopes[kept].T
    return Energy(concatenate(list(parts.values())), c[kept], covariance, h.unit)
