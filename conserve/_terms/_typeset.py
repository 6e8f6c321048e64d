"""Formulas as text, and for a notebook."""

import re
from collections.abc import Sequence

from ._family import Expr

# Longer formulas, and more of them, are left to the plain text.
_MOST_TERMS, _MOST_LINES = 12, 12


def markdown(equations: Sequence[tuple[str, Expr | None]], text: str) -> str:
    """Each left side in LaTeX with its formula, and then `text` as it is printed."""
    import sympy

    lines = [
        f"$${left} = {latex(right)}$$"
        for left, right in equations
        if right is not None and len(sympy.Add.make_args(right)) <= _MOST_TERMS
    ]
    # An indented block shows any name from the user's file literally.
    block = "\n".join(f"    {line}" for line in text.splitlines())
    return "\n\n".join([*lines[:_MOST_LINES], block])


def latex(expression: Expr) -> str:
    """A column's name that is not plain is quoted, without LaTeX's special signs."""
    import sympy

    names = {}
    for symbol in expression.free_symbols:
        name, dots = re.subn(r"(?<=.)_dot$", "", str(symbol))
        if re.fullmatch(r"(?!\d)[^\W_]+(_[^\W_]+)*", name):
            name = sympy.latex(sympy.Symbol(name))
        else:
            name = r"\text{“" + re.sub(r"[^\w()/.+-]+|_", " ", name).strip() + "”}"
        names[symbol] = rf"\dot{{{name}}}" if dots else name
    return sympy.latex(expression, symbol_names=names)
