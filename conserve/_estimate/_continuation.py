"""The way from a guess to the maximum of the likelihood.

Multiple shooting starts with so much process noise that the states follow the data, and
lowers it by stages. That avoids the false minima of an oscillating or chaotic model.
Single shooting does better where the states cannot be guessed. Each is tried if the
other leaves a pattern in the residuals.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._data._noise import estimate_noise
from .._data._observations import without_spikes
from .._data._samples import Samples
from ._errors import Errors
from ._iterate import Iterate
from ._linearisation import States, magnitude, spread
from ._marquardt import RESULTS, Vector, minimise
from ._modules import CHUNK, ModuleModel
from ._prior import Prior
from ._variances import correlated, refit_errors


class Outcome(NamedTuple):
    """The best point that was reached, and why the search ended there."""

    point: Iterate
    result: RESULTS

    @property
    def objective(self) -> float:
        """-2 log of the likelihood times the prior."""
        point = self.point
        if point.linearisation.failed.any() or not np.isfinite(point.cost):
            return np.inf
        prior = point.prior._replace(tilt=0.0)
        return point.deviance + prior.cost(point.model.parameters)


class Search(NamedTuple):
    """The settings of a search.

    Attributes:
        max_steps: For each stage.
        tick: Called after each step, to show progress.
    """

    max_steps: int
    tick: Callable[[], object] = lambda: None

    @np.errstate(all="ignore")
    def maximise(
        self,
        model: ModuleModel,
        samples: Samples,
        guess: States,
        errors: Errors,
        prior: Prior,
        starts: Sequence[Vector],
    ) -> tuple[Outcome, list[float]]:
        """The best outcome from any of `starts`, and the objective of each."""
        noise = estimate_noise(samples, samples.ys)
        white = _white(errors, samples, noise.typical(samples.ys))
        if "rejected" in errors.estimated:
            spikes = np.isnan(without_spikes(samples, noise)) & ~np.isnan(samples.ys)
            white = white._replace(rejected=spikes)
        first, *second = _routes(model, guess, errors.is_stochastic)
        levels, reached, leader = np.nan_to_num(samples.ys), [], None
        point = Iterate(
            model, samples, guess, white, prior, first, spread(guess), levels
        )
        for start in starts:
            rough = self._approach(point.at(start, guess), errors, None)
            if leader is None or rough.objective < min(reached):
                leader = rough
            reached.append(rough.objective)
        assert leader is not None
        index, best = int(np.argmin(reached)), self._finish(leader, errors)
        if second and not _is_adequate(best, noise.typical(samples.ys)):
            point = point.replace(rollout=not first).at(starts[index], guess)
            other = self._finish(self._approach(point, errors, best), errors)
            best = min(best, other, key=_rank)
        reached[index] = best.objective
        return best, reached

    def descend(self, point: Iterate, max_steps: int | None = None) -> Outcome:
        """Levenberg–Marquardt, from a first step that may double a parameter."""
        point = point.reweighted()
        if not np.isfinite(point.cost):
            return Outcome(point, RESULTS.nonfinite)
        point, result = minimise(
            point,
            max_steps=min(self.max_steps, max_steps or self.max_steps),
            radius=np.sqrt(point.variance_factor * point.count),
            tick=self.tick,
        )
        if point.linearisation.failed.any():
            result = RESULTS.nonfinite
        elif result == RESULTS.successful and not point.rollout:
            # The states are no solution while they still have far to go.
            settled = point.excess < point.variance_factor + point.quadratic.tolerance
            result = result if settled else RESULTS.stalled
        return Outcome(point, result)

    def alternate(self, point: Iterate) -> Outcome:
        """Fit the model and its errors in turn, until neither gains."""
        last = np.inf
        for _ in range(20):
            if not np.isfinite(point.cost):
                return Outcome(point, RESULTS.nonfinite)
            outcome = self.descend(refit_errors(point))
            point, gain, last = (
                outcome.point,
                last - outcome.objective,
                outcome.objective,
            )
            if point.errors.is_plain and "rejected" not in point.errors.estimated:
                return outcome
            if not abs(gain) > 0.01 + point.determined / 10:
                return outcome
        return Outcome(point, RESULTS.max_steps_reached)

    def _approach(
        self, point: Iterate, errors: Errors, rival: Outcome | None
    ) -> Outcome:
        """Near to a minimum, under white errors."""
        if point.is_mostly_failed:
            return Outcome(point, RESULTS.nonfinite)
        if point.rollout:
            point = point.replace(scale=spread(point.states), accuracy=1e-4)
            return self.descend(point.replace(errors=_with_level(point.errors, errors)))
        point = point.replace(accuracy=1e-2)
        if point.model.hides_states:
            point = self._grow_hidden_states(point)
        lowest, before = np.inf, None
        for window in 10.0 ** np.arange(8):
            point = self._stage(point, window)
            if not np.isfinite(point.cost) or _is_behind(point, rival):
                return Outcome(point, RESULTS.stalled)
            evidence = point.count * np.log(point.variance_factor)
            evidence += point.smoother.log_determinant
            if before and evidence > lowest:
                point = before
                break
            if errors.is_stochastic:
                lowest, before = evidence, point
            # The process noise no longer matters once it is a small part of χ².
            pulls = point.smoother.process * point.smoothed.multipliers[..., 0] ** 2
            if pulls[~point.samples.last].sum() < 3e-3 * point.squares:
                break
        if not errors.is_stochastic:
            point = point.replace(errors=_with_level(point.errors, errors))
        return Outcome(point, RESULTS.successful)

    def _stage(self, point: Iterate, window: float) -> Iterate:
        """The fit where a state strays by its noise within `window` samples."""
        process = point.state_noise / np.sqrt(point.errors.lag) / window
        errors = point.errors._replace(process=process)
        point, _ = self.descend(point.replace(errors=errors), max_steps=40)
        return point.replace(scale=spread(point.states))

    def _grow_hidden_states(self, point: Iterate) -> Iterate:
        """Smooth with the parameters held, as a guess hides the states' sizes."""
        prior, parameters = point.prior, point.model.parameters
        point = point.replace(prior=prior._replace(lower=parameters, upper=parameters))
        for _ in range(8):
            before, point = point.scale, self._stage(point, 1.0)
            if np.all(point.scale < 3 * before):
                break
        return point.replace(prior=prior, determined=0.0)

    def _finish(self, rough: Outcome, errors: Errors) -> Outcome:
        """From near a minimum to the minimum, under the whole model of the errors."""
        abandoned = rough.result == RESULTS.stalled and rough.point.errors.process.any()
        if abandoned or rough.point.is_mostly_failed:
            return rough
        point = rough.point.replace(accuracy=Iterate.accuracy)
        if not point.errors.process.any():
            point, result = self.descend(point)
            if errors.is_white or result == RESULTS.nonfinite:
                return Outcome(point, result)
        size = np.sqrt(point.variance_factor)
        start = {
            "floor": size * point.deviations,
            "relative": size * point.deviations / magnitude(point.samples.ys) / 3,
            "process": size * point.errors.process,
            "rejected": point.errors.rejected,
        }
        start = {name: x for name, x in start.items() if name in errors.estimated}
        return self.alternate(point.replace(errors=errors._replace(**start)))


