"""Taking invariants one at a time, until one is refused."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._data._observations import RESOLUTION
from .._terms._terms import NO_TERMS, Terms
from ._dictionaries import Dictionaries, special
from ._evidence import MIN_RUNS, Evidence, accepted, judge
from ._formulas import natural_coefficients, normalise, simplify
from ._sample import Frame, Sample
from ._search import Candidate, chi_square, deflate, search, shorten


class Invariant(NamedTuple):
    """The function `terms @ coefficients`, which is `short` if it is a formula."""

    terms: Terms
    coefficients: np.ndarray
    short: bool
    evidence: Evidence


def count(
    dictionaries: Dictionaries,
    sample: Sample,
    wanted: int | None,
    noise_is_estimated: bool,
    rng: np.random.Generator,
) -> tuple[list[Invariant], Evidence | None, float]:
    """The invariants that the evidence accepts, or else the best `wanted`.

    Returns:
        Those, the evidence against the next, and the factor that corrects the noise.
    """
    frame, raw = dictionaries.frame, sample
    found, laws, known = [], [], NO_TERMS
    while len(found) < (sample.x.shape[1] - 1 if wanted is None else wanted):
        candidate = search(dictionaries, sample, known, rng)
        if candidate is None:
            break
        factor = (
            _noise_factor(candidate, raw) if noise_is_estimated and not found else 1
        )
        if factor < 1:
            finer = raw._replace(noise=raw.noise * factor)
            return *count(dictionaries, finer, wanted, False, rng)[:2], factor
        evidence = judge(candidate, sample, raw)
        shorter = (
            shorten(candidate, raw, sample) if found and accepted(evidence) else None
        )
        if shorter and accepted(verdict := judge(shorter, sample, raw)):
            candidate, evidence = shorter, verdict
        # Among many components, some mixture always nearly cancels the slow decays.
        nearly = evidence.verdict == "approximate" and evidence.misfit > 0.01
        if (
            frame.columns is None
            and not candidate.short
            and (evidence.constraint or nearly)
        ):
            evidence = dataclasses.replace(evidence, verdict="not conserved")
        if wanted is None and not accepted(evidence):
            return found, evidence, 1.0
        found.append(_present(candidate, evidence, frame, raw))
        laws.append(candidate)
        known, sample = known + special(candidate.terms), deflate(sample, laws)
    return found, None, 1.0


def _present(
    candidate: Candidate, evidence: Evidence, frame: Frame, raw: Sample
) -> Invariant:
    """The candidate, with the scale and the round numbers that its formula shows."""
    in_columns = candidate.terms.after(frame.matrix)
    v = normalise(in_columns, candidate.coefficients, frame.scale)
    if candidate.short and len(v) > 1:
        natural = natural_coefficients(in_columns, v, frame.scale)
        v = simplify(v, natural, chi_square(candidate.terms, v, raw))
    if v @ candidate.coefficients < 0:
        evidence = dataclasses.replace(evidence, drift=-evidence.drift)
    return Invariant(candidate.terms, v, candidate.short, evidence)


def _noise_factor(best: Candidate, sample: Sample) -> float:
    """Below one, if a law holds far better than the estimated noise would allow."""
    floor = RESOLUTION * np.max(sample.x.std(axis=0) / sample.noise)
    factor = max(best.scatter, float(floor))
    return factor if factor < 0.3 and best.short and sample.n_runs >= MIN_RUNS else 1.0
