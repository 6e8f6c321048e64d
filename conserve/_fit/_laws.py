"""What `fit` does with invariants: use them, choose among them, and keep them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._data._coordinates import Coordinates
from .._data._observations import ROUNDING
from .._discover import Discovery, describe
from .._discover._mechanics import leaking
from .._estimate import Problem, Solution
from .._estimate._marquardt import root
from .._fields import SparseField
from .._fields._functions import Composed, compose
from .._terms import Expansion, stack
from .._terms._formula import supported, symbolic_terms, symbols, term_units
from ._conditioning import Conditioned, condition
from ._held_out import Errors
from ._report import LEAKS, NO_FORMULA

Mask = Bool[np.ndarray, " laws"]

KEPT = "the fitted equations keep it"
# The field and the laws come from the same data, so a law's own errors are widened by
# this factor, lest that data count twice.
_WEAK_PRIOR = 10.0
# A law is linear if its gradient is the same at so many states.
_LINEARITY_STATES = 50


class Laws(NamedTuple):
    """Invariants of the user's state, and what is known of them.

    Attributes:
        covariances: That of each one's coefficients, which have no terms unless
            `function` is an `Expansion`.
        unrounded: The coefficients' standard errors before any was rounded.
        texts: What they are, if they have neither a formula nor come from the user.
    """

    function: Callable
    covariances: Float[np.ndarray, "laws terms terms"]
    unrounded: Float[np.ndarray, "laws terms"]
    texts: tuple[str, ...] = ()

    @staticmethod
    def given(function: Callable, count: int) -> "Laws":
        terms = len(function.terms) if isinstance(function, Expansion) else 0
        return Laws(function, np.zeros((count, terms, terms)), np.zeros((count, terms)))

    @staticmethod
    def discovered(found: Discovery) -> "Laws":
        shape = found.n_invariants, *[len(found.invariants.terms)] * 2
        return Laws(
            found.invariants, np.reshape(found._covariances, shape), found._errors
        )

    @staticmethod
    def of(
        found: Discovery | None, given: tuple[Callable, int] | None, c: Coordinates
    ) -> "Laws":
        """Those that were found, or given, or else none."""
        if found is not None:
            return Laws.discovered(found)
        return Laws.given(*(given or (stack([], c.origin, c.scale), 0)))

    @property
    def errors(self) -> Float[np.ndarray, "laws terms"]:
        """The coefficients' standard errors."""
        return np.sqrt(np.maximum(np.einsum("mtt->mt", self.covariances), 0))

    def take(self, mask: Mask) -> "Laws":
        h = self.function
        if not isinstance(h, Expansion):
            return self
        used = np.asarray(h.coefficients)[mask].any(axis=0)
        covariances = self.covariances[np.ix_(mask, used, used)]
        return Laws(h.outputs(mask), covariances, self.unrounded[np.ix_(mask, used)])

    def standardised(self, coordinates: Coordinates, mask: Mask) -> Callable:
        """As functions of `x`, of which those outside `mask` are zero.

        Any mask gives the same shapes, so that comparing masks compiles once.
        """
        h = compose(self.function, coordinates.origin, coordinates.scale)
        if not isinstance(h, Expansion):
            return h
        return dataclasses.replace(
            h, coefficients=h.coefficients * mask[:, None]
        ).padded()

    def factor(self) -> Float[np.ndarray, "laws terms rank"]:
        """Their errors as a matrix times standard Gaussians, each law with its own."""
        roots = list(map(root, self.covariances))
        edges = np.cumsum([0, *(r.shape[1] for r in roots)])
        factor = np.zeros((*self.covariances.shape[:2], edges[-1]))
        for i, block in enumerate(roots):
            factor[i, :, edges[i] : edges[i + 1]] = block
        return factor


class Decision(NamedTuple):
    """Which laws are enforced and why, and the held-out errors with those."""

    mask: Mask
    reasons: list[str]
    errors: Errors | None
    notes: tuple[str, ...] = ()


def in_latent(function: Callable, coordinates: Coordinates) -> Expansion | Composed:
    """A function of the user's state, as a function of `z`."""
    return compose(
        function, coordinates.origin, coordinates.scale[:, None] * coordinates.decoder
    )


