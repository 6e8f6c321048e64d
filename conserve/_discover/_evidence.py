"""Judging a candidate."""

import dataclasses
from typing import Literal

import numpy as np
import scipy.special

from ._pencil import Features, Residuals, features, residuals, systematic
from ._sample import AT_NOISE, Sample
from ._search import Candidate

Verdict = Literal["conserved", "approximate", "not conserved", "cannot tell"]

MIN_RUNS = 4
# With fewer, a search that finds nothing says little.
_RUNS_TO_REFUTE = 10
# Some smooth function follows any set of runs to about a tenth of their motion. A law
# must do clearly better.
_MISFIT = 0.04
# The most that an approximate law changes over a run, as a share of its spread.
_LEAK = 0.35


@dataclasses.dataclass(frozen=True, kw_only=True)
class Evidence:
    """What the data say of one candidate.

    Attributes:
        verdict: `"conserved"`, `"approximate"` (it leaks, or varies by more than the
            noise but by little beside the motion), `"not conserved"` or
            `"cannot tell"`.
        scatter: The RMS distance of held-out samples from their run's level set, in
            units of the noise. It is about 1 for an exact law.
        drift: The part of the change from the start of a run to its end that the runs
            have in common, as a distance in units of the noise.
        misfit: An upper bound on the distance that noise does not explain, as a share
            of how far the state moves.
        constraint: Whether the candidate has the same value on every run.
    """

    verdict: Verdict
    scatter: float
    drift: float
    misfit: float
    constraint: bool


def accepted(evidence: Evidence) -> bool:
    return evidence.verdict in ("conserved", "approximate")


def judge(candidate: Candidate, sample: Sample, raw: Sample) -> Evidence:
    """Weigh a candidate on the deflated `sample`, and then a law on the `raw` data.

    What the candidate adds to the earlier invariants decides whether it counts. How
    well it then holds is a property of the function alone.
    """
    evidence = _judge_new_part(candidate, sample)
    phi = features(candidate.terms, raw) if len(sample.normals) else None
    if phi is None or not accepted(evidence):
        return evidence
    held_out = residuals(phi.combine(candidate.folds[raw.fold]), raw)
    scatter = held_out.scatter(raw)
    drift, leaks = _drift(residuals(phi.combine(candidate.coefficients), raw), raw)
    return dataclasses.replace(
        evidence, verdict=_grade(scatter, leaks), scatter=scatter, drift=drift
    )


def _grade(scatter: float, leaks: bool) -> Verdict:
    return "conserved" if scatter < AT_NOISE and not leaks else "approximate"


def _judge_new_part(candidate: Candidate, sample: Sample) -> Evidence:
    fitted, held_out, scatter = candidate.fitted, candidate.held_out, candidate.scatter
    pattern, error = systematic(held_out, sample)
    pattern = max(pattern, scatter**2 - AT_NOISE**2, 0)
    share = _noise_over_motion(candidate.function, sample)
    misfit = share * min(scatter, np.sqrt(pattern + 2 * error))

    typical = 1 / np.sqrt(np.median(fitted.precision))
    quartiles = np.quantile(fitted.level, [0.25, 0.75])
    spread = min(np.std(fitted.level), 1.5 * np.ptp(quartiles)) / typical
    constraint = bool(spread < max(scatter, 0.1))
    drift, leaks = _drift(fitted, sample)
    # Runs that settle on one attractor nearly satisfy any surface through it, except at
    # their start. So what barely tells the runs apart must be a formula, and hold well.
    alike = spread < 3 * scatter
    limit = _MISFIT / 4 if alike and scatter > AT_NOISE else _MISFIT
    if candidate.short and leaks and not alike:
        limit *= 1.5  # A steady leak accounts for the rest.
    opening = (held_out.deviation * np.sqrt(held_out.precision))[sample.phase == 0]
    settles = np.quantile(np.abs(opening), 0.6) > 3 * max(scatter, 1)
    decays = leaks and abs(drift) > max(_LEAK * spread, 2 * constraint)
    if sample.n_runs < MIN_RUNS:
        verdict = "cannot tell"
    elif settles or decays:
        verdict = "not conserved"
    elif misfit < limit and (candidate.short or not alike):
        verdict = _grade(scatter, leaks)
    else:
        # Refused for want of evidence, if the noise hides the answer or if the runs
        # that were fitted agree with a law that the others do not bear out.
        visible = (
            share * np.sqrt(max(pattern - 3 * error, 0)) > 1.4 * limit and scatter > 1.2
        )
        overfitted = fitted.scatter(sample) < AT_NOISE < scatter
        enough = sample.n_runs >= _RUNS_TO_REFUTE
        verdict = (
            "not conserved" if visible and enough and not overfitted else "cannot tell"
        )
    return Evidence(
        verdict=verdict,
        scatter=scatter,
        drift=drift,
        misfit=float(misfit),
        constraint=constraint,
    )


def _noise_over_motion(function: Features, sample: Sample) -> float:
    """The noise across the level sets, as a share of the motion within a run."""
    spread = sample.x.std(axis=0)
    centred = sample.x - sample.means(sample.x, sample.weight)[sample.run]
    motion = np.average((centred / spread) ** 2, axis=0, weights=sample.weight).mean()
    squares = function.tangent**2
    ratio = squares.sum(axis=0) / ((spread / sample.noise) ** 2 @ squares + 1e-300)
    return float(np.sqrt(np.mean(ratio) / (motion + 1e-300)))


def _drift(fit: Residuals, sample: Sample) -> tuple[float, bool]:
    """The change over a run that follows from its level, and whether it is a leak.

    Friction lowers the energy of every run, and a decaying mode shrinks on both sides
    of zero. A line in the level covers both.
    """
    time = sample.phase - sample.means(sample.phase, fit.trust)[sample.run]
    lever = sample.totals(fit.trust * time**2) + 1e-300
    slopes = sample.totals(fit.trust * time * fit.distance) / lever
    rank = np.argsort(np.argsort(fit.level)) / len(slopes)
    root = np.sqrt(lever / lever.mean())
    design = np.stack([root, root * rank], axis=1)
    shared = design @ np.linalg.lstsq(design, root * slopes)[0]
    spare = len(slopes) - 2
    ratio = (
        spare * np.sum(shared**2) / (2 * np.sum((root * slopes - shared) ** 2) + 1e-300)
    )
    steady = spare > 0 and scipy.special.fdtrc(2, spare, ratio) < 1e-3
    drift = float(np.copysign(np.sqrt(np.mean(shared**2)), shared.sum()))
    return drift, bool(steady and abs(drift) > 0.5)
