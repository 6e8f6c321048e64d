"""Writing a sum of terms as a SymPy expression in the user's columns and units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._terms._expression import to_sympy
from .._terms._terms import Atoms, Terms


def formula(
    terms: Terms,
    coefficients: np.ndarray,
    origin: np.ndarray,
    scale: np.ndarray,
    names: Sequence[str],
) -> Any:
    """The expression of `coefficients @ terms((y - origin) / scale)`."""
    import sympy

    # `Symbol` takes a name as it is, where `symbols` and `sympify` would parse it.
    columns = [sympy.Symbol(name) for name in names]
    atoms = [sympy.Integer(1)]
    for group in terms.atoms:
        atoms += _atoms(group, origin, scale, columns)
    sizes = natural_coefficients(terms, coefficients, scale)
    return sympy.Add(
        *(
            sympy.Mul(_number(size), *(atoms[i] for i in row))
            for size, row in zip(sizes, terms.factors, strict=True)
            if size != 0
        )
    )


def natural_coefficients(
    terms: Terms, coefficients: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """The coefficients that the formula shows: those of terms in the user's units."""
    units = [1.0]
    for group in terms.atoms:
        leading = _leading(group, scale)
        inverse = group.kind in ("reciprocal", "inverse distance")
        units.extend(leading[: len(group)] ** ((group.kind == "linear") - inverse))
    return coefficients * np.array(units)[terms.factors].prod(axis=1)


def normalise(terms: Terms, coefficients: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Coefficients scaled so that the formula's main polynomial term has the factor 1.

    A square beside terms that are not polynomial gets 1/2, as in a kinetic energy.
    """
    polynomial = terms.polynomial()
    degree = np.count_nonzero(terms.factors, axis=1)
    size = np.abs(coefficients) * (polynomial | ~polynomial.any())
    rank = 2 * (size > 0.1 * size.max())
    square = (degree == 2) & (terms.factors[:, -1] == terms.factors[:, -2:][:, 0])
    main = np.argmax(rank + square)
    half = square[main] and not polynomial.all()
    size = natural_coefficients(terms, coefficients, scale)[main]
    return coefficients / (2 * size if half else size)


def is_simple(values: np.ndarray) -> np.ndarray:
    """Which values are a small ratio, up to rounding."""
    return np.abs(values - _nearest_simple(values)) < 1e-9


def simplify(
    coefficients: np.ndarray, natural: np.ndarray, chi_square: np.ndarray
) -> np.ndarray:
    """Round coefficients to small ratios, where the data cannot tell the difference.

    Columns that share a unit tend to enter a law in such ratios: a sum of squares, or
    a reaction's stoichiometry.

    Args:
        coefficients: As `normalise` gives them.
        natural: Their values in the formula.
        chi_square: The quadratic form of the misfit in the coefficients, about them.
    """
    change = _nearest_simple(natural) / natural - 1
    form = chi_square * coefficients * coefficients[:, None]
    fixed, result = is_simple(natural), np.zeros_like(change)
    for j in np.argsort(np.abs(change)):
        if fixed[j] or abs(change[j]) > 0.005:
            continue
        free = ~fixed & (np.arange(len(fixed)) != j)
        trial = np.where(free, 0, change)
        trial[free] = -np.linalg.lstsq(form[free][:, free], form[free] @ trial)[0]
        if trial @ form @ trial < result @ form @ result + 10:
            fixed, result = ~free, trial
    return coefficients * (1 + result)


def _nearest_simple(values: np.ndarray) -> np.ndarray:
    ratios = np.array([1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 3 / 2, 2, 3, 4])
    nearest = ratios[np.argmin(np.abs(np.abs(values)[:, None] - ratios), axis=1)]
    return np.copysign(nearest, values)


def _leading(group: Atoms, scale: np.ndarray) -> np.ndarray:
    """The factor of each row's first column."""
    weight = group.weight / scale
    present = np.abs(weight) > 1e-9 * np.abs(weight).max(axis=1, keepdims=True)
    leading = weight[np.arange(len(weight)), np.argmax(present, axis=1)]
    return np.abs(leading) if group.kind == "inverse distance" else leading


def _atoms(
    group: Atoms, origin: np.ndarray, scale: np.ndarray, columns: list[Any]
) -> list[Any]:
    import sympy

    if isinstance(group.kind, tuple):
        return [to_sympy(group.kind, columns)]
    weight = group.weight / scale
    divisor = np.ones(len(weight))
    if group.kind in ("linear", "reciprocal"):
        divisor = _leading(group, scale)
    elif group.kind == "inverse distance":
        divisor = divisor * _leading(group, scale)[0]
    rows = []
    for row, bias, size in zip(weight, group.bias, divisor, strict=True):
        shift = bias - row @ origin
        if abs(shift) < 1e-12 * abs(bias):
            shift = 0.0
        parts = (_number(w / size) * y for w, y in zip(row, columns, strict=True))
        rows.append(sympy.Add(_number(shift / size), *parts))
    if group.kind == "inverse distance":
        return [1 / sympy.sqrt(sympy.Add(*(row**2 for row in rows)))]
    functions = {"linear": lambda u: u, "reciprocal": lambda u: 1 / u}
    function = functions.get(group.kind) or getattr(sympy, group.kind)
    return [function(row) for row in rows]


def _number(value: float) -> Any:
    """A float, or a small ratio where only rounding says otherwise."""
    import sympy

    if value == 0 or is_simple(np.array([value]))[0]:
        return sympy.Rational(round(12 * value), 12)
    return sympy.Float(value)
