"""What a model says of itself."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from .._fields import Summary
from .._terms import Expr
from .._terms._text import WIDTH, quoted, write

NO_FORMULA = "(no short formula)"
INEXACT = (
    "The terms are an approximation, and their errors are larger than `sample` shows."
)
LEAKS = "friction takes it away"
# A note that starts so is printed first.
POOR = "Do not trust this model"
# Longer equations, and more columns than this, are summarised.
_LONGEST_EQUATION, _MOST_LISTED = 12, 8
_MOST_EQUATIONS = 40


class Row(NamedTuple):
    """One invariant that `fit` considered, and what became of it, in words."""

    formula: str
    verdict: str
    enforced: bool
    reason: str


# Pickles of earlier releases know it by this name.
Law = Row


class Report(NamedTuple):
    """What `print(model)` shows beside the equations.

    Attributes:
        error: Each column's RMS error on held-out data, if there was any. It is `None`
            for a column that was not measured.
        held_out: What that data was; or, without an error, why there is none.
    """

    laws: tuple[Row, ...]
    error: tuple[float | None, ...] | None
    held_out: str
    notes: tuple[str, ...]


def text(
    report: Report,
    names: Sequence[str],
    field: str,
    equations: Summary | list[Expr] | None,
) -> str:
    """The whole report, where `field` says what the field is made of."""
    import sympy

    count = sum(law.enforced for law in report.laws)
    plural = lambda n, word: f"{n} {word}{'s' * (n != 1)}"
    balance = equations.balance if isinstance(equations, Summary) else None
    poor = [note for note in report.notes if note.startswith(POOR)]
    notes = [note for note in report.notes if note not in poor]
    lines = [
        *poor,
        f"A model of {plural(len(names), 'state')} that keeps "
        f"{plural(count, 'invariant')}{' and 1 balance' * bool(balance)}.",
        f"Field: {field}.",
    ]
    if isinstance(equations, Summary):
        lines += [f"  {line}" for line in equations.equations]
    elif poor:
        lines += ["  They are no law; see `model.equations`."] * (equations is not None)
    elif equations is not None:
        longest = max(len(sympy.Add.make_args(e)) for e in equations)
        if longest > _LONGEST_EQUATION or len(names) > _MOST_EQUATIONS:
            lines.append("  Its equations are too long to show; see `model.equations`.")
        else:
            lines += [
                f"  {quoted(n)}' = {write(e)}"
                for n, e in zip(names, equations, strict=True)
            ]
    if balance:
        lines += [f"Balance: {balance[0]}", f"  changes at the rate {balance[1]}"]
    # A slow leak is among the laws too, but is printed once.
    for law in (x for x in report.laws if not (balance and x.reason == LEAKS)):
        action = "Enforced" if law.enforced else "Not enforced"
        lines += [f"{action}: {law.formula}", f"  {law.verdict}; {law.reason}"]
    if report.error is None:
        summary = report.held_out or "The data were too few to hold any out."
    else:
        known = {
            n: e for n, e in zip(names, report.error, strict=True) if e is not None
        }
        errors = [f"{n} {e:.3g}" for n, e in known.items()]
        if len(errors) > _MOST_LISTED:
            errors = [f"{min(known.values()):.3g} to {max(known.values()):.3g}"]
        summary = (
            f"RMS error on {report.held_out}, noise included: {', '.join(errors)}."
        )
    return "\n".join(lines + [textwrap.fill(x, WIDTH) for x in (summary, *notes)])
