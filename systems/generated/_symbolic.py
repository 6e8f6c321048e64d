"""Random potentials, and systems from SymPy expressions."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

from .._system import States, columns, stack


def number(rng: np.random.Generator, low: float, high: float) -> Expr:
    """A coefficient, uniform in its logarithm. It is not round."""
    return sympy.Float(np.exp(rng.uniform(np.log(low), np.log(high))))


def potential(rng: np.random.Generator, q: Expr) -> Expr:
    """An anharmonic well that confines `q`, and whose scales are of order one."""
    a, b, k = number(rng, 0.5, 2), number(rng, 0.5, 2), number(rng, 1, 2)
    sign = int(rng.choice([-1, 1]))
    wells = [
        a * q**4 / 2,
        a * q**2 / 2 + b * q**4 / 4,
        -a * q**2 / 2 + b * q**4 / 2,
        a * q**2 / 2 + sign * q**3 / 3 + b * q**4 / 4,
        a * q**2 / 2 + b * q**6 / 12,
        a * (sympy.exp(sign * k * q) - sign * k * q) / k,
        a * sympy.exp(k * q) / 3 + b * sympy.exp(-q),
        a * q**2 / 4 - b * sympy.cos(2 * k * q) / 2,
        3 * a * sympy.sqrt(b / 2 + q**2),
        a * q**2 / 4 + b * sympy.log(1 + 2 * k * q**2),
    ]
    return wells[rng.integers(len(wells))]


def vector(
    symbols: Sequence[Symbol], expressions: Sequence[Expr]
) -> Callable[[States], States]:
    """A NumPy function from states to the expressions' values, on the last axis."""
    function = sympy.lambdify(symbols, list(expressions), "numpy", cse=True)
    return lambda y: stack(*np.broadcast_arrays(*function(*columns(y))))


def scalar(symbols: Sequence[Symbol], expression: Expr) -> Callable[[States], States]:
    """The same, for one expression."""
    function = sympy.lambdify(symbols, expression, "numpy")
    return lambda y: function(*columns(y))


def text(expression: Expr) -> str:
    """With three digits."""
    rounded = {x: sympy.Float(x, 3) for x in expression.atoms(sympy.Float)}
    return str(expression.xreplace(rounded))
