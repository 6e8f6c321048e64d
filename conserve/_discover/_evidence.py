"""What is reported of a law's trial."""

import dataclasses
from typing import Literal

Verdict = Literal["conserved", "approximate", "not conserved", "cannot tell"]

# Some smooth function follows any set of runs to about a tenth of their motion. A
# flexible fit is a law only if its `Evidence.misfit` is clearly below that.
CHANCE_MISFIT, MISFIT = 0.1, 0.03


@dataclasses.dataclass(frozen=True, kw_only=True)
class Evidence:
    """What the data say of one candidate.

    Example:
        ```python
        exact = [e.verdict == "conserved" for e in found.evidence]
        ```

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
        doubtful: In a linear law, the columns whose factor, or absence, may be wrong.
        rivalled: Whether other whole numbers are as likely as its own. It then has no
            formula, and is printed as a guess.
    """

    verdict: Verdict
    scatter: float
    drift: float
    misfit: float
    constraint: bool
    doubtful: tuple[str, ...] = ()
    rivalled: bool = False
