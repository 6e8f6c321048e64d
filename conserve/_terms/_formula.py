"""Sums of terms as SymPy expressions in the user's columns and units."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ._family import Expr
from ._terms import Atoms, Numbers, Terms

Vector = Float[Numbers, " _"]

# Columns that share a unit tend to enter a law in these ratios.
_SIMPLE = np.array([1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 3 / 2, 2, 3, 4])
# A relative difference that is only rounding error.
_ROUNDING = 1e-9
# Within so many standard errors, the data cannot tell a value from its estimate.
INDISTINGUISHABLE = 3.0


def symbols(names: Sequence[str]) -> list[Expr]:
    import sympy

    # `Symbol` takes a name as it is, where `symbols` and `sympify` would parse it.
    return [sympy.Symbol(name) for name in names]


def symbolic_terms(
    terms: Terms, origin: Vector, scale: Vector, columns: Sequence[Expr]
) -> list[Expr]:
    """Each of `terms((y - origin) / scale)`, over the factor `term_units` gives."""
    import sympy

    atoms: list[Expr] = [sympy.Integer(1)]
    for group in terms.atoms:
        atoms += _symbolic_atoms(group, origin, scale, columns)
    return [sympy.Mul(*(atoms[i] for i in row)) for row in np.asarray(terms.factors)]


def term_units(terms: Terms, scale: Vector) -> Float[np.ndarray, " terms"]:
    """What turns each term's coefficient into the one that its formula shows."""
    units = [1.0]
    for group in terms.atoms:
        units.extend(_leading(group, scale)[: len(group)] ** group.family.homogeneity)
    return np.array(units)[terms.factors].prod(axis=1)


def formula(
    terms: Terms,
    coefficients: Vector,
    origin: Vector,
    scale: Vector,
    names: Sequence[str],
) -> Expr:
    """The expression of `coefficients @ terms((y - origin) / scale)`."""
    import sympy

    sizes = np.asarray(coefficients) * term_units(terms, scale)
    parts = symbolic_terms(terms[sizes != 0], origin, scale, symbols(names))
    pairs = zip(sizes[sizes != 0], parts, strict=True)
    return sympy.Add(*(number(size) * part for size, part in pairs))


def nearest_simple(values: np.ndarray) -> np.ndarray:
    """The nearest small ratio to each value."""
    distance = np.abs(np.abs(values)[..., None] - _SIMPLE)
    return np.asarray(np.copysign(_SIMPLE[np.argmin(distance, axis=-1)], values))


def is_simple(values: np.ndarray) -> Bool[np.ndarray, "..."]:
    """Which values are a small ratio, up to rounding."""
    return np.asarray(np.abs(values - nearest_simple(values)) < _ROUNDING)


def number(value: float) -> Expr:
    """A float, or a small ratio where only rounding says otherwise."""
    import sympy

    if value == 0 or is_simple(np.asarray(value)):
        return sympy.Rational(round(12 * value), 12)
    return sympy.Float(value)


def supported(value: float, error: float) -> Expr:
    """`value` to the digits that its standard error supports.

    The last digit is the error's first. A whole number is shown as such where the data
    cannot tell the difference, and they fix two digits.
    """
    import sympy

    if not 0 < error < math.inf or value == 0:
        return number(value)
    whole, tolerance = round(value), INDISTINGUISHABLE * error
    if abs(value - whole) <= tolerance <= 0.05:
        return sympy.Integer(whole) if whole else sympy.Float(f"{value:.0e}")
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    rounded = float(f"{value:.{min(max(digits, 1), 15)}g}")
    return sympy.Integer(rounded) if abs(rounded) == 1 else sympy.Float(rounded)


def rounding_errors(
    covariance: Float[np.ndarray, "values values"],
) -> Float[np.ndarray, " values"]:
    """The errors to round each of some correlated values by, one at a time.

    What the data fix is each value given the others, to `1 / √(Σ⁻¹)ᵢᵢ`. That may be far
    below its standard error, and rounding by more would spoil the fit.
    """
    errors = np.sqrt(np.abs(np.diag(covariance)))
    if (free := errors > 0).any():
        correlation = covariance[np.ix_(free, free)] / np.outer(*[errors[free]] * 2)
        precision = np.diag(np.linalg.pinv(correlation, 1e-13, hermitian=True))
        errors[free] *= np.minimum(INDISTINGUISHABLE / np.sqrt(np.abs(precision)), 1)
    return errors


def _leading(group: Atoms, scale: Vector) -> Float[np.ndarray, " rows"]:
    """What a formula takes out of each row: the factor of its first column."""
    weight = np.asarray(group.weight) / scale
    if not group.family.homogeneity:
        return np.ones(len(weight))
    present = np.abs(weight) > _ROUNDING * np.abs(weight).max(axis=1, keepdims=True)
    leading = weight[np.arange(len(weight)), np.argmax(present, axis=1)]
    leading = np.where(leading == 0, 1, leading)
    if len(group) < len(weight):
        return np.full(len(weight), abs(leading[0]))
    return leading if float(group.family.homogeneity).is_integer() else np.abs(leading)


def _symbolic_atoms(
    group: Atoms, origin: Vector, scale: Vector, columns: Sequence[Expr]
) -> list[Expr]:
    import sympy

    weight, rows = np.asarray(group.weight) / scale, []
    for row, bias, size in zip(
        weight, np.asarray(group.bias), _leading(group, scale), strict=True
    ):
        shift = float(bias - row @ origin)
        if abs(shift) < 4096 * np.finfo(float).eps * abs(bias):
            shift = 0.0
        parts = (number(row[j] / size) * columns[j] for j in np.flatnonzero(row))  # pyright: ignore[reportArgumentType, reportCallIssue]
        rows.append(sympy.Add(number(shift / size), *parts))
    return group.family.symbolic(rows)
