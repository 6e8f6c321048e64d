"""The verdict on a law, from the `TESTS`."""

import dataclasses
from typing import NamedTuple

from ._evidence import Evidence, Verdict
from ._residuals import AT_NOISE
from ._tests import TESTS, AbstractTest
from ._trial import Trial


class Judgement(NamedTuple):
    """The evidence, and what the search needs besides.

    Attributes:
        objection: Why the function is no law, in words; empty if it is one.
        white: Whether only noise remains on held-out samples.
        final: Whether it fails a test that no further term would get it through.
    """

    evidence: Evidence
    objection: str
    white: bool
    final: bool


def judge(trial: Trial) -> Judgement:
    """Whether a function adds a law to those that were deflated from its sample."""
    failed: list[AbstractTest] = [test for test in TESTS if test.rejects(trial)]
    verdict, objection = _grade(trial), ""
    if failed:
        verdict = "not conserved" if failed[0].refutes(trial) else "cannot tell"
        objection = failed[0].explain(trial)
    evidence = Evidence(
        verdict=verdict,
        scatter=trial.scatter,
        drift=trial.drift[0],
        misfit=trial.misfit,
        constraint=trial.constraint,
    )
    final = any(test.final for test in failed)
    return Judgement(evidence, objection, trial.white, final)


def remeasure(judgement: Judgement, alone: Trial) -> Evidence:
    """The evidence for a law that passed, from its trial on the samples as observed.

    What it adds to the earlier laws decided that it counts. How well it holds is a
    property of the function alone, unless that is flexible: any amount of the earlier
    laws could then dilute what it adds.
    """
    verdict = _grade(alone) if alone.formula or judgement.white else "approximate"
    return dataclasses.replace(
        judgement.evidence, verdict=verdict, scatter=alone.scatter, drift=alone.drift[0]
    )


def _grade(trial: Trial) -> Verdict:
    # The pattern that a linear law leaves cannot be put down to its terms.
    resolved = trial.scatter**2 > trial.sample.resolution
    imperfect = trial.linear and not trial.white and resolved
    inexact = trial.scatter > AT_NOISE or trial.drift[1] or imperfect
    return "approximate" if inexact else "conserved"
