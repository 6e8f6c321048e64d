"""A function on trial: what is measured of it, whoever proposed it."""

import dataclasses
import functools

import numpy as np
import scipy.special
from jaxtyping import Float

from .._data._noise import median
from ._candidate import Candidate
from ._folds import cross_validate
from ._residuals import AT_NOISE, Function, Pattern, Residuals, pattern
from ._sample import MIN_RUNS, TINY, SearchData


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trial:
    """Distances are across the level sets, in units of the white noise.

    Attributes:
        fitted: The residuals on the samples that the function was fitted to.
        held_out: Those on samples that it was not.
        white: Whether only noise remains.
        motion: How far the state moves within a run.
        candidate: The function's terms, if they were chosen for being constant. It is
            `None` for a sum that a field's form implies.
        rate: How fast a fitted field changes it, over that for a scrambled field.
        reduced: Whether many directions hold only noise, and so are constant anyway.
    """

    sample: SearchData
    fitted: Residuals
    held_out: Residuals
    white: bool
    motion: float
    candidate: Candidate | None = None
    rate: float | None = None
    reduced: bool = False

    @classmethod
    def of(
        cls, candidate: Candidate, sample: SearchData, reduced: bool = False
    ) -> "Trial":
        """That of a `candidate` which was fitted to `sample`, by cross-validation."""
        held_out = cross_validate(candidate, sample)
        return cls(
            sample=sample,
            fitted=candidate.residuals,
            held_out=held_out,
            white=candidate.pattern.white and held_out.scatter < AT_NOISE,
            motion=1 / noise_over_motion(candidate.function, sample),
            candidate=candidate,
            reduced=reduced,
        )

    @property
    def scatter(self) -> float:
        return self.held_out.scatter

    @property
    def many_runs(self) -> bool:
        """Whether the runs are enough to compare with one another."""
        return self.sample.n_runs >= MIN_RUNS

    @property
    def formula(self) -> bool:
        """False for a flexible fit."""
        return self.candidate is None or self.candidate.short

    @property
    def linear(self) -> bool:
        return self.candidate is not None and self.candidate.degree == 1

    @property
    def white_formula(self) -> bool:
        """Whether few terms leave only noise, which many terms may do by chance."""
        return self.white and self.formula

    @property
    def brief(self) -> bool:
        """Whether it is a formula too short to follow the runs by chance."""
        return self.candidate is None or (self.formula and self.candidate.size <= 4)

    @functools.cached_property
    def pattern(self) -> Pattern:
        return pattern(self.held_out, self.sample)

    @property
    def systematic(self) -> float:
        """An upper confidence bound on the distance that is not white noise."""
        return min(self.scatter, self.pattern.bound)

    @property
    def misfit(self) -> float:
        return float(self.systematic / self.motion)

    @functools.cached_property
    def spread(self) -> float:
        """How far apart the runs' level sets lie."""
        return level_spread(self.fitted)

    @functools.cached_property
    def partial_spread(self) -> float:
        """The part of the `spread` that the earlier laws' levels do not explain."""
        return level_spread(self.fitted, self.sample.levels)

    @functools.cached_property
    def drift(self) -> tuple[float, bool]:
        return common_drift(self.fitted, self.sample)

    @property
    def constraint(self) -> bool:
        """Whether the runs' levels are the same, up to their errors."""
        error = self.scatter
        if self.white_formula:
            error = min(error, 3 * self.systematic)
        return bool(self.sample.n_runs > 1 and self.spread < max(error, 1 / 10))


def level_spread(
    fit: Residuals, known: Float[np.ndarray, "laws runs"] | None = None
) -> float:
    """A robust standard deviation of the runs' levels, in units of the noise.

    With the `known` levels of earlier laws, that of what a quadratic in those leaves.
    """
    level = fit.level
    if known is not None and len(known):
        z = (known.T - known.mean(axis=1)) / (known.std(axis=1) + TINY)
        pairs = np.triu_indices(z.shape[1])
        design = np.column_stack([level**0, z, z[:, pairs[0]] * z[:, pairs[1]]])
        design = design[:, : max(len(level) // 2, 1)]
        level = level - design @ np.linalg.lstsq(design, level)[0]
    # The quartiles of a Gaussian are 1.35 deviations apart, and ignore a distant run.
    quartiles = np.quantile(level, [1 / 4, 3 / 4])
    spread = min(np.std(level), 2 * np.ptp(quartiles) / 1.35)
    return float(spread * np.sqrt(median(fit.precision)))


def noise_over_motion(function: Function, sample: SearchData) -> float:
    """The noise across the level sets, as a share of the motion within a run."""
    spread = sample.x.std(axis=0) + TINY**0.5
    centred = sample.x - sample.means(sample.x, sample.weight)[sample.run]
    motion = np.mean(sample.weight @ (centred / spread) ** 2) / sample.weight.sum()
    squares = function.tangent**2
    lengths = np.sum(squares * (spread[:, None] / sample.noise) ** 2, axis=0)
    ratio = np.mean(squares.sum(axis=0) / (lengths + TINY)) / (motion + TINY)
    return float(np.sqrt(ratio)) + TINY


def common_drift(
    fit: Residuals, sample: SearchData, level: float = 1e-3
) -> tuple[float, bool]:
    """The change over a run that follows from its level, and whether it is significant.

    Friction lowers the energy of every run, and a decaying mode shrinks on both sides
    of zero. So each run's slope in time is regressed on the rank of its level. The F
    test takes its variance from the runs' slopes, and so holds whatever the errors'
    correlation within a run. A drift below half the noise does not count.
    """
    time = sample.phase - sample.means(sample.phase, fit.robust)[sample.run]
    lever = sample.totals(fit.robust * time**2) + TINY
    root = np.sqrt(lever / lever.mean())
    slopes = root * sample.totals(fit.robust * time * fit.distance) / lever
    rank = np.argsort(np.argsort(fit.level)) / len(slopes)
    design = np.stack([root, root * rank], axis=1)
    shared = design @ np.linalg.lstsq(design, slopes)[0]
    spare = len(slopes) - 2
    ratio = spare * np.sum(shared**2) / (2 * np.sum((slopes - shared) ** 2) + TINY)
    significant = spare > 0 and scipy.special.fdtrc(2, spare, ratio) < level
    drift = float(np.copysign(np.sqrt(np.mean(shared**2)), shared.sum()))
    return drift, bool(significant and abs(drift) > 1 / 2)
