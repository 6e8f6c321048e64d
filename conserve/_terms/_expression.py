"""A user's SymPy term as plain data, which can be evaluated and saved without SymPy.

A tree is a number, `("column", index)`, or an operation's name and its operands.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

Tree = float | tuple

# SymPy's name for each operation, and NumPy's.
_FUNCTIONS = {
    "Abs": "abs",
    "acos": "arccos",
    "asin": "arcsin",
    "atan": "arctan",
    "atan2": "arctan2",
    **{f: f for f in ("cos", "cosh", "exp", "log", "sin", "sinh", "tan", "tanh")},
}
_OPERATORS = {"Add": operator.add, "Mul": operator.mul, "Pow": operator.pow}


def from_sympy(term: Any, names: Sequence[str]) -> Tree:
    """The tree of `term`, whose symbols must be named after columns."""
    import sympy

    if not isinstance(term, sympy.Expr):
        raise TypeError(
            f"A term must be a SymPy expression, not {type(term).__name__}. For "
            f"example: `sympy.exp(sympy.Symbol({names[0]!r}))`."
        )
    if isinstance(term, sympy.Symbol):
        if term.name not in names:
            raise ValueError(
                f"A term uses {term.name!r}, which is none of the columns "
                f"{list(names)}. Substitute a number for it."
            )
        return ("column", names.index(term.name))
    if term.is_number:
        return float(term)
    name = type(term).__name__
    if name not in _FUNCTIONS and name not in _OPERATORS:
        raise ValueError(
            f"A term uses `{name}`. Terms may use arithmetic, powers and "
            f"{', '.join(_FUNCTIONS)}."
        )
    return (name, *(from_sympy(arg, names) for arg in term.args))


def to_sympy(tree: Tree, columns: Sequence[Any]) -> Any:
    """The SymPy expression of `tree`, in the given symbols."""
    import sympy

    if not isinstance(tree, tuple):
        exact = sympy.Rational(tree)
        return exact if exact.q <= 4 else sympy.Float(tree)  # pyright: ignore
    if tree[0] == "column":
        return columns[tree[1]]
    return getattr(sympy, tree[0])(*(to_sympy(arg, columns) for arg in tree[1:]))


def evaluate(tree: Tree, y: Any, xp: Any) -> Any:
    """The value of `tree` at states `y`, with `xp` either NumPy or `jax.numpy`."""
    if not isinstance(tree, tuple):
        # An integer power is defined, and differentiable, for a negative base.
        return int(tree) if tree in range(-16, 17) else tree
    if tree[0] == "column":
        return y[..., tree[1]]
    operands = [evaluate(arg, y, xp) for arg in tree[1:]]
    if tree[0] in _OPERATORS:
        return functools.reduce(_OPERATORS[tree[0]], operands)
    return getattr(xp, _FUNCTIONS[tree[0]])(*operands)
