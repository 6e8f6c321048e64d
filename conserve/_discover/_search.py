"""Finding the best function that is independent of the invariants found so far."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._terms._terms import Terms, term_gradients, term_values
from ._dictionaries import Dictionaries
from ._pencil import (
    Features,
    Pencil,
    Residuals,
    even_weights,
    features,
    pencil,
    prune,
    residuals,
    systematic,
)
from ._sample import AT_NOISE, EXACT, FOLDS, PENALTY, Sample

# The most terms in a formula.
_SHORT = 12
_SEARCH_SAMPLES = 3000


class Candidate(NamedTuple):
    """The function `terms @ coefficients`, and how well it holds.

    Attributes:
        short: Whether it is a formula, rather than a flexible fit.
        scatter: Its scatter on runs that were held out while fitting.
        cost: That scatter, with a charge for each term.
        folds: The coefficients fitted without each fold.
        held_out: The residuals behind the scatter.
        fitted: The residuals when all runs are used.
        function: Its deflated values and gradients.
    """

    terms: Terms
    coefficients: np.ndarray
    short: bool
    scatter: float
    cost: float
    folds: np.ndarray
    held_out: Residuals
    fitted: Residuals
    function: Features


def search(
    dictionaries: Dictionaries, sample: Sample, known: Terms, rng: np.random.Generator
) -> Candidate | None:
    """The best candidate, with richer terms only while simpler ones leave a pattern."""
    few = sample.thin(_SEARCH_SAMPLES)
    if dictionaries.frame.columns is None:
        return _search_reduced(dictionaries, sample)
    linear = _best_formula([dictionaries.polynomial(1)], few, None)
    best = _best_formula(dictionaries.quadratic(), few, linear)
    if not _is_exact(best, few, EXACT):
        best = _best_formula(dictionaries.classical(few, known), few, best)
    resolution = max(np.sqrt(few.slack) / 2, EXACT)
    if not _is_exact(best, few, resolution):
        best = _best_formula(dictionaries.inertial(few), few, best)
    if not _is_exact(best, few, resolution):
        tuned = _best_formula(dictionaries.tuned(few), few, None)
        # Fitted zeros and units are parameters too.
        best = _cheapest(
            [best, tuned and tuned._replace(cost=tuned.cost + 3 * PENALTY)]
        )
    if not _is_exact(best, few, resolution):
        flexible = fit(dictionaries.flexible(few, known, rng), few)
        # A formula that leaves a pattern, where other terms leave only noise, is wrong.
        if best and flexible and flexible.scatter < min(1.2, 0.98 * best.scatter):
            best = flexible
        best = _cheapest([best, flexible])
    # Every function of a linear law is conserved too, and among so many, one fits a
    # small sample better by chance.
    if best and linear and linear.scatter < AT_NOISE:
        chance = 4 * np.sqrt(2 / (len(few.x) - few.n_runs))
        best = linear if linear.scatter**2 < (1 + chance) * best.scatter**2 else best
    return best and fit(best.terms, sample)


def _search_reduced(dictionaries: Dictionaries, sample: Sample) -> Candidate | None:
    """Among a large state's components, only what tells runs apart is a law."""
    options = [dictionaries.polynomial(1) + dictionaries.own]
    # Runs that fill only a curved sheet of the space are told apart by many functions
    # that are constant on them and nowhere else.
    quadratic = dictionaries.polynomial(2)
    strong = quadratic[np.append(0, sample.noise)[quadratic.factors].max(1) < 0.2]
    few = sample.thin(_SEARCH_SAMPLES)
    as_one = few._replace(run=np.zeros_like(few.run), normals=few.normals[:0])
    sheet = fit(strong, as_one) if len(strong) else None
    if sheet and sheet.fitted.scatter(as_one) > 3:
        options.append(strong + dictionaries.own)
    candidates = [fit(terms, sample, contrast=True) for terms in options]
    total = None if len(sample.normals) else fit(dictionaries.total, sample)
    return _cheapest([*candidates, total])


def fit(terms: Terms, sample: Sample, *, contrast: bool = False) -> Candidate | None:
    """Fit `terms` on all runs, and again without each fold to judge them."""
    phi = features(terms, sample)
    if phi is None:
        return None
    short = not contrast and _is_short(terms, sample)
    degree = np.count_nonzero(terms.factors, axis=1)
    quadratic = np.flatnonzero(terms.polynomial() & (degree <= 2))

    def solve(forms: Pencil) -> np.ndarray:
        if short or len(quadratic) in (0, len(terms)):
            return forms.best()
        near = np.zeros(len(terms))
        near[quadratic] = forms.take(quadratic).best()
        return forms.best(near, 1 - sample.slack)

    even = even_weights(phi)
    forms = pencil(phi, sample, even, contrast)
    fitted = residuals(phi.combine(solve(forms.total())), sample)
    for _ in range(2 if short else int(fitted.trust.min() < 0.5)):
        weight = fitted.trust * (fitted.precision if short else even)
        forms = pencil(phi, sample, weight, contrast)
        fitted = residuals(phi.combine(solve(forms.total())), sample)
    total = forms.total()
    metric = total.gradient + total.across
    unit = lambda v: v / np.sqrt(v @ metric @ v + 1e-300)
    v = unit(solve(total))
    function = phi.combine(v)
    fitted = held_out = residuals(function, sample)
    folds = np.tile(v, (FOLDS, 1))
    if np.ptp(sample.fold) > 0:
        folds = np.stack([unit(solve(forms.without(k))) for k in range(FOLDS)])
        held_out = residuals(phi.combine(folds[sample.fold]), sample)
    dependent = np.sum(function.tangent**2) <= 1e-8 * np.sum(function.normal**2)
    scatter = held_out.scatter(sample)
    if dependent or not np.isfinite(scatter):
        return None
    cost = sample.cost(scatter**2, min(len(terms), _SHORT) + (not short))
    if not short and scatter > AT_NOISE:
        # Many terms can absorb part of a leak, and the result is no truer a law.
        cost += 0.3
    return Candidate(terms, v, short, scatter, cost, folds, held_out, fitted, function)


