"""The tests that a law must pass. A new one is a class here, and a line in `TESTS`.

Each rejects if its statistic exceeds its level. None takes the errors to be white: a
distance is compared with the held-out scatter, the motion or the spread of the levels.
"""

import abc

import numpy as np
from jaxtyping import Float

from .._data._coordinates import SMALL_STATE
from .._data._noise import median
from .._terms import Atoms, Terms, term_values
from .._terms._families import Linear, Step
from ._candidate import Candidate
from ._evidence import CHANCE_MISFIT, MISFIT
from ._pencil import pencil
from ._residuals import AT_NOISE, SIGNIFICANCE
from ._sample import ONE_WAY, TINY
from ._trial import Trial

# With fewer runs, a search that finds nothing says little.
RUNS_TO_REFUTE = 10
# A field keeps a function identically if `Trial.rate` is below this rounding error.
IDENTICALLY = 1e-5


class AbstractTest(abc.ABC):
    """One way in which a function that seems constant may be no law.

    Attributes:
        objection: What the user is told if it rejects.
        final: Whether further terms cannot overcome that, so that none need be tried.
    """

    objection: str
    level: float
    final = False

    def applies(self, trial: Trial) -> bool:
        return True

    @abc.abstractmethod
    def statistic(self, trial: Trial) -> float: ...

    def rejects(self, trial: Trial) -> bool:
        return bool(self.applies(trial) and self.statistic(trial) > self.level)

    def refutes(self, trial: Trial) -> bool:
        """Whether a rejection shows that there is no law, or only fails to show one."""
        return trial.sample.n_runs >= RUNS_TO_REFUTE

    def explain(self, trial: Trial) -> str:
        return self.objection


class DegreesOfFreedom(AbstractTest):
    """The probability `mᵛ` that unrelated samples lie as near a level set as these.

    Each constant and each run's level fits one sample exactly, which leaves `ν`. Each
    of those falls within the share `m` of the motion with a probability of about `m`.
    """

    objection, level = "the samples are too few to rule out chance", SIGNIFICANCE

    def statistic(self, trial: Trial) -> float:
        constants = len(trial.candidate.terms) - 1 if trial.candidate else 0
        spare = len(trial.sample.run) - trial.sample.n_runs - constants
        return min(trial.scatter / trial.motion, 1 / 2) ** max(spare, 0)

    def refutes(self, trial: Trial) -> bool:
        return False


class Transient(AbstractTest):
    """The median distance of the runs' first samples, over the scatter.

    For stationary Gaussian errors it is 0.67.
    """

    objection, level, final = "it holds only once the runs have settled", 3.0, True

    def applies(self, trial: Trial) -> bool:
        return trial.many_runs

    def statistic(self, trial: Trial) -> float:
        first = trial.held_out.distance[trial.sample.phase == 0]
        return median(np.abs(first)) / max(trial.scatter, 1)

    def refutes(self, trial: Trial) -> bool:
        return True


class Decay(AbstractTest):
    """A significant common drift over a run, as a share of the spread of the levels.

    A constraint has no spread. Its drift must exceed what an instrument's zero may do.
    """

    objection, level, final = "it decays", 0.35, True

    def applies(self, trial: Trial) -> bool:
        return trial.many_runs and trial.drift[1]

    def statistic(self, trial: Trial) -> float:
        least = max(MISFIT * trial.motion, 2) / self.level
        return abs(trial.drift[0]) / max(trial.spread, least * trial.constraint, TINY)

    def refutes(self, trial: Trial) -> bool:
        return True


