"""The result of `discover`."""

import collections
import dataclasses
import functools
import textwrap
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from .._terms import Expansion, Expr
from .._terms._formula import formula, supported, symbolic_terms, symbols, term_units
from .._terms._text import INNER_DIGITS, WIDTH, write
from .._terms._typeset import markdown
from ._balance import Balance
from ._evidence import Evidence
from ._notes import Detail, listed

_MOST_COLUMNS, _MOST_TERMS = 8, 23
# Digits where no error is known: of a law, and of a rejected candidate.
_DIGITS, _ROUGH_DIGITS = 4, 3


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Discovery:
    """What a system conserves, and the evidence. Print it for a table.

    Example:
        ```python
        found = conserve.discover(data, key=key)
        found.formulas  # [omega**2/2 - 9.81*cos(theta)]
        found.invariants(data.ys[0])  # Its values along the first run.
        ```

    Attributes:
        invariants: A JAX function from a state, in the user's units, to the
            `n_invariants` values. It also takes a batch of states.
        evidence: The evidence for each invariant.
        refused: The evidence against the best further candidate. `None` if there is no
            room for another, or if the count was given.
        noise: The noise on each column that scatter is measured against.
        names: The columns' names.
        notes: What else the user should know, such as what would settle the count.
        balances: The laws that leak or are driven. One that leaks slowly beside the
            motion is also among the invariants, as approximate.
        masses: For particles, each body's mass; for point vortices, its strength.
    """

    invariants: Expansion
    evidence: tuple[Evidence, ...]
    refused: Evidence | None
    noise: Float[np.ndarray, " state"]
    names: tuple[str, ...]
    notes: tuple[str, ...]
    balances: tuple[Balance, ...] = ()
    masses: dict[str, float] | None = None
    _judged: bool
    _short: tuple[bool, ...] = ()
    _covariances: tuple[Float[np.ndarray, "terms terms"], ...] = ()
    _errors: Float[np.ndarray, "invariants terms"] = dataclasses.field(
        default_factory=lambda: np.zeros((0, 0))
    )
    _next: Expansion | None = None
    _objection: str = ""

    @property
    def n_invariants(self) -> int:
        """The number of invariants, approximate ones included."""
        return len(self.evidence)

    @property
    def conclusive(self) -> bool:
        """False if the data cannot tell, and `n_invariants` is only a lower bound."""
        rows = [*self.evidence, self.refused]
        return self._judged and all(e.verdict != "cannot tell" for e in rows if e)

    @functools.cached_property
    def formulas(self) -> list[Expr | None]:
        """A SymPy expression for each invariant; `None` if the data single out none."""
        pairs = zip(self._guesses, self.evidence, strict=True)
        return [None if e.rivalled else guess for guess, e in pairs]

    @functools.cached_property
    def _guesses(self) -> list[Expr | None]:
        h = self.invariants
        return [
            formula(h.terms, row, h.origin, h.scale, self.names) if short else None
            for row, short in zip(h.coefficients, self._short, strict=True)
        ]

    @functools.cached_property
    def standard_errors(self) -> list[dict[Expr, float] | None]:
        """The standard error of each term's coefficient, in each formula.

        The term that fixes the scale has zero. A small ratio may be a coincidence, so
        rounding to one never lowers an error. They leave out a wrong choice of terms.
        """
        h, columns = self.invariants, symbols(self.names)
        result: list[dict[Expr, float] | None] = []
        for row, errors, named in zip(
            h.coefficients, self._errors, self.formulas, strict=True
        ):
            if named is None:
                result.append(None)
                continue
            terms = h.terms[used := np.asarray(row) != 0]
            parts = symbolic_terms(terms, h.origin, h.scale, columns)
            sizes = errors[used] * np.abs(term_units(terms, h.scale))
            result.append(
                {
                    term: abs(float(factor)) * float(size)
                    for part, size in zip(parts, sizes, strict=True)
                    for factor, term in (
                        a.as_coeff_Mul()  # pyright: ignore[reportAttributeAccessIssue]
                        for a in part.as_ordered_terms()
                    )
                    if term.free_symbols
                }
            )
        return result

    def _texts(self) -> list[str]:
        """Each invariant as one line."""
        texts = map(describe, self._guesses, self.standard_errors)
        return list(map(qualified, texts, self.evidence))

    def _table(self) -> list[str]:
        """Lines that give the symbols in those."""
        return []

    def _typeset(self) -> list[tuple[str, Expr | None]]:
        pairs = zip(self.formulas, self.standard_errors, strict=True)
        return [
            (f"h_{{{i + 1}}}", None if f is None else _rounded(f, errors, _DIGITS))
            for i, (f, errors) in enumerate(pairs)
        ]

    def _repr_markdown_(self) -> str:
        equations = self._typeset()
        for balance in self.balances:
            equations += [
                ("E", _rounded(balance.formula, balance.standard_errors, _DIGITS)),
                (r"\dot{E}", _rounded(balance.rate, None, _DIGITS)),
            ]
        return markdown(equations, repr(self))

    def __repr__(self) -> str:
        return self.report()

    def report(self, *, full: bool = False) -> str:
        """The text that `print` shows.

        Args:
            full: Whether to add the best candidate that was rejected, and every note.

        ```python
        print(found.report(full=True))
        ```
        """
        lines = [str(balance) for balance in self.balances]
        # A slow leak is among the invariants too, but is printed once.
        rows = [
            (f"h{i + 1}", e, text + "  (the same on every run)" * e.constraint)
            for i, (e, text) in enumerate(
                zip(self.evidence, self._texts(), strict=True)
            )
            if full or not any(e is balance._evidence for balance in self.balances)
        ]
        if not self.balances:
            count = f"{self.n_invariants} invariant{'s' * (self.n_invariants != 1)}"
            doubt = f"; cannot tell whether there are {'more' if rows else 'any'}"
            lines = [f"Found {count}{doubt * (not self.conclusive)}."]
        if full and self.refused is not None:
            h = self._next
            last = h and formula(
                h.terms, h.coefficients[0], h.origin, h.scale, self.names
            )
            text = f"{describe(last, digits=_ROUGH_DIGITS)}  ({self._objection})"
            rows.append(("next", self.refused, text))
        notes = [x for x in self.notes if full or not isinstance(x, Detail)]
        lines += self._rows(rows) if rows else []
        return "\n".join(lines + [textwrap.fill(note, WIDTH) for note in notes])

    def _rows(self, rows: list[tuple[str, Evidence, str]]) -> list[str]:
        lines = ["", f"{'':4} {'scatter':>8} {'drift':>8}  {'verdict':13}  formula"]
        lines += [
            f"{label:4} {e.scatter:8.2f} {e.drift:+8.2f}  {e.verdict:13}  {text}"
            for label, e, text in rows
        ]
        lines += ["", *table] if (table := self._table()) else []
        noise = [f"{n} {s:.2g}" for n, s in zip(self.names, self.noise, strict=True)]
        if len(noise) > _MOST_COLUMNS:
            noise = [f"{self.noise.min():.2g} to {self.noise.max():.2g}"]
        unit = "Scatter and drift over a run are in units of the noise"
        return [*lines, "", textwrap.fill(f"{unit}: {', '.join(noise)}.", WIDTH)]


