"""What `fit` does with discovered invariants: use, sharpen, and choose among them."""

import dataclasses

import numpy as np

from .._discover import Discovery, describe, is_simple, natural_coefficients, scatter
from .._terms._terms import Expansion, term_gradients
from ._draft import Draft
from ._features import velocities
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


def masked(h: Expansion, mask: np.ndarray) -> Expansion:
    """`h` with some outputs zero, which switches them off with nothing to compile."""
    return dataclasses.replace(h, coefficients=h.coefficients * mask[:, None])


def sharpen(found: Discovery, draft: Draft) -> Expansion:
    """Refit each invariant's coefficients so that the draft's field conserves it.

    Trajectories fix a field more tightly than level sets fix an invariant. And where
    two gradients are nearly parallel, a small disagreement with the field does great
    harm. The new coefficients are kept only if they fit the observed states as well.
    """
    h, measured, fitted = found.invariants, draft.measured, draft.fitted
    units, latent, reduced = draft.coordinates
    if reduced or not fitted.exact:
        return h
    z = fitted.states[:: 1 + len(fitted.states) // 3000]
    ys = z @ latent.decoder.T * units.scale + units.mean
    dys = velocities(fitted.path, z) @ latent.decoder.T * units.scale
    slopes = term_gradients(h.terms, (ys - h.origin) / h.scale) / h.scale[:, None, None]
    rates = np.einsum("dsf,sd->sf", slopes, dys)
    speed = np.linalg.norm(dys / measured.spread, axis=1)
    coefficients = h.coefficients.copy()
    for i, (row, formula) in enumerate(
        zip(h.coefficients, found.formulas, strict=True)
    ):
        used = np.flatnonzero(row)
        if len(used) < 2 or found.evidence[i].verdict != "conserved":
            continue
        length = np.linalg.norm((slopes @ row).T * measured.spread, axis=1)
        size = length * speed
        design = rates[:, used] * row[used] / (size + 0.1 * np.median(size))[:, None]
        target = -design.sum(axis=1)
        if formula is None:
            # Of all the functions of the invariant, stay near this one.
            moved = slopes[..., used] * row[used] * measured.spread[:, None, None]
            moved = 1e-3 * moved.reshape(-1, len(used)) / np.median(length)
            design, target = np.vstack([design, moved]), np.pad(target, (0, len(moved)))
            free = np.ones(len(used), bool)
        else:
            # Small ratios stay, and one of them sets the formula's scale.
            free = ~is_simple(natural_coefficients(h.terms, row, h.scale))[used]
        if not np.isfinite(design).all():
            continue
        trial = row.copy()
        trial[used[free]] *= 1 + np.linalg.lstsq(design[:, free], target, rcond=1e-7)[0]
        both = dataclasses.replace(h, coefficients=np.stack([row, trial]))
        before, after = scatter(both, measured)
        if after < 1.005 * before:
            coefficients[i] = trial
    return dataclasses.replace(h, coefficients=coefficients)


def choose(
    found: Discovery, h: Expansion, draft: Draft, damping: float, required: bool
) -> tuple[np.ndarray, tuple[Law, ...]]:
    """Which of the invariants `h` to enforce, and why.

    A conserved one is enforced unless that clearly hurts the held-out rollouts, and an
    approximate one only if it clearly helps.
    """
    mask = np.array([required or e.verdict == "conserved" for e in found.evidence])
    reason = "the count was given" if required else "no data were held out to test it"
    reasons = [reason] * len(mask)
    errors = lambda mask: draft.errors(masked(h, mask), damping, denoised=True)
    current = None if required else errors(mask)
    for i in reversed(range(len(mask))):
        other = mask ^ (np.arange(len(mask)) == i)
        if current is None or (trial := errors(other)) is None:
            break
        change, error = trial.against(current)
        ratio = np.exp(-change if mask[i] else change)
        reasons[i] = f"enforcing it multiplies the held-out error by {ratio:.2f}"
        if change < -max(1.5 * error, 0.05):
            mask, current = other, trial
    formulas = dataclasses.replace(found, invariants=h).formulas
    rows = zip(formulas, found.evidence, mask, reasons, strict=True)
    return mask, tuple(
        Law(describe(f), e.verdict, bool(m), why) for f, e, m, why in rows
    )