def potentials(found: Discovery) -> Expansion | None:
    """The functions whose gradients may be part of the field.

    A formula gives its terms one by one, so that the field does not inherit the errors
    of its coefficients. The field has polynomials of its own.
    """
    h, short = found.invariants, np.array(found._short, bool)
    coefficients = np.asarray(h.coefficients)
    single = coefficients[short].any(axis=0) & ~h.terms.polynomial()
    rows = np.vstack([np.eye(len(single))[single], coefficients[~short]])
    if len(rows) == 0:
        return None
    return dataclasses.replace(h, coefficients=rows).outputs(np.arange(len(rows)))


def built_in(
    laws: Laws, estimate: Solution, problem: Problem, coordinates: Coordinates
) -> Conditioned | None:
    """The field adjusted to keep `laws` by itself, if the data allow that.

    In principal components they never do: a law acts on the whole state.
    """
    if coordinates.reduced:
        return None
    h = in_latent(laws.function, coordinates)
    # The field is the better witness, so it may undo the rounding of a coefficient.
    attempts = [laws.errors]
    if np.any(laws.unrounded[laws.errors == 0]):
        attempts.append(np.maximum(laws.errors, laws.unrounded))
    for errors in attempts:
        if result := condition(estimate, problem, h, _WEAK_PRIOR * errors):
            return result
    return None


def with_linear_laws(
    laws: Laws, estimate: Solution, coordinates: Coordinates
) -> Solution:
    """A sparse field with the projection onto the linear `laws` made part of it.

    That projection is a constant matrix, so the equations then keep those laws too.
    """
    if (
        not isinstance(field := estimate.field, SparseField)
        or coordinates.reduced
        or not len(laws.covariances)
    ):
        return estimate
    z = estimate.states[:: 1 + len(estimate.states) // _LINEARITY_STATES]
    gradients = np.asarray(in_latent(laws.function, coordinates).gradients(z))
    change = np.abs(gradients - gradients[0]).max(axis=(0, 2))
    normals = gradients[0, change <= ROUNDING * np.abs(gradients[0]).max(axis=1)]
    if len(normals) == 0:
        return estimate
    mixing = np.eye(z.shape[1]) - np.linalg.pinv(normals) @ normals
    field, change = field.mixed(np.where(np.abs(mixing) < ROUNDING, 0, mixing))
    return estimate._replace(
        field=field, covariance=change @ estimate.covariance @ change.T
    )


def choose(
    found: Discovery,
    keeps: Callable[[Mask], bool],
    errors: Callable[[Mask], Errors] | None,
    exact: bool,
) -> tuple[Mask, list[str]]:
    """Which of the invariants to enforce, and why.

    One that the field `keeps` is enforced. Otherwise a conserved one is enforced unless
    that clearly hurts the held-out forecasts, and an approximate one only if it clearly
    helps. An energy that is known to leak never is. If the field is `exact`, a law
    without a formula must help too: its own error may exceed the field's drift.
    """
    index = np.arange(found.n_invariants)
    mask = np.array([e.verdict == "conserved" for e in found.evidence], bool)
    if exact:
        mask &= np.array(found._short, bool)
    kept = mask.copy() if mask.any() and keeps(mask) else np.zeros_like(mask)
    leaks = leaking(found)
    for i in index[~kept & ~leaks]:
        kept[i] = keeps(kept | (index == i))
    mask |= kept
    reasons = [KEPT if k else "no data were held out to test it" for k in kept]
    for i in index[leaks]:
        reasons[i] = LEAKS
    if errors is None or (kept | leaks).all():
        return mask, reasons
    current = errors(mask)
    for i in index[~kept & ~leaks][::-1]:
        trial = errors(other := mask ^ (index == i))
        change, _ = trial.against(current)
        ratio = np.exp(-change if mask[i] else change)
        reasons[i] = f"enforcing it multiplies the held-out error by {ratio:.2f}"
        if trial.beats(current):
            mask, current = other, trial
    return mask, reasons


def written(
    h: Expansion,
    errors: Float[np.ndarray, "laws terms"],
    short: Mask,
    names: tuple[str, ...],
) -> list[str]:
    """Each law as text, to the digits that its standard errors support."""
    import sympy

    texts, units = [], term_units(h.terms, h.scale)
    for row, error, is_short in zip(
        h.coefficients * units, errors * np.abs(units), short, strict=True
    ):
        if not is_short:
            texts.append(NO_FORMULA)
            continue
        used = np.flatnonzero(row)
        parts = symbolic_terms(h.terms[used], h.origin, h.scale, symbols(names))
        pairs = zip(used, parts, strict=True)
        texts.append(
            describe(
                sympy.Add(
                    *(
                        supported(float(row[j]), float(error[j])) * part
                        for j, part in pairs
                    )
                )
            )
        )
    return texts