class Misfit(AbstractTest):
    """`Trial.misfit`, over the `tolerance` for a function of that kind."""

    objection, level = "it varies too much", 1.0

    def applies(self, trial: Trial) -> bool:
        """Not if nothing was fitted to make it constant, and it lies at the noise."""
        if (candidate := trial.candidate) is None:
            return not (_is_kept(trial) and trial.scatter < AT_NOISE)
        return not (trial.reduced and trial.white and len(candidate.terms) == 1)

    def tolerance(self, trial: Trial) -> float:
        """The more that a function could imitate, the better it must hold."""
        if trial.white_formula and trial.many_runs:
            return CHANCE_MISFIT
        if trial.formula:
            return MISFIT if trial.constraint else CHANCE_MISFIT / 2
        # Among many columns, chance offers a dense polynomial for any pattern. Steps
        # there are those of a network, which held on runs that it never saw.
        assert trial.candidate is not None
        steps = any(atoms.family == Step() for atoms in trial.candidate.terms.atoms)
        return MISFIT * (steps or trial.white or trial.sample.x.shape[1] <= SMALL_STATE)

    def statistic(self, trial: Trial) -> float:
        return trial.misfit / (self.tolerance(trial) + TINY)

    def refutes(self, trial: Trial) -> bool:
        """Whether the lower confidence bound is too large too, and not by overfit."""
        left = trial.pattern
        lower = np.sqrt(max(left.square - 3 * left.error, 0)) / trial.motion
        overfitted = trial.fitted.scatter < AT_NOISE < trial.scatter
        visible = not left.white and trial.scatter**2 > (1 + AT_NOISE) / 2
        return super().refutes(trial) and lower > MISFIT and visible and not overfitted

    def explain(self, trial: Trial) -> str:
        if self.refutes(trial):
            return self.objection
        if trial.scatter > AT_NOISE:
            return "the runs are too few to rule it out"
        return "the noise may hide a change"


class FieldRate(AbstractTest):
    """`|∇h · f|` for a fitted field `f`, over that for a scrambled one.

    It is taken between the observed states, where a coincidence of the runs fails.
    """

    objection, level = "the fitted field changes it", 0.1

    def statistic(self, trial: Trial) -> float:
        return trial.rate or 0.0


class Contrast(AbstractTest):
    """The scatter within the runs, over the spread between their levels.

    Runs that settle on one attractor nearly satisfy any surface through it. So only a
    formula can be a constraint, and only a brief one if it leaves more than noise.
    """

    objection, level, final = "it does not tell the runs apart", 1 / 3, True

    def applies(self, trial: Trial) -> bool:
        if not (trial.many_runs and trial.candidate):
            return False
        # Earlier laws that leave white noise show that the instrument adds no pattern.
        excused = trial.brief and not (trial.linear and trial.sample.white)
        constraint = trial.white_formula or excused
        return trial.reduced or not constraint or _is_rate_balance(trial.candidate)

    def statistic(self, trial: Trial) -> float:
        within = trial.scatter
        if trial.white_formula and trial.linear:
            within = min(within / 3, trial.systematic)
        return within / (trial.partial_spread + TINY)


class Recurrence(AbstractTest):
    """The share of the motion's variance that lies between the stretches of a run.

    Along runs that never return, every flow has local invariants, which a nonlinear fit
    approximates.
    """

    objection, level, final = "a local fit, such as any flow has", ONE_WAY, True

    def applies(self, trial: Trial) -> bool:
        return not (trial.linear or trial.white_formula or _is_rigid(trial))

    def statistic(self, trial: Trial) -> float:
        return trial.sample.trend


class Steepening(AbstractTest):
    """How many times steeper a function is late in the runs than as they open.

    Where runs converge, a function can keep their levels apart only by steepening
    without limit. A smooth law gives about one.
    """

    objection, level, final = Recurrence.objection, 3.0, True

    def applies(self, trial: Trial) -> bool:
        return bool(trial.candidate) and not _is_plain(trial)

    def statistic(self, trial: Trial) -> float:
        assert trial.candidate is not None
        noise, stretch = trial.sample.noise, trial.sample.stretch
        gradient = trial.candidate.function.tangent / noise
        square = noise.mean(axis=1) ** 2 @ gradient**2
        late = min(median(square[stretch == k]) for k in np.unique(stretch)[-2:])
        return float(np.sqrt(late / (median(square[stretch == stretch.min()]) + TINY)))


class SignalToNoise(AbstractTest):
    """The scatter, over the typical size of a nonlinear formula's largest term.

    A product of which some factor is always near zero is constant because it is lost in
    the noise. Terms that must cancel need stand out only as far as the motion does.
    """

    objection, level = "it is merely below the noise", 1 / 3

    def applies(self, trial: Trial) -> bool:
        if trial.candidate is None or trial.linear or not trial.formula:
            return False
        return trial.candidate.terms.degrees().sum() > 1

    def statistic(self, trial: Trial) -> float:
        assert trial.candidate is not None
        law, sample, noise = trial.candidate, trial.sample, max(trial.fitted.scatter, 1)
        parts = term_values(law.terms, sample.x) * law.coefficients
        if len(law.terms) > 1:
            parts = sample.deviations(parts, sample.weight)[0]
            noise = min(noise, self.level * MISFIT * trial.motion)
        size = np.abs(parts).max(axis=1) * np.sqrt(trial.fitted.precision)
        return noise / (median(size) + TINY)


