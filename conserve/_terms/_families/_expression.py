"""A user's SymPy term as plain data, which is evaluated and saved without SymPy.

A tree is a number, `("input", i)` for row `i`, or an operation and its operands.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._family import (
    AbstractFamily,
    Expr,
    Rows,
)

Tree = float | tuple
Numbers = float | np.ndarray | Array

# The most levels in a tree that is read from a file.
MAX_DEPTH = 64
# Whole exponents up to this stay integers, so that a negative base has a power.
_LARGEST_INTEGER_POWER = 16

# For each function of one operand: NumPy's name, and the derivative at `a`.
_FUNCTIONS = {
    "abs": ("abs", lambda a, xp: xp.sign(a)),
    "acos": ("arccos", lambda a, xp: -1 / xp.sqrt(1 - a**2)),
    "asin": ("arcsin", lambda a, xp: 1 / xp.sqrt(1 - a**2)),
    "atan": ("arctan", lambda a, xp: 1 / (1 + a**2)),
    "cos": ("cos", lambda a, xp: -xp.sin(a)),
    "cosh": ("cosh", lambda a, xp: xp.sinh(a)),
    "exp": ("exp", lambda a, xp: xp.exp(a)),
    "log": ("log", lambda a, xp: 1 / a),
    "sin": ("sin", lambda a, xp: xp.cos(a)),
    "sinh": ("sinh", lambda a, xp: xp.cosh(a)),
    "tan": ("tan", lambda a, xp: 1 / xp.cos(a) ** 2),
    "tanh": ("tanh", lambda a, xp: 1 - xp.tanh(a) ** 2),
}
# For each function of two: its value, and its derivative in either operand.
_BINARY = {
    "add": (lambda a, b, xp: a + b, lambda a, b, xp: 1, lambda a, b, xp: 1),
    "mul": (lambda a, b, xp: a * b, lambda a, b, xp: b, lambda a, b, xp: a),
    "pow": (
        lambda a, b, xp: a**b,
        lambda a, b, xp: b * a ** (b - 1),
        lambda a, b, xp: a**b * xp.log(a),
    ),
    "atan2": (
        lambda a, b, xp: xp.arctan2(a, b),
        lambda a, b, xp: b / (a**2 + b**2),
        lambda a, b, xp: -a / (a**2 + b**2),
    ),
}
_SYMPY = {name: name for name in (*_FUNCTIONS, *_BINARY)} | {
    name: name.capitalize() for name in ("abs", "add", "mul", "pow")
}


@dataclasses.dataclass(frozen=True)
class Expression(AbstractFamily):
    """One atom: `tree`, of rows that are the user's columns."""

    name = "expression"
    tree: tuple

    @staticmethod
    def parse(term: object, names: Sequence[str]) -> "Expression | None":
        """The family of a SymPy `term` in the columns `names`; `None` if constant."""
        tree = _from_sympy(term, names)
        return Expression(tree) if isinstance(tree, tuple) else None

    def size(self, rows: int) -> int:
        return 1

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return xp.asarray(_evaluate(self.tree, u, None, xp)[0])[None]

    def gradients(
        self,
        u: Rows,
        values: Rows,
        weight: Float[np.ndarray | Array, "_rows state"],
        xp: ModuleType,
    ) -> Float[np.ndarray | Array, "state atoms samples"]:
        gradient = _evaluate(self.tree, u, weight, xp)[1]
        return xp.broadcast_to(gradient, (weight.shape[1], u.shape[1]))[:, None]

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        return [_to_sympy(self.tree, u)]

    def constants(self) -> dict[str, Any]:
        lists = lambda x: [lists(y) for y in x] if isinstance(x, tuple) else x
        return {"expression": lists(self.tree)}

    @classmethod
    def restore(cls, constants: dict[str, Any], rows: int) -> AbstractFamily:
        tree = _checked(constants.get("expression"), rows, MAX_DEPTH)
        if not isinstance(tree, tuple):
            raise ValueError("a function of the inputs")
        return cls(tree)


def _from_sympy(term: object, names: Sequence[str]) -> Tree:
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
        return ("input", names.index(term.name))
    if term.is_number:
        return float(term)
    name = type(term).__name__
    if name not in _SYMPY.values():
        raise ValueError(
            f"A term uses `{name}`. Terms may use arithmetic, powers, atan2 and "
            f"{', '.join(_SYMPY[f] for f in _FUNCTIONS)}."
        )
    return (name.lower(), *(_from_sympy(arg, names) for arg in term.args))


def _to_sympy(tree: Tree, u: Sequence[Expr]) -> Expr:
    import sympy

    if not isinstance(tree, tuple):
        return (
            sympy.Rational(tree) if float(4 * tree).is_integer() else sympy.Float(tree)
        )
    if tree[0] == "input":
        return u[tree[1]]
    return getattr(sympy, _SYMPY[tree[0]])(*(_to_sympy(arg, u) for arg in tree[1:]))


def _evaluate(
    tree: Tree, u: Rows, weight: np.ndarray | Array | None, xp: ModuleType
) -> tuple[Numbers, Numbers | None]:
    """The value and, given `weight`, the gradient by forward differentiation."""
    if not isinstance(tree, tuple):
        whole = float(tree).is_integer() and abs(tree) <= _LARGEST_INTEGER_POWER
        return int(tree) if whole else tree, None
    name, *operands = tree
    if name == "input":
        return u[operands[0]], None if weight is None else weight[operands[0], :, None]
    (a, da), *rest = (_evaluate(operand, u, weight, xp) for operand in operands)
    if name in _FUNCTIONS:
        function, slope = _FUNCTIONS[name]
        return getattr(xp, function)(a), None if da is None else slope(a, xp) * da
    function, *slopes = _BINARY[name]
    for b, db in rest:
        pairs = zip(slopes, (da, db), strict=True)
        parts = [slope(a, b, xp) * d for slope, d in pairs if d is not None]
        a, da = (
            function(a, b, xp),
            functools.reduce(operator.add, parts) if parts else None,
        )
    return a, da


def _checked(value: Any, rows: int, depth: int) -> Tree:
    """The tree of a JSON value that may hold anything."""
    if not isinstance(value, list):
        if type(value) not in (int, float) or not abs(value) <= np.finfo(float).max:
            raise ValueError("made of finite numbers")
        return float(value)
    if depth == 0:
        raise ValueError(f"within {MAX_DEPTH} levels")
    name, *operands = value or [None]
    if name not in [*_SYMPY, "input"]:
        raise ValueError(f"made of one of {', '.join(sorted(_SYMPY))}")
    count = 2 if name in _BINARY else 1
    if len(operands) != count and name not in ("add", "mul"):
        raise ValueError(f"an operation on {count} operands")
    if name == "input":
        if type(operands[0]) is not int or not 0 <= operands[0] < rows:
            raise ValueError(f"a function of inputs from 0 to {rows - 1}")
        return ("input", operands[0])
    trees = [_checked(operand, rows, depth - 1) for operand in operands]
    # Python would work out a tower of constant powers exactly, however long it took.
    if not any(isinstance(tree, tuple) for tree in trees):
        raise ValueError("a function of the inputs")
    return (name, *trees)
