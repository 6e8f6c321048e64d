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
from .._evidence import LEAST_NEW
from .._pencil import Pencil, Subset
from .._residuals import AT_NOISE, PENALTY
from .._rounding import small_ratios
from .._sample import MIN_RUNS, TINY
from .._subsets import scatters_without
from ._result import Sum, Sums
from ._trial import Judged, States, Table, Trial, Vector, trial

_MOST_LAWS, _MOST_TERMS = 5, 10
# So many subsets of each size are extended, and so many of those are judged.
_BEAM, _JUDGED = 40, 6
# A law changes so many times less along the runs than under other moves as large.
_STANDS_OUT = 3.0
# The field must not change a law at more than the first rate. Below the second it keeps
# the law, which then need not stand out of the noise. Below the third, a function that
# leaves more than noise is an approximate law.
_REFUTED, _KEPT, _NEARLY_KEPT = 0.1, 1e-5, 0.01
# The share of the largest term's size from which a term may fix the scale.
_MAIN = 0.1


class _Law(NamedTuple):
    terms: Subset
    coefficients: Vector
    judged: Judged


def lattice_laws(
    reading: Reading[LatticeField], observations: Observations, rng: np.random.Generator
) -> Sums:
    grid = reading.field.lattice
    smooth = any(SMOOTH & term.uses() for term in grid.terms)
    grid = grid.having(list(densities(len(grid.labels), grid.periodic, smooth)))
    tried = trial(
        lambda y: np.asarray(totals(grid, y)),
        lambda moves: _modulated(grid, moves, rng),
        reading,
        observations,
        rng,
    )
    usable = np.all([np.isfinite(np.sum(x**2, axis=1)) for x in tried[1:]], axis=0)
    tried = Trial(tried.sample, *(np.where(usable[:, None], x, 0) for x in tried[1:]))
    pool = np.flatnonzero(tried.noise.any(axis=1))
    # One wave that keeps its shape fits a linear field, and keeps every density.
    linear = all(
        len(t.factors) < 2 and t.polynomial for t in reading.field.lattice.terms
    )
    if linear and tried.sample.n_runs < MIN_RUNS:
        single = np.eye(len(usable))
        steady = lambda j: (
            len(grid.terms[j].factors) > 1 or not grid.terms[j].polynomial
        )
        pool = np.array(
            [j for j in pool if not (steady(j) and tried.judge(single[j]).exact)], int
        )
    found, left = [], tried
    while len(found) < _MOST_LAWS and (law := _next(left, tried, pool, grid)):
        found.append(law)
        left = left.deflated(law.coefficients @ np.eye(len(usable))[law.terms])
        # A further law can do without one term of each before it.
        pool = pool[pool != law.terms.max()]

    coefficients, laws = np.zeros((len(found), len(usable))), []
    for row, law in zip(coefficients, found, strict=True):
        row[law.terms], errors = _rounded(law, tried, grid)
        texts = (f"Σ {grid.text(grid.terms[j])}" for j in law.terms)
        text = linear_text(list(zip(row[law.terms], errors[1], texts, strict=True)))
        evidence = tried.judge(row).evidence
        if not law.judged.exact:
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


def _forms(tried: Trial, against: Table, terms: Subset, weight: np.ndarray) -> Pencil:
    """The variance within runs of `terms`, and their mean square in `against`."""
    change, kept = tried.sample.deviations(tried.values[terms].T, weight)
    within = change.T * weight @ change
    scale = against[terms] * (weight * kept) @ against[terms].T
    return Pencil(within, scale, 1e-6 * scale)


def _changes(tried: Trial, terms: Subset) -> Pencil:
    """How `terms` change along the runs and under the field, beside other moves.

    A few short runs alone leave many combinations nearly constant.
    """
    runs = _forms(tried, tried.motion, terms, tried.sample.weight)
    rates, scrambled = tried.rates[terms], tried.scrambled[terms]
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


