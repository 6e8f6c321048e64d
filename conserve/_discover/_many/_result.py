"""A `Discovery` whose laws are sums."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._terms import Expr
from ..._terms._bodies import BodySums
from ..._terms._formula import number, symbols
from ..._terms._stencils import SiteSums
from .._discovery import Discovery
from .._evidence import Evidence


class Sum(NamedTuple):
    """One output of some sums, and what is known of it.

    Attributes:
        text: Its formula, with Σ.
        errors: The standard errors of its `amounts`; `None` if it has no formula.
    """

    evidence: Evidence
    text: str
    errors: Float[np.ndarray, " summands"] | None


class Sums(NamedTuple):
    """The laws of one structure.

    Attributes:
        table: Lines that give the symbols in their texts.
    """

    function: SiteSums | BodySums
    laws: list[Sum]
    table: list[str]
    notes: list[str]
    masses: dict[str, float] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SumsDiscovery(Discovery):
    """It prints its laws with Σ, and writes them out only when asked."""

    _sums: Sums

    @functools.cached_property
    def _summands(self) -> list[list[Expr] | None]:
        h, columns = self._sums.function, symbols(self.names)
        return [
            None if law.errors is None else h.summands(i, columns)
            for i, law in enumerate(self._sums.laws)
        ]

    @functools.cached_property
    def formulas(self) -> list[Expr | None]:
        import sympy

        def formula(i: int, terms: list[Expr]) -> Expr:
            pairs = zip(self._sums.function.amounts(i), terms, strict=True)
            return sympy.Add(*(number(c) * t for c, t in pairs if t.free_symbols))

        return [
            None if terms is None else formula(i, terms)
            for i, terms in enumerate(self._summands)
        ]

    @functools.cached_property
    def standard_errors(self) -> list[dict[Expr, float] | None]:
        def by_term(terms: list[Expr], errors: np.ndarray) -> dict[Expr, float]:
            split = (term.as_coeff_Mul() for term in terms)
            return {
                term: abs(float(factor)) * float(error)
                for (factor, term), error in zip(split, errors, strict=True)
                if term.free_symbols
            }

        return [
            None if terms is None or law.errors is None else by_term(terms, law.errors)
            for terms, law in zip(self._summands, self._sums.laws, strict=True)
        ]

    def _texts(self) -> list[str]:
        return [law.text for law in self._sums.laws]

    def _typeset(self) -> list[tuple[str, Expr | None]]:
        return []  # Its text has the sums already.

    def _table(self) -> list[str]:
        return self._sums.table
