"""The result of `discover`."""

import dataclasses
import functools
import textwrap
from typing import Any

import numpy as np
from jaxtyping import Float

from .._terms import Expansion
from .._terms._formula import formula
from ._evidence import Evidence


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Discovery:
    """What a system conserves, and the evidence. Print it for a table.

    Attributes:
        invariants: A JAX function from a state, in the user's units, to the
            `n_invariants` values. It also takes a batch of states.
        evidence: The evidence for each invariant.
        refused: The evidence against the best further candidate. `None` if there is no
            room for another, or if the count was given.
        noise: The noise on each column that scatter is measured against.
        names: The columns' names.
        notes: What else the user should know, such as what would settle the count.
    """

    invariants: Expansion
    evidence: tuple[Evidence, ...]
    refused: Evidence | None
    noise: Float[np.ndarray, " state"]
    names: tuple[str, ...]
    notes: tuple[str, ...]
    _short: tuple[bool, ...]
    _judged: bool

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
    def formulas(self) -> list[Any]:
        """A SymPy expression for each invariant, or `None` where no short one fits."""
        h = self.invariants
        return [
            formula(h.terms, row, h.origin, h.scale, self.names) if short else None
            for row, short in zip(h.coefficients, self._short, strict=True)
        ]

    def __repr__(self) -> str:
        count = f"{self.n_invariants} invariant{'s' * (self.n_invariants != 1)}"
        if self.conclusive:
            lines = [f"Found {count}."]
        else:
            lines = [f"Found {count}; cannot tell whether that is right."]
        rows = [
            (f"h{i + 1}", evidence, describe(expression))
            for i, (evidence, expression) in enumerate(
                zip(self.evidence, self.formulas, strict=True)
            )
        ]
        if self.refused is not None:
            rows.append(("next", self.refused, "(the best further candidate)"))
        if rows:
            lines += [
                "",
                f"{'':4} {'scatter':>8} {'drift':>8}  {'verdict':13}  formula",
            ]
            for label, e, text in rows:
                same = "  (the same on every run)" * (e.constraint and label != "next")
                lines.append(
                    f"{label:4} {e.scatter:8.2f} {e.drift:+8.2f}  {e.verdict:13}  "
                    f"{text}{same}"
                )
            noise = [
                f"{n} {s:.2g}" for n, s in zip(self.names, self.noise, strict=True)
            ]
            if len(noise) > 8:
                noise = [f"{self.noise.min():.2g} to {self.noise.max():.2g}"]
            unit = "Scatter and drift over a run are in units of the noise"
            lines += ["", textwrap.fill(f"{unit}: {', '.join(noise)}.", 88)]
        return "\n".join(lines + [textwrap.fill(note, 88) for note in self.notes])


def describe(expression: Any) -> str:
    """A formula as one line of text, with its factors to four digits."""
    if expression is None:
        return "(no short formula)"
    import sympy

    terms = expression.as_ordered_terms()
    if len(terms) > 24 and all(term.is_Symbol for term in terms):
        return f"the sum of {len(terms)} columns"
    # Numbers that are added keep more digits: a zero may lie far from the data.
    shifts = {a for s in expression.atoms(sympy.Add) for a in s.args if a.is_Float}
    rounded = {
        x: sympy.Float(x, 8 if x in shifts else 4)
        for x in expression.atoms(sympy.Float)
    }
    return sympy.sstr(expression.xreplace(rounded), full_prec=False)
