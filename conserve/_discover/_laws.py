"""From what the search found to what is reported."""

import dataclasses
from itertools import compress
from typing import NamedTuple

import numpy as np

from ._basis import sparse_basis
from ._coefficients import Estimate, estimate
from ._evidence import Evidence, level_spread, measure
from ._residuals import evaluate, residuals
from ._sample import MIN_RUNS, Sample
from ._search import Finding
from ._sources import Space

# With fewer samples a column, the span of the linear laws is too vague to rewrite.
_PER_COLUMN = 5
# A mode that scatters by less than this may have a neighbour that hides in the noise.
_NEAR_NOISE = 1.3


class Law(NamedTuple):
    """A function, and the evidence.

    Attributes:
        named: Whether its formula is shown.
        objection: Why it is no law, in words; empty if it is one.
        doubtful: The columns whose whole number in it, or zero, may be wrong.
    """

    estimate: Estimate
    evidence: Evidence
    named: bool
    objection: str
    doubtful: tuple[str, ...] = ()


def report(
    found: list[Finding],
    refused: Finding | None,
    space: Space,
    raw: Sample,
    counted: bool,
    rng: np.random.Generator,
) -> tuple[list[Law], Law | None]:
    """The laws in their plainest form, and the candidate that was refused."""
    linear = [i for i, f in enumerate(found) if f.candidate.degree == 1 and f.named]
    linear = [i for i in linear if not (space.reduced or found[i].judgement.objection)]
    found, doubtful = list(found), np.zeros((len(found), space.size), bool)
    if linear and len(raw.x) > _PER_COLUMN * space.size:
        candidates = [found[i].candidate for i in linear]
        basis, doubtful[linear] = sparse_basis(candidates, space, raw, rng)
        for i, law in zip(linear, basis, strict=True):
            judgement = found[i].judgement
            same = (
                level_spread(law.residuals) < law.residuals.scatter and raw.n_runs > 1
            )
            evidence = dataclasses.replace(judgement.evidence, constraint=bool(same))
            found[i] = found[i]._replace(
                candidate=law, judgement=judgement._replace(evidence=evidence)
            )
    laws = [
        _law(finding, space, raw)._replace(doubtful=tuple(compress(space.names, row)))
        for finding, row in zip(found, doubtful, strict=True)
    ]
    last = refused and _law(refused, space, raw)
    slow = refused and refused.candidate.degree == 1 and not refused.judgement.exact
    if slow and refused and refused.judgement.evidence.scatter < _NEAR_NOISE:
        laws = _beside_slow_modes(laws, linear)
    if counted and raw.n_runs < MIN_RUNS:
        return _shown_by_few_runs(laws, last, found, refused, space)
    return laws, last


def _beside_slow_modes(laws: list[Law], linear: list[int]) -> list[Law]:
    """Where some laws have whole numbers, one without may be a still slower mode."""
    fitted = [i for i in linear if laws[i].estimate.fitted]
    if len(fitted) == len(linear):
        return laws
    doubted = lambda law: law._replace(
        evidence=dataclasses.replace(law.evidence, verdict="cannot tell")
    )
    return [doubted(law) if i in fitted else law for i, law in enumerate(laws)]


def _law(finding: Finding, space: Space, raw: Sample) -> Law:
    """A finding, fitted by itself: what it adds to earlier laws no longer matters."""
    candidate, judgement, named = finding[:3]
    evidence, sample = judgement.evidence, raw
    if finding.alone is not None:
        candidate, sample = finding.alone, raw._replace(leak=judgement.leak)
    result = estimate(
        candidate, sample, np.diag(space.domain.weight), refine=not judgement.objection
    )
    if not judgement.objection:
        function = evaluate(result.terms, result.coefficients, raw)
        final = candidate._replace(
            terms=result.terms,
            coefficients=result.coefficients,
            function=function,
            residuals=residuals(function, raw),
        )
        evidence = measure(judgement, final, raw)
    elif result.coefficients @ candidate.coefficients < 0:
        evidence = dataclasses.replace(evidence, drift=-evidence.drift)
    return Law(result, evidence, named, judgement.objection)


def _shown_by_few_runs(
    laws: list[Law],
    last: Law | None,
    found: list[Finding],
    refused: Finding | None,
    space: Space,
) -> tuple[list[Law], Law | None]:
    """Many functions are constant on a curve, so only the plainest are believed."""
    fills = refused is not None and not refused.judgement.exact
    for i, (law, finding) in enumerate(zip(laws, found, strict=True)):
        linear = finding.candidate.degree == 1
        plain = law.named and law.estimate.fitted <= linear
        if not (plain and (linear or fills)):
            evidence = dataclasses.replace(law.evidence, verdict="cannot tell")
            objection = "many functions are constant on so few runs"
            return laws[:i], law._replace(evidence=evidence, objection=objection)
    if last is not None:
        last = last._replace(
            evidence=dataclasses.replace(last.evidence, verdict="cannot tell")
        )
    return laws, last
