"""What `fit` does with discovered invariants: use, sharpen, and choose among them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._discover import Discovery, describe, is_simple, natural_coefficients, scatter
from .._noise import Measured
from .._terms import Expansion
from ._held_out import Errors
from ._model import Law


def outputs(h: Expansion, chosen: np.ndarray) -> Expansion:
    """Some outputs of `h`, without the terms that only the others use."""
    coefficients = h.coefficients[chosen]
    used = coefficients.any(axis=0)
    return Expansion(h.terms[used], coefficients[:, used], h.origin, h.scale)


def potentials(found: Discovery) -> Expansion | None:
    """The functions whose gradients may be part of the field.

    A formula gives its terms one by one, so that the field does not inherit the errors
    of its coefficients. The path has polynomials of its own.
    """
    h, short = found.invariants, np.array([f is not None for f in found.formulas], bool)
    single = h.coefficients[short].any(axis=0) & ~h.terms.polynomial()
    rows = np.vstack([np.eye(len(single))[single], h.coefficients[~short]])
    if len(rows) == 0:
        return None
    return outputs(dataclasses.replace(h, coefficients=rows), np.arange(len(rows)))


def sharpen(
    found: Discovery, measured: Measured, ys: np.ndarray, dys: np.ndarray
) -> Expansion:
    """Refit each formula's coefficients so that the field `dys` at `ys` conserves it.

    Trajectories fix a field more tightly than level sets fix an invariant. And where two
    gradients are nearly parallel, a small disagreement with the field does great harm.
    The new coefficients are kept only if they fit the observed states as well.
    """
    h = found.invariants
    slopes = h.terms.gradients((ys - h.origin) / h.scale) / h.scale[:, None, None]
    rates = np.einsum("dsf,sd->sf", slopes, dys)
    speed = np.linalg.norm(dys / measured.spread, axis=1)
    coefficients = h.coefficients.copy()
    for i, (row, formula) in enumerate(
        zip(h.coefficients, found.formulas, strict=True)
    ):
        used = np.flatnonzero(row)
        if formula is None or len(used) < 2 or found.evidence[i].verdict != "conserved":
            continue
        size = np.linalg.norm((slopes @ row).T * measured.spread, axis=1) * speed
        design = rates[:, used] * row[used] / (size + 0.1 * np.median(size))[:, None]
        design = design[np.isfinite(design).all(axis=1)]
        # Small ratios stay, and one of them sets the formula's scale.
        free = ~is_simple(natural_coefficients(h.terms, row, h.scale))[used]
        trial = row.copy()
        trial[used[free]] *= 1 - np.linalg.lstsq(design[:, free], design.sum(axis=1))[0]
        both = dataclasses.replace(h, coefficients=np.stack([row, trial]))
        before, after = scatter(both, measured)
        if after < 1.005 * before:
            coefficients[i] = trial
    return dataclasses.replace(h, coefficients=coefficients)


def choose(
    found: Discovery, errors: Callable[[np.ndarray], Errors] | None
) -> tuple[np.ndarray, list[str]]:
    """Which invariants to enforce, by the held-out `errors` with each mask, and why.

    A conserved one is enforced unless that clearly hurts, and an approximate one only if
    it clearly helps.
    """
    mask = np.array([e.verdict == "conserved" for e in found.evidence], bool)
    if errors is None:
        return mask, ["no data were held out to test it"] * len(mask)
    reasons, current = [""] * len(mask), errors(mask)
    for i in reversed(range(len(mask))):
        other = mask ^ (np.arange(len(mask)) == i)
        trial = errors(other)
        change, error = trial.against(current)
        ratio = np.exp(-change if mask[i] else change)
        reasons[i] = f"enforcing it multiplies the held-out error by {ratio:.2f}"
        if change < -max(1.5 * error, 0.05):
            mask, current = other, trial
    return mask, reasons


def laws(found: Discovery, mask: np.ndarray, reasons: list[str]) -> tuple[Law, ...]:
    rows = zip(found.formulas, found.evidence, mask, reasons, strict=True)
    return tuple(Law(describe(f), e.verdict, bool(m), why) for f, e, m, why in rows)