class Collinearity(AbstractTest):
    """A flexible fit's gradient, over its part that the earlier laws' do not span.

    This is the root of a variance inflation factor, at the median sample.
    """

    objection, level = "nearly a function of the earlier laws", 10.0

    def applies(self, trial: Trial) -> bool:
        return not trial.formula

    def statistic(self, trial: Trial) -> float:
        assert trial.candidate is not None
        _, whole, new, _ = trial.candidate.function
        return median(np.sum(whole**2, 0) / (np.sum(new**2, 0) + TINY)) ** 0.5


class SpectralGap(AbstractTest):
    """The systematic distance, over that of the slowest linear mode that is no law.

    Runs that are short, or have slow modes, leave many functions nearly constant.
    """

    objection, level = "one of several things that merely change slowly", 0.1

    def applies(self, trial: Trial) -> bool:
        return bool(trial.candidate) and not (trial.linear and trial.white_formula)

    def statistic(self, trial: Trial) -> float:
        systematic = min(trial.fitted.scatter, trial.pattern.bound)
        return systematic / (_slowest_mode(trial) + TINY)

    def refutes(self, trial: Trial) -> bool:
        return not trial.white


class Straightness(SpectralGap):
    """The motion, over the distance that the slowest linear mode leaves.

    If a plane follows the runs to twice the misfit that is tolerated, then a few terms
    that bend it follow them within that.
    """

    level = 1 / (2 * MISFIT)

    def applies(self, trial: Trial) -> bool:
        if trial.candidate is None or trial.linear or _is_plain(trial):
            return False
        return not (trial.formula and trial.sample.returns)

    def statistic(self, trial: Trial) -> float:
        return trial.motion / (_slowest_mode(trial) + TINY)


# The first that rejects gives the reason.
TESTS: tuple[AbstractTest, ...] = (
    DegreesOfFreedom(),
    Transient(),
    Decay(),
    Misfit(),
    FieldRate(),
    Recurrence(),
    Steepening(),
    Contrast(),
    SignalToNoise(),
    Collinearity(),
    SpectralGap(),
    Straightness(),
)


def _is_kept(trial: Trial) -> bool:
    return trial.rate is not None and trial.rate < IDENTICALLY


def _is_rigid(trial: Trial) -> bool:
    """Whether it had no freedom to follow each run: a sum, or a brief constraint."""
    return trial.candidate is None or (trial.brief and trial.constraint)


def _is_plain(trial: Trial) -> bool:
    """Whether it is so simple, and holds so well, that it can be no local fit."""
    return trial.white_formula and (trial.linear or trial.brief)


def _is_rate_balance(candidate: Candidate) -> bool:
    """Whether it mixes several products with single columns, as mass action does.

    The rates of a fast reaction cancel on every run, to within the noise.
    """
    terms = candidate.terms
    crossed = np.sum(terms.support().sum(axis=1) > 1)
    squares = np.any((terms.support().sum(axis=1) == 1) & (terms.degrees() > 1))
    return bool(crossed > 1 and np.any(terms.degrees() == 1) and not squares)


def _slowest_mode(trial: Trial) -> float:
    """The least scatter, beside the noise, of a linear function that is no law."""
    squares = _linear_spectrum(trial)
    if trial.linear:
        # Those within a factor of two of the best may all be laws, under one error.
        squares = squares[squares >= 2**2 * squares[0]]
    noise = min(trial.fitted.scatter, 1) ** 2
    return float(np.sqrt(max(squares.min(initial=np.inf) - noise, 0)))


def _linear_spectrum(trial: Trial) -> Float[np.ndarray, " modes"]:
    """The squared scatters of linear functions, in the directions that matter.

    For a nonlinear candidate, those are the directions that it depends on.
    """
    assert trial.candidate is not None
    terms, sample = trial.candidate.terms, trial.sample
    rows = np.eye(sample.x.shape[1])
    if trial.reduced or not trial.linear:
        used = np.vstack([a.weight for a in terms.atoms]) * terms.support().any(axis=0)
        _, sizes, rows = np.linalg.svd(used, full_matrices=False)
        rows = rows[sizes > np.sqrt(np.finfo(float).eps) * sizes[0]]
    lines = Terms.powers(Atoms(Linear(), rows, np.zeros(len(rows))))
    forms = pencil(lines, sample, np.ones(len(sample.x)))
    assert forms is not None
    return forms.spectrum()[0]