def _best_formula(
    options: Iterable[Terms], sample: Sample, best: Candidate | None
) -> Candidate | None:
    for terms in options:
        phi = features(terms, sample)
        if phi is None:
            continue
        weight = even_weights(phi)
        forms = pencil(phi, sample, weight, False).total()
        dense = residuals(phi.combine(forms.best()), sample)
        if dense.trust.min() < 0.5:
            forms = pencil(phi, sample, weight * dense.trust, False).total()
            dense = residuals(phi.combine(forms.best()), sample)
        if best is not None and dense.scatter(sample) > 1.2 * best.scatter + 0.01:
            continue
        kept = terms[prune(forms, sample)]
        best = _cheapest(
            [best, fit(kept if _is_short(kept, sample) else terms, sample)]
        )
    return best


def _is_short(terms: Terms, sample: Sample) -> bool:
    return len(terms) <= max(_SHORT, 2 * sample.x.shape[1])


def _cheapest(candidates: Iterable[Candidate | None]) -> Candidate | None:
    return min(filter(None, candidates), key=lambda c: c.cost, default=None)


def _is_exact(candidate: Candidate | None, sample: Sample, floor: float) -> bool:
    """Whether a formula leaves nothing but noise, or a scatter below `floor`."""
    if candidate is None or not candidate.short:
        return False
    pattern, error = systematic(candidate.held_out, sample)
    # Far below one, the noise was overestimated, and may hide a better formula.
    plausible = 0.7 * np.sqrt(max(1 - sample.slack, 0)) < candidate.scatter < 1.2
    return bool(candidate.scatter < floor or (plausible and pattern < 2 * error))


def shorten(candidate: Candidate, raw: Sample, sample: Sample) -> Candidate | None:
    """A formula without the terms that only its deflated residuals asked for."""
    phi = features(candidate.terms, raw) if candidate.short else None
    if phi is None:
        return None
    fitted = residuals(phi.combine(candidate.coefficients), raw)
    kept = prune(pencil(phi, raw, fitted.trust * fitted.precision, False).total(), raw)
    return (
        fit(candidate.terms[kept], sample) if len(kept) < len(candidate.terms) else None
    )


def chi_square(terms: Terms, v: np.ndarray, raw: Sample) -> np.ndarray:
    """The quadratic form by which a change of the coefficients `v` raises χ²."""
    phi = features(terms, raw)
    assert phi is not None
    fitted = residuals(phi.combine(v), raw)
    forms = pencil(phi, raw, fitted.trust * fitted.precision, False).total()
    gradient = v @ forms.gradient @ v
    within = max(v @ forms.within @ v, 1e-30 * gradient)
    # Residuals that follow a pattern hold fewer independent samples.
    pattern = max(systematic(fitted, raw)[0], 0) / (fitted.scatter(raw) ** 2 + 1e-300)
    count = max(len(raw.x) * (1 - pattern) / 2, raw.n_runs)
    return count * (forms.within / within - forms.gradient / gradient)


def deflate(sample: Sample, found: Sequence[Candidate]) -> Sample:
    """The sample on the level sets of `found`, of which the last is new.

    Correcting the terms to first order would not do. A constraint times any function
    would then keep a value and a gradient of the same order in the noise, and pass.
    """
    levels = np.concatenate([sample.levels, [found[-1].fitted.level]])
    limit = 6 * max(1.0, *(c.scatter for c in found))

    def linearise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.stack([term_values(c.terms, x) @ c.coefficients for c in found])
        slopes = np.stack([term_gradients(c.terms, x) @ c.coefficients for c in found])
        slopes = slopes.transpose(2, 0, 1) * sample.noise
        length = np.linalg.norm(slopes, axis=-1) + 1e-300
        return (values - levels[:, sample.run]).T / length, slopes / length[..., None]

    x = sample.x
    distance, normals = linearise(x)
    with np.errstate(all="ignore"):
        for _ in range(5):
            gram = normals @ normals.transpose(0, 2, 1) + 1e-5 * np.eye(len(found))
            step = np.sum(np.linalg.solve(gram, distance[..., None]) * normals, axis=1)
            step *= np.minimum(1, limit / np.linalg.norm(step, axis=1))[:, None]
            moved = x - step * sample.noise
            after, turned = linearise(moved)
            # Beside a pole or a fold, a sample stays where it is.
            good = np.isfinite(after.sum(axis=1) + turned.sum(axis=(1, 2)))
            x = np.where(good[:, None], moved, x)
            distance[good], normals[good] = after[good], turned[good]
    normals = np.linalg.qr(normals.transpose(0, 2, 1))[0].transpose(2, 1, 0)
    return sample._replace(x=x, normals=np.ascontiguousarray(normals), levels=levels)
