"""What every solver that wraps another passes on to it."""

import diffrax
from jaxtyping import PyTree

from ._types import Time


class AbstractTransparentSolver(diffrax.AbstractWrappedSolver):
    """It takes the terms of `solver`, and has that one's order."""

    @property
    def term_structure(self) -> PyTree:  # pyright: ignore
        return self.solver.term_structure

    @property
    def term_compatible_contr_kwargs(self) -> PyTree:  # pyright: ignore
        return self.solver.term_compatible_contr_kwargs

    @property
    def stiff(self) -> bool:
        """Whether `solver` is implicit."""
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    # diffrax reads and replaces these on any solver that `isinstance` says has them.
    @property
    def scan_kind(self) -> object:
        return self.solver.scan_kind  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def root_finder(self) -> object:
        return self.solver.root_finder  # pyright: ignore[reportAttributeAccessIssue]

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(terms)

    def strong_order(self, terms: PyTree) -> Time | None:
        return self.solver.strong_order(terms)

    def error_order(self, terms: PyTree) -> Time | None:
        return self.solver.error_order(terms)
