"""Writing a sum of terms as a SymPy expression in the user's columns and units."""

import numpy as np

from .._terms import Terms
from .._terms._formula import is_simple, nearest_simple, term_units


def natural_coefficients(
    terms: Terms, coefficients: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """The coefficients that the formula shows: those of terms in the user's units."""
    return coefficients * term_units(terms, scale)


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
    change = nearest_simple(natural) / natural - 1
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
