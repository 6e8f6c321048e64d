"""From what the search found to what is reported."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ._basis import sparse_basis
from ._coefficients import Estimate, estimate
from ._evidence import Evidence
from ._judge import remeasure
from ._residuals import evaluate, residuals
from ._sample import MIN_RUNS, SearchData
from ._search import Finding
from ._sources import Space
from ._trial import Trial, level_spread

# With fewer samples a column, the span of the linear laws is too vague to rewrite.
_PER_COLUMN = 5
# A mode that scatters by less than this may have a neighbour that hides in the noise.
_NEAR_NOISE = 1.3


class Law(NamedTuple):
    """A function, and the evidence.

    Attributes:
        named: Whether its formula is shown.
        objection: Why it is no law, in words; empty if it is one.
    """

    estimate: Estimate
    evidence: Evidence
    named: bool
    objection: str


def report(
    found: list[Finding],
    refused: Finding | None,
    space: Space,
    raw: SearchData,
    counted: bool,
    rng: np.random.Generator,
) -> tuple[list[Law], Law | None]:
    """The laws in their plainest form, and the candidate that was refused."""
    linear = [i for i, f in enumerate(found) if f.candidate.degree == 1 and f.named]
    linear = [i for i in linear if not (space.reduced or found[i].judgement.objection)]
    found, members = list(found), {}
    if linear and len(raw.x) > _PER_COLUMN * space.size:
        candidates = [found[i].candidate for i in linear]
        members = dict(
            zip(linear, sparse_basis(candidates, space, raw, rng), strict=True)
        )
        for i, (law, *_) in members.items():
            judgement = found[i].judgement
            same = (
                level_spread(law.residuals) < law.residuals.scatter and raw.n_runs > 1
            )
            evidence = dataclasses.replace(judgement.evidence, constraint=bool(same))
            found[i] = found[i]._replace(
                candidate=law, judgement=judgement._replace(evidence=evidence)
            )
    laws = [_law(finding, space, raw) for finding in found]
    for i, (_, columns, rivalled) in members.items():
        doubtful = tuple(space.names[j] for j in columns)
        evidence = dataclasses.replace(
            laws[i].evidence, doubtful=doubtful, rivalled=rivalled
        )
        laws[i] = laws[i]._replace(evidence=evidence)
    last = refused and _law(refused, space, raw)
    slow = refused and refused.candidate.degree == 1 and not refused.judgement.white
    if counted and raw.n_runs < MIN_RUNS:
        return _shown_by_few_runs(laws, last, found, refused, space)
    if slow and refused and refused.judgement.evidence.scatter < _NEAR_NOISE:
        return _beside_slow_modes(laws, last, linear, counted)
    return laws, last


def _beside_slow_modes(
    laws: list[Law], last: Law | None, linear: list[int], counted: bool
) -> tuple[list[Law], Law | None]:
    """Where some laws are totals, one that is not may be a still slower mode."""
    total = lambda law: (
        law.evidence.verdict == "conserved"
        and not law.estimate.fitted
        and len(set(np.sign(law.estimate.coefficients))) == 1
    )
    others = [i for i in linear if not total(laws[i])]
    if not counted or len(others) in (0, len(linear)):
        return laws, last
    doubted = laws[others[0]]
    doubted = doubted._replace(
        evidence=dataclasses.replace(doubted.evidence, verdict="cannot tell"),
        objection="it may be a fast equilibrium, or change too slowly to show",
    )
    return [law for i, law in enumerate(laws) if i not in others], doubted


def _law(finding: Finding, space: Space, raw: SearchData) -> Law:
    """A finding, fitted by itself: what it adds to earlier laws no longer matters."""
    candidate, judgement, named = finding[:3]
    evidence, sample = judgement.evidence, raw
    if finding.alone is not None:
        candidate, sample = finding.alone, raw._replace(leak=finding.leak)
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
        evidence = remeasure(judgement, Trial.of(final, raw))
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
    fills = refused is not None and not refused.judgement.white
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
