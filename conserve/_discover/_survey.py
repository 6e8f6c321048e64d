"""From observations to laws: by the states alone, and then with the dynamics' help."""

import dataclasses
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .._data._coordinates import SMALL_STATE, Coordinates
from .._data._observations import RESOLUTION, Observations
from .._terms import NO_TERMS, Expansion, union
from .._terms._families import Expression
from ._candidate import fit
from ._deflation import deflate
from ._dynamics import Dynamics, fit_dynamics, simulated, smoothed
from ._judge import judge
from ._laws import Law, report
from ._pencil import pencil
from ._residuals import AT_NOISE, evaluate, residuals
from ._sample import MARGIN, MIN_RUNS, SearchData, prepare
from ._search import Finding, count
from ._sources import Space
from ._trial import Trial

# The final fits take `max(_MOST_CELLS / columns, _FEWEST_ROWS)` samples.
_MOST_CELLS, _FEWEST_ROWS = 150_000, 3000
# A scatter below this shows that the noise was overestimated.
_OVERESTIMATED = 0.3
# Heavy noise, or a fit to few runs, can raise a law's scatter up to this.
_BIASED = 3.0


class Task(NamedTuple):
    """What every search of one call shares.

    Attributes:
        own: The user's terms.
        wanted: How many laws to return, whatever their verdicts; `None` to count them.
    """

    coordinates: Coordinates
    own: list[Expression]
    wanted: int | None
    rng: np.random.Generator
    bar: tqdm


class Survey(NamedTuple):
    """What was found in a `sample`.

    Attributes:
        found: What the search accepted, of which the `laws` are reported.
        kinds: The kinds of function that were searched in vain, in words.
        noise_factor: Below one, if the noise was overestimated.
        by_dynamics: Whether a fitted field was part of the evidence.
    """

    space: Space
    sample: SearchData
    found: list[Finding]
    laws: list[Law]
    refused: Law | None
    kinds: tuple[str, ...]
    noise_factor: float
    by_dynamics: bool = False


def survey(observations: Observations, task: Task) -> Survey | None:
    """The laws, or the best `wanted`; `None` if no run has two whole states."""
    coordinates, own, _, rng, _ = task
    first = _of_states(observations, task)
    if first is None or not _is_open(first, observations):
        return first
    potentials = _potentials(first, coordinates)
    dynamics = fit_dynamics(observations, coordinates, own, potentials, rng)
    if dynamics is None or not dynamics.estimate.exact:
        return first
    if first.sample.n_runs < MIN_RUNS:
        second = _pinned_down(first, dynamics, task)
    else:
        second = _smoothed(first, dynamics, task)
    if second is None or not _agrees(second, first):
        return first
    return second._replace(by_dynamics=True)


def _agrees(second: Survey, first: Survey) -> bool:
    """Whether what a field gave is consistent with what the states alone show.

    A field whose residuals are white adds evidence, and removes most of the bias of
    heavy noise. But the laws and formulas of the `first` survey needed no field, so
    they must recur. And each law must lie at the noise on the samples as observed.
    """
    for counts in (lambda law: not law.objection, lambda law: law.named):
        if sum(map(counts, second.laws)) < sum(map(counts, first.laws)):
            return False
    raw, estimates = first.sample, (law.estimate for law in second.laws)
    functions = (evaluate(e.terms, e.coefficients, raw) for e in estimates)
    return all(residuals(h, raw).scatter < AT_NOISE for h in functions)


