"""The sums of densities that stay constant on a grid, the briefest first."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._data._observations import Observations
from ..._fields import LatticeField, Reading
from ..._fields._lattice._library import SMOOTH, densities
from ..._terms._stencils import Lattice, SiteSums, totals
from ..._terms._sums import linear_text
from .._judge import judge, remeasure
from .._pencil import Pencil, Subset
from .._residuals import AT_NOISE, PENALTY
from .._rounding import small_ratios
from .._sample import MIN_RUNS, TINY
from .._subsets import scatters_without
from .._tests import Collinearity
from .._trial import Trial
from ._probes import Probes, States, Table, Vector, probe
from ._result import Sum, Sums

_MOST_LAWS, _MOST_TERMS = 5, 10
# The width of the beam search, and how many subsets of each size go to the judge.
_BEAM, _JUDGED = 40, 6
# A function that leaves more than noise is an approximate law, below this `Trial.rate`.
_NEARLY_KEPT = 0.01
# The share of the largest term's size from which a term may fix the scale.
_MAIN = 0.1


class _Combination(NamedTuple):
    terms: Subset
    coefficients: Vector
    trial: Trial


def lattice_laws(
    reading: Reading[LatticeField], observations: Observations, rng: np.random.Generator
) -> Sums:
    grid = reading.field.lattice
    smooth = any(SMOOTH & term.uses() for term in grid.terms)
    grid = grid.having(list(densities(len(grid.labels), grid.periodic, smooth)))
    probes = probe(
        lambda y: np.asarray(totals(grid, y)),
        lambda moves: _modulated(grid, moves, rng),
        reading,
        observations,
        rng,
    )
    usable = np.all([np.isfinite(np.sum(x**2, axis=1)) for x in probes[1:]], axis=0)
    probes = Probes(
        probes.sample, *(np.where(usable[:, None], x, 0) for x in probes[1:])
    )
    pool = np.flatnonzero(probes.noise.any(axis=1))
    # One wave that keeps its shape fits a linear field, and keeps every density.
    linear = all(
        len(t.factors) < 2 and t.polynomial for t in reading.field.lattice.terms
    )
    if linear and probes.sample.n_runs < MIN_RUNS:
        single = np.eye(len(usable))
        steady = lambda j: (
            len(grid.terms[j].factors) > 1 or not grid.terms[j].polynomial
        )
        pool = np.array(
            [j for j in pool if not (steady(j) and probes.trial(single[j]).white)], int
        )
    found, left = [], probes
    while len(found) < _MOST_LAWS and (law := _next(left, probes, pool, grid)):
        found.append(law)
        left = left.deflated(law.coefficients @ np.eye(len(usable))[law.terms])
        # A further law can do without one term of each before it.
        pool = pool[pool != law.terms.max()]

    coefficients, laws = np.zeros((len(found), len(usable))), []
    for row, law in zip(coefficients, found, strict=True):
        row[law.terms], errors = _rounded(law, probes, grid)
        texts = (f"Σ {grid.text(grid.terms[j])}" for j in law.terms)
        text = linear_text(list(zip(row[law.terms], errors[1], texts, strict=True)))
        alone = probes.trial(row)
        evidence = dataclasses.replace(
            remeasure(judge(law.trial), alone), constraint=alone.constraint
        )
        if not law.trial.white:
            evidence = dataclasses.replace(evidence, verdict="approximate")
        laws.append(Sum(evidence, text, np.repeat(errors[0], grid.columns[0].size)))
    h = SiteSums(grid, coefficients).outputs(range(len(found)))
    note = (
        "Only sums of short densities were sought. An integrable system has more laws "
        "than can be listed, so there may be more."
    )
    return Sums(h, laws, [], [*filter(None, [h.lattice.legend()]), note])


def _modulated(grid: Lattice, moves: States, rng: np.random.Generator) -> States:
    """Each field of each move times a long wave: as smooth, but keeping no law."""
    fields, *shape = grid.columns.shape
    turns = sum(np.meshgrid(*(np.arange(n) / n for n in shape), indexing="ij"))
    phases = rng.random((len(moves), fields, *[1] * len(shape)))
    result = np.empty_like(moves)
    result[:, grid.columns] = moves[:, grid.columns] * np.cos(
        2 * np.pi * (turns + phases)
    )
    return result


def _forms(probes: Probes, against: Table, terms: Subset, weight: np.ndarray) -> Pencil:
    """The variance within runs of `terms`, and their mean square in `against`."""
    change, kept = probes.sample.deviations(probes.values[terms].T, weight)
    within = change.T * weight @ change
    scale = against[terms] * (weight * kept) @ against[terms].T
    return Pencil(within, scale, 1e-6 * scale)


def _changes(probes: Probes, terms: Subset) -> Pencil:
    """How `terms` change along the runs and under the field, beside other moves.

    A few short runs alone leave many combinations nearly constant.
    """
    runs = _forms(probes, probes.motion, terms, probes.sample.weight)
    rates, scrambled = probes.rates[terms], probes.scrambled[terms]
    factor = np.median(np.diag(runs.tangent) / (np.sum(scrambled**2, axis=1) + TINY))
    return runs._replace(within=runs.within + factor * rates @ rates.T)


def _beams(forms: Pencil) -> Iterator[np.ndarray]:
    """For each size in turn, the subsets that change least along the runs, in order.

    They come from adding terms to the best shorter ones, and from backward elimination,
    which finds a law of which no part is nearly constant.
    """
    count = len(forms.within)
    eliminated = {count: (kept := np.arange(count))}
    while len(kept) > 1:
        kept = np.delete(
            kept, np.argmin(scatters_without(*forms.take(kept).spectrum()))
        )
        eliminated[len(kept)] = kept

    def extended(subsets: np.ndarray) -> np.ndarray:
        added = np.tile(np.arange(count), len(subsets))[:, None]
        return np.sort(np.hstack([np.repeat(subsets, count, axis=0), added]))

    def ranked(subsets: np.ndarray) -> np.ndarray:
        subsets = np.unique(subsets[np.all(np.diff(subsets) > 0, axis=1)], axis=0)
        return subsets[np.argsort(forms.take(subsets).least())]

    subsets = np.zeros((1, 0), int)
    for size in range(1, min(count, _MOST_TERMS) + 1):
        subsets = ranked(np.vstack([extended(subsets), eliminated[size]]))
        # Any one term of the best may be exchanged.
        subsets = ranked(np.vstack([subsets[:_BEAM], extended(_rests(subsets[0]))]))
        yield subsets if size == 1 else subsets[:_JUDGED]
        subsets = subsets if size == 1 else subsets[:_BEAM]


def _rests(terms: Subset) -> np.ndarray:
    """`terms` without each in turn."""
    return np.array([np.delete(terms, i) for i in range(len(terms))])


def _next(
    probes: Probes, raw: Probes, pool: Subset, grid: Lattice
) -> _Combination | None:
    """The briefest law that leaves only noise, or else one that the field keeps.

    `probes` is `raw` with the earlier laws deflated.
    """
    approximate = None
    for subsets in _beams(_changes(probes, pool)):
        laws = list(_holding(probes, raw, pool[subsets]))
        if white := [law for law in laws if law.trial.white]:
            if subsets.shape[1] == 1:
                return min(white, key=lambda law: law.terms[0])
            return _pruned(min(white, key=lambda law: _cost(law, grid)), probes, raw)
        kept = (law for law in laws if (law.trial.rate or 0) < _NEARLY_KEPT)
        approximate = approximate or next(kept, None)
    return approximate


def _holding(
    probes: Probes, raw: Probes, subsets: np.ndarray
) -> Iterator[_Combination]:
    """The best combination of each subset, if it is new and lies at the noise."""
    for terms in subsets:
        noisy = _forms(probes, probes.noise, terms, probes.sample.weight)
        if not noisy.least() < (2 * AT_NOISE) ** 2:
            continue
        v = np.zeros(len(probes.values))
        v[terms] = noisy.best()
        # Robust weights would bias it: they trim the noise, but not its draw.
        weight = probes.trial(v).fitted.precision
        v[terms] = _forms(probes, probes.noise, terms, weight).best()
        trial = probes.trial(v)
        left, whole = (np.linalg.norm(v @ x.motion) for x in (probes, raw))
        new = whole < Collinearity.level * left
        if new and trial.scatter < AT_NOISE and not judge(trial).objection:
            yield _Combination(terms, v[terms], trial)


def _pruned(law: _Combination, probes: Probes, raw: Probes) -> _Combination:
    """An exact law, without the terms that do not earn their place."""
    while len(law.terms) > 1:
        best = min([law, *_holding(probes, raw, _rests(law.terms))], key=_deviance)
        if best is law:
            break
        law = best._replace(trial=dataclasses.replace(best.trial, white=True))
    return law


def _deviance(law: _Combination) -> float:
    count, scatter = len(law.trial.sample.run), law.trial.scatter
    return count * np.log(scatter**2 + TINY) + PENALTY * len(law.terms)


def _cost(law: _Combination, grid: Lattice) -> float:
    """Of forms that fit alike, a polynomial is chosen."""
    unusual = sum(not grid.terms[j].polynomial for j in law.terms)
    return len(law.trial.sample.run) * (law.trial.rate or 0) ** 2 + PENALTY * unusual


def _rounded(
    law: _Combination, probes: Probes, grid: Lattice
) -> tuple[Vector, Float[np.ndarray, "2 terms"]]:
    """The coefficients, with their errors before and after some were rounded.

    The first large square fixes the scale. Beside other terms it gets 1/2.
    """
    fit = probes.trial(law.coefficients @ np.eye(len(grid.terms))[law.terms]).fitted
    terms = [grid.terms[j] for j in law.terms]
    root = np.sqrt(weight := fit.precision)
    change = probes.sample.deviations(probes.values[law.terms].T, weight)[0].T * root
    sizes = np.abs(law.coefficients) * np.linalg.norm(change, axis=1)
    square = np.array([len(t.factors) == 2 and len(set(t.factors)) == 1 for t in terms])
    main = np.lexsort((~square, sizes < _MAIN * sizes.max()))[0]
    v = law.coefficients / law.coefficients[main]
    v = v / 2 if square[main] and len(v) > 1 else v
    # The sandwich of the score (W - λ N) v, sample by sample (Huber, 1967).
    free, noise = np.arange(len(v)) != main, probes.noise[law.terms] * root
    noise *= np.linalg.norm(v @ change) / (np.linalg.norm(v @ noise) + TINY)
    scores = (change * (v @ change) - noise * (v @ noise))[free]
    jacobian = change[free] @ change[free].T - noise[free] @ noise[free].T
    influence, covariance = np.linalg.pinv(jacobian) @ scores, np.zeros((len(v),) * 2)
    covariance[np.ix_(free, free)] = influence @ influence.T
    rounded, left, exact = small_ratios(v, covariance, False)
    errors = np.sqrt(np.abs([np.diag(covariance), np.diag(left) * ~exact]))
    return rounded, errors