def qualified(text: str, evidence: Evidence) -> str:
    """The text of a law, with what is in doubt of it."""
    text = "perhaps " * evidence.rivalled + text
    return (
        f"{text}  (in doubt: {listed(evidence.doubtful)})"
        if evidence.doubtful
        else text
    )


def _rounded(
    expression: Expr, errors: Mapping[Expr, float] | None, digits: int
) -> Expr:
    """With the digits that the coefficients' standard `errors` support, or `digits`."""
    import sympy

    parts = [term.as_coeff_Mul() for term in sympy.Add.make_args(expression)]
    shown = []
    for factor, term in parts:
        if factor.is_Float:
            value, error = float(factor), (errors or {}).get(term)
            if error:
                factor = supported(value, max(error, abs(value) * 10.0**-INNER_DIGITS))
            else:
                factor = sympy.Float(f"{value:.{digits}g}")
            factor = sympy.Integer(int(factor)) if abs(float(factor)) == 1 else factor
        shown.append(factor * term)
    return sympy.Add(*shown)


def describe(
    expression: Expr | None,
    errors: Mapping[Expr, float] | None = None,
    digits: int = _DIGITS,
) -> str:
    """A formula as one line of text, with its coefficients rounded."""
    if expression is None:
        return "(no short formula)"
    import sympy

    total = _rounded(expression, errors, digits)
    shown = [term.as_coeff_Mul() for term in total.as_ordered_terms()]  # pyright: ignore[reportAttributeAccessIssue]
    if len(shown) > _MOST_TERMS and all(term.is_Symbol for _, term in shown):
        groups = collections.Counter(factor for factor, _ in shown)
        if len(groups) < len(shown) / _MOST_COLUMNS:
            sums = (
                f"{sympy.sstr(f, full_prec=False)} × " * (f != 1)
                + f"the sum of {n} columns"
                for f, n in groups.items()
            )
            return " + ".join(sums)
    return write(total)