def _of_states(
    observations: Observations, task: Task, share: float = 1.0
) -> Survey | None:
    coordinates, own, wanted, rng, bar = task
    if (raw := prepare(observations, coordinates)) is None:
        return None
    raw = raw.thin(max(_MOST_CELLS // raw.x.shape[1], _FEWEST_ROWS))
    raw, factor = (
        raw._replace(smoothing=share, correlation=(share < 1) / MARGIN**2),
        1.0,
    )
    space = Space(observations, coordinates, raw, own)
    if len(space.own) and pencil(space.own, raw, raw.weight) is None:
        if share < 1:
            return None
        raise ValueError(
            "One of `terms`, or its gradient, is not finite at some of the states. "
            "Leave it out, or shift its argument."
        )
    found, last = count(space, raw, wanted, rng, bar)
    if not observations.noise.stated:
        factor = _noise_factor(found[0] if found else last, raw)
    if factor < 1:
        raw = raw._replace(noise=raw.noise * factor)
        found, last = count(space, raw, wanted, rng, bar)
    laws, refused = report(found, last, space, raw, wanted is None, rng)
    return Survey(space, raw, found, laws, refused, last.kinds if last else (), factor)


def _noise_factor(first: Finding | None, raw: SearchData) -> float:
    """Below one, if a formula holds far better than the estimated noise would allow."""
    if first is None or not first.candidate.short or raw.n_runs < MIN_RUNS:
        return 1.0
    floor = RESOLUTION * np.max(raw.x.std(axis=0) / raw.noise.mean(axis=1))
    factor = max(first.judgement.evidence.scatter, float(floor))
    return factor if factor < _OVERESTIMATED else 1.0


def _is_open(first: Survey, observations: Observations) -> bool:
    """Whether noise, or a lack of runs, leaves a question for a field to settle."""
    sample, refused = first.sample, first.refused
    if (
        first.space.size > SMALL_STATE
        or observations.velocities
        or observations.differenced
    ):
        return False
    near = refused is not None and refused.evidence.scatter < _BIASED
    if sample.n_runs < MIN_RUNS:
        return near and not observations.input_names
    doubtful = any(law.objection or not law.named for law in first.laws)
    return (near or doubtful) and sample.noisy and first.noise_factor == 1


def _potentials(first: Survey, coordinates: Coordinates) -> Expansion | None:
    """Functions whose gradients may be part of the field, as a force is of an energy.

    They are the terms of the formulas so far, and the functions of distances.
    """
    formulas = [law for law in (*first.laws, first.refused) if law and law.named]
    distances = [t for t in first.space.proposals if t.support().sum(axis=1).min() > 1]
    terms = union([NO_TERMS, *(law.estimate.terms for law in formulas), *distances])[0]
    terms = terms[~terms.polynomial() & (terms.degrees() == 1)]
    if not len(terms):
        return None
    terms = terms.after(first.space.embedding)
    return Expansion(terms, np.eye(len(terms)), coordinates.origin, coordinates.scale)


def _smoothed(first: Survey, dynamics: Dynamics, task: Task) -> Survey | None:
    """The laws of the smoothed states, with drifts in units of the real noise."""
    observations, share = smoothed(dynamics), dynamics.share
    second = _of_states(observations, task, share)
    if second is None:
        return None

    def restated(law: Law) -> Law:
        # A field imitates what it lacks by powers, and smoothing hands them on. Nor
        # does it vouch for a constraint, which says only where the runs start.
        terms = law.estimate.terms
        series = terms.polynomial() & (terms.degrees() > 2)
        series &= terms.support().sum(axis=1) == 1
        evidence = dataclasses.replace(law.evidence, drift=share * law.evidence.drift)
        named = law.named and not (series.any() or evidence.constraint)
        return law._replace(evidence=evidence, named=named)

    return second._replace(
        laws=list(map(restated, second.laws)),
        refused=second.refused and restated(second.refused),
        noise_factor=first.noise_factor,
    )


def _pinned_down(first: Survey, dynamics: Dynamics, task: Task) -> Survey | None:
    """The field's laws, as far as they are formulas that hold on the observed runs."""
    observations, space, raw = simulated(dynamics, task.rng), first.space, first.sample
    second = observations and _of_states(
        observations, task._replace(wanted=None), dynamics.share
    )
    if second is None:
        return None
    found, sample = first.found[: len(first.laws)], raw
    for k in range(len(found)):
        sample = deflate(sample, [f.candidate for f in found[: k + 1]], space.domain)
    for finding in second.found[len(found) :]:
        form = finding.alone or finding.candidate
        if not (finding.named and finding.judgement.white):
            break
        alone = fit(form.terms, raw, inner=form.inner, near=form.coefficients)
        added = fit(form.terms, sample, inner=form.inner, near=form.coefficients)
        if not (alone and added):
            break
        judgement = judge(Trial.of(added, sample))
        if judgement.objection or not judgement.white:
            break
        found.append(Finding(added, judgement, True, alone))
        sample = deflate(sample, [f.candidate for f in found], space.domain)
    if len(found) == len(first.laws):
        return None
    laws = report(found, None, space, raw, False, task.rng)[0]
    return first._replace(found=found, laws=laws, refused=None)