def _next(tried: Trial, raw: Trial, pool: Subset, grid: Lattice) -> _Law | None:
    """The briefest law that leaves only noise, or else one that the field keeps.

    `tried` is `raw` with the earlier laws deflated.
    """
    approximate = None
    for subsets in _beams(_changes(tried, pool)):
        laws = list(_holding(tried, raw, pool[subsets]))
        if exact := [law for law in laws if law.judged.exact]:
            if subsets.shape[1] == 1:
                return min(exact, key=lambda law: law.terms[0])
            return _pruned(min(exact, key=lambda law: _cost(law, grid)), tried, raw)
        kept = (law for law in laws if law.judged.rate < _NEARLY_KEPT)
        approximate = approximate or next(kept, None)
    return approximate


def _holding(tried: Trial, raw: Trial, subsets: np.ndarray) -> Iterator[_Law]:
    """The best combination of each subset, if it is new and lies at the noise."""
    for terms in subsets:
        noisy = _forms(tried, tried.noise, terms, tried.sample.weight)
        if not noisy.least() < (2 * AT_NOISE) ** 2:
            continue
        v = np.zeros(len(tried.values))
        v[terms] = noisy.best()
        # Robust weights would bias it: they trim the noise, but not its draw.
        weight = tried.judge(v).residuals.precision
        v[terms] = _forms(tried, tried.noise, terms, weight).best()
        judged = tried.judge(v)
        clear = judged.motion > _STANDS_OUT and judged.rate < _REFUTED
        left, whole = (np.linalg.norm(v @ x.motion) for x in (tried, raw))
        holds = (clear or judged.rate < _KEPT) and judged.evidence.scatter < AT_NOISE
        if holds and left > LEAST_NEW * whole:
            yield _Law(terms, v[terms], judged)


def _pruned(law: _Law, tried: Trial, raw: Trial) -> _Law:
    """An exact law, without the terms that do not earn their place."""
    while len(law.terms) > 1:
        best = min([law, *_holding(tried, raw, _rests(law.terms))], key=_deviance)
        if best is law:
            break
        law = best._replace(judged=best.judged._replace(exact=True))
    return law


def _deviance(law: _Law) -> float:
    count, scatter = len(law.judged.residuals.distance), law.judged.evidence.scatter
    return count * np.log(scatter**2 + TINY) + PENALTY * len(law.terms)


def _cost(law: _Law, grid: Lattice) -> float:
    """Of forms that fit alike, a polynomial is chosen."""
    unusual = sum(not grid.terms[j].polynomial for j in law.terms)
    return len(law.judged.residuals.distance) * law.judged.rate**2 + PENALTY * unusual


def _rounded(
    law: _Law, tried: Trial, grid: Lattice
) -> tuple[Vector, Float[np.ndarray, "2 terms"]]:
    """The coefficients, with their errors before and after some were rounded.

    The first large square fixes the scale. Beside other terms it gets 1/2.
    """
    fit = tried.judge(law.coefficients @ np.eye(len(grid.terms))[law.terms]).residuals
    terms = [grid.terms[j] for j in law.terms]
    root = np.sqrt(weight := fit.precision)
    change = tried.sample.deviations(tried.values[law.terms].T, weight)[0].T * root
    sizes = np.abs(law.coefficients) * np.linalg.norm(change, axis=1)
    square = np.array([len(t.factors) == 2 and len(set(t.factors)) == 1 for t in terms])
    main = np.lexsort((~square, sizes < _MAIN * sizes.max()))[0]
    v = law.coefficients / law.coefficients[main]
    v = v / 2 if square[main] and len(v) > 1 else v
    # The sandwich of the score (W - λ N) v, sample by sample (Huber, 1967).
    free, noise = np.arange(len(v)) != main, tried.noise[law.terms] * root
    noise *= np.linalg.norm(v @ change) / (np.linalg.norm(v @ noise) + TINY)
    scores = (change * (v @ change) - noise * (v @ noise))[free]
    jacobian = change[free] @ change[free].T - noise[free] @ noise[free].T
    influence, covariance = np.linalg.pinv(jacobian) @ scores, np.zeros((len(v),) * 2)
    covariance[np.ix_(free, free)] = influence @ influence.T
    rounded, left, exact = small_ratios(v, covariance, False)
    errors = np.sqrt(np.abs([np.diag(covariance), np.diag(left) * ~exact]))
    return rounded, errors