def _routes(model: ModuleModel, guess: States, stochastic: bool) -> list[bool]:
    """For each route in turn, whether it is single shooting."""
    count, size = guess.shape
    # A rollout cannot be vectorised in time, and so serves only small problems.
    if stochastic or count * (len(model.parameters) + size) > 200 * CHUNK:
        return [False]
    return [True, False] if model.hides_states and count < CHUNK else [False, True]


def _white(errors: Errors, samples: Samples, noise: np.ndarray) -> Errors:
    """White errors of a fixed size: that stated, or else `noise`."""
    zero, stated = 0 * errors.floor, "floor" not in errors.estimated
    white = errors._replace(relative=zero, step=zero, correlation=zero)
    white = white._replace(process=0 * errors.process, estimated=frozenset())
    if stated and errors.is_white:
        return white
    if stated:
        cells = np.sqrt(errors.variance(magnitude(samples.ys)))
        return white._replace(floor=1 + zero, cells=cells)
    return white._replace(floor=np.maximum(noise, 1e-3 * spread(samples.ys)))


def _with_level(white: Errors, errors: Errors) -> Errors:
    """`white` without process noise, and with its level open if that of `errors` is."""
    open_level = errors.estimated & {"floor"}
    return white._replace(process=0 * white.process, estimated=open_level)


def _is_adequate(outcome: Outcome, noise: np.ndarray) -> bool:
    """Whether the residuals are uncorrelated, and no larger than the noise may be.

    Differences in time, which gave `noise`, bound that from above up to their own
    error.
    """
    point = outcome.point
    if outcome.result != RESULTS.successful:
        return False
    misfit = np.sqrt(
        np.mean(point.residuals**2, 0, where=point.errors.seen(point.samples))
    )
    large = misfit > 2 * np.maximum(noise, 10 * point.errors.least)
    return not np.any(large | correlated(point))


def _is_behind(point: Iterate, rival: Outcome | None) -> bool:
    """Whether `rival` fits better, although `point` has the help of process noise."""
    if rival is None or rival.result != RESULTS.successful:
        return False
    weigh = rival.point.weigh
    return weigh(point.residuals)[0] > weigh(rival.point.residuals)[0]


def _rank(outcome: Outcome) -> tuple[int, float]:
    """Sorts the better outcome first. States that are no solution flatter a model."""
    point, objective = outcome.point, outcome.objective
    unsettled = outcome.result == RESULTS.stalled and not point.rollout
    if np.isinf(objective):
        return 2 + point.is_mostly_failed + np.isinf(point.cost), objective
    return unsettled, objective
