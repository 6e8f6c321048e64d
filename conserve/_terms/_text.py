"""Estimates as text, with their standard errors."""

import math
import re
import textwrap
from collections.abc import Iterable

from ._family import Expr
from ._formula import number

# A term, its coefficient, and that one's standard error.
Summand = tuple[Expr, float, float]

WIDTH = 88
# Numbers inside a term keep so many digits, as a zero may lie far from the data.
INNER_DIGITS = 8
_LONG_NUMBER = re.compile(r"(?<![\w.])\d+\.\d{8,}(e[-+]\d+)?")


def concise(value: float, error: float) -> str:
    """`9.806(3)`: the error is in units of the last digit."""
    if not 0 < error < math.inf:
        return f"{value:.4g}"
    last = math.floor(math.log10(float(f"{error:.0e}")))
    first = max(math.floor(math.log10(abs(value) or error)), last)
    power = first * (last > 0 or first < -4)
    digits = f"{value / 10.0**power:.{power - last}f}({round(error / 10.0**last)})"
    return digits + f"e{power}" * (power != 0)


def short(value: float, digits: int = 3) -> str:
    """To so many digits, and without an exponent if that is as brief."""
    return f"{float(f'{value:.{digits}g}'):g}"


def quoted(name: str) -> str:
    """A column's name, in backticks if it could be read as a number or a formula."""
    return name if name.rstrip("'").isidentifier() else f"`{name}`"


def write(expression: Expr) -> str:
    """An expression as one line."""
    import sympy

    class Printer(sympy.StrPrinter):
        def _print_Symbol(self, expr: sympy.Symbol) -> str:
            return quoted(expr.name)

    text = Printer({"full_prec": False}).doprint(expression)
    return _LONG_NUMBER.sub(lambda m: f"{float(m[0]):.{INNER_DIGITS}g}", text)


def equation(left: str, summands: Iterable[Summand]) -> str:
    """An indented equation, broken only between its terms."""
    words = []
    for term, value, error in summands:
        if error or not number(value).is_Rational:  # pyright: ignore[reportAttributeAccessIssue]
            inner = f"({write(term)})" if term.is_Add else write(term)
            word = f"{concise(abs(value), error)}*{inner}"
        else:
            word = write(number(abs(value)) * term)
        sign = "-" * (value < 0) if not words else "- " if value < 0 else "+ "
        words.append((sign + word).replace(" ", "\0"))
    head = f"  {left} = "
    return textwrap.fill(
        " ".join(words),
        WIDTH,
        initial_indent=head,
        subsequent_indent=" " * len(head),
        break_long_words=False,
        break_on_hyphens=False,
    ).replace("\0", " ")
