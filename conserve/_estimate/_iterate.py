"""A point of the estimate: its cost, its normal equations, and a step from it."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np
from jaxtyping import Float

from .._data._samples import Samples
from ._errors import Errors
from ._linearisation import Cells, Linearisation, States, magnitude, spread
from ._marquardt import AbstractIterate, Matrix, Quadratic, Vector
from ._modules import ModuleModel
from ._prior import Prior
from ._smoother import Smoothed, Smoother


@dataclasses.dataclass(frozen=True)
class Iterate(AbstractIterate):
    """A model and its states, weighed by a model of the errors.

    Attributes:
        states: At each sample. A rollout reads only those that start a run.
        rollout: Whether the states are solved for from each run's start, which is
            single shooting. Otherwise they follow the smoother.
        scale: Each state's spread.
        levels: The columns' values, for errors that are proportional. They are held
            during a step, or the cost would fall by inflating them.
        accuracy: The share of the cost that is not worth gaining.
        rtol: The integration's tolerance, which follows the misfit down.
        determined: How many of a network's weights the data determined, a step ago.
        factor: The last `variance_factor`. It brings variances that are in the units of
            the states to those of `errors`, which may be stated far too large or small.
        diffuse: The variance of a start that is free, in squares of the states' size.
            It is centred on the present start, and so only damps the iteration.
    """

    model: ModuleModel
    samples: Samples
    states: States
    errors: Errors
    prior: Prior
    rollout: bool
    scale: Float[np.ndarray, " state"]
    levels: Cells
    accuracy: float = 1e-7
    rtol: float = 1e-5
    determined: float = 0.0
    factor: float = 1.0
    diffuse: float = 1.0
    _linearised: Linearisation | None = None

    def replace(self, **changes: object) -> "Iterate":
        """Other variances or settings, around the same linearisation."""
        return dataclasses.replace(self, **changes)

    def at(self, parameters: Vector, states: States) -> "Iterate":
        """The model linearised at these parameters and states."""
        model, linearised = self.model.with_parameters(parameters).linearise(
            self.samples, states, self.rtol, rollout=self.rollout
        )
        return self.replace(
            model=model, states=linearised.states, _linearised=linearised
        )

    def bare(self) -> "Iterate":
        """Without the linearisation, which takes most of the memory."""
        return self.replace(_linearised=None)

    @property
    def is_mostly_failed(self) -> bool:
        """Whether too little could be solved to go on from."""
        failed = self.linearisation.failed
        return bool(
            failed.sum() > np.count_nonzero(self.samples.dt) / 2 * (not self.rollout)
        )

    @property
    def linearisation(self) -> Linearisation:
        assert self._linearised is not None, "Call `at` first."
        return self._linearised

    @cached_property
    def count(self) -> int:
        """The number of cells that were measured."""
        return int(self.errors.seen(self.samples).sum())

    @cached_property
    def deviations(self) -> Float[np.ndarray, " columns"]:
        """The root mean square of each column's errors, as modelled."""
        variance = self.errors.variance(self.levels)
        seen = ~np.isnan(self.samples.ys)
        return np.sqrt(np.mean(variance, axis=0, where=seen | ~seen.any(axis=0)))

    @cached_property
    def state_noise(self) -> Float[np.ndarray, " state"]:
        """Each state's error, if it were measured as well as the best column is."""
        return self.scale * np.min(self.deviations / spread(self.samples.ys))

    @cached_property
    def smoother(self) -> Smoother:
        samples, linearisation = self.samples, self.linearisation
        process = samples.dt[:, None] * self.errors.process**2
        if not self.rollout:
            # Without this, no solution could follow a long chaotic run.
            process += linearisation.error**2 / self.factor
        wide = magnitude(self.states) ** 2 / self.factor
        process[linearisation.failed] = wide
        process[samples.last] = np.roll(self.model.free, -1, 0) * self.diffuse * wide
        return self.errors.smoother(
            samples, linearisation, self.levels, process, self.state_noise
        )

    def response(self, change: Vector, share: float) -> Smoothed:
        """The states' step that goes with `change`, and with a share of their own."""
        sides = self.linearisation.observations, self.linearisation.defects
        return self.smoother.solve(*(x.after(change, share)[..., None] for x in sides))

    @cached_property
    def smoothed(self) -> Smoothed:
        """The step that the states would take alone."""
        return self.response(0 * self.model.parameters, 1.0)

    def state_step(self, smoothed: Smoothed) -> States:
        return smoothed.states[:, : len(self.scale), 0]

    @cached_property
    def residuals(self) -> Cells:
        """Prediction less measurement, at the best states; zero at a gap."""
        residual, by_state, _ = self.linearisation.observations
        if self.rollout:
            return residual
        return residual + np.einsum(
            "sci,si->sc", by_state, self.state_step(self.smoothed)
        )

    def weigh(self, residuals: Cells) -> tuple[float, float]:
        """χ² of `residuals`, and the log determinant of their covariance."""
        none = self.states[:, :0]
        smoother = self.errors.smoother(
            self.samples, self.linearisation, self.levels, none, none[0]
        )
        smoothed = smoother.solve(residuals[..., None], none[..., None])
        return smoother.squares(smoothed), smoother.log_determinant

    @cached_property
    def squares(self) -> float:
        """χ², at the best states of the linearised model."""
        return self.smoother.squares(self.smoothed)

    @cached_property
    def excess(self) -> float:
        """What χ² at the present states has beyond `squares`.

        With little process noise, the least curvature would make that vast. So in
        multiple shooting it is at most a penalty on the states' step, which bounds the
        error of the linearisation (an exact penalty function: Fletcher, 1973).
        """
        _, observations, defects, *_ = self.linearisation
        process = self.smoother.process[:, : len(self.scale)]
        here = self.weigh(observations.residual)[0]
        here += np.sum(defects.residual**2 / process, where=process > 0)
        penalty = np.sum((self.state_step(self.smoothed) / self.state_noise) ** 2) / 3
        return float(
            np.clip(here - self.squares, 0, np.inf if self.rollout else penalty)
        )

    @cached_property
    def cost(self) -> float:
        failures = self.linearisation.failed.sum()
        if self.rollout and failures:
            return np.inf
        # An interval that fails costs as much as all the data should.
        total = self.squares + self.excess + failures * self.count
        total += self.prior.cost(self.model.parameters)
        return total if np.isfinite(total) else np.inf

    @cached_property
    def variance_factor(self) -> float:
        """χ² for each cell, which is one if the errors are as modelled."""
        least = float(np.min(self.errors.least / self.deviations)) ** 2
        return max((self.squares + self.excess) / self.count, least)

    @cached_property
    def matrix(self) -> Matrix:
        """The normal matrix of the parameters, with the states eliminated."""
        g = self.linearisation.observations.by_parameters
        b = self.linearisation.defects.by_parameters
        count, n, size = b.shape
        matrix, rows = (
            np.diag(self.prior.diagonal),
            lambda x: x.reshape(-1, x.shape[-1]),
        )
        # A block of columns at a time, so that no copy of `b` is whole.
        width = max(2**23 // (count * n), 1)
        for block in (slice(j, j + width) for j in range(0, size, width)):
            solved = self.smoother.solve(
                g[..., block] if g.size else None, b[..., block]
            )
            pairs = (b, solved.multipliers[:, :n]), (g, solved.residuals)
            for x, y in pairs[: 1 + bool(g.size)]:
                matrix[:, block] += self.model.product(rows(x), rows(y))
        return (matrix + matrix.T) / 2

    @cached_property
    def right(self) -> Vector:
        smoothed = self.smoothed
        g = self.linearisation.observations.by_parameters
        b = self.linearisation.defects.by_parameters
        slope = np.tensordot(smoothed.multipliers[:, : b.shape[1], 0], b, 2)
        if g.size:
            slope += np.tensordot(smoothed.residuals[..., 0], g, 2)
        return -slope - self.prior.slope(self.model.parameters)

    @cached_property
    def quadratic(self) -> Quadratic:
        prior, parameters = self.prior, self.model.parameters
        total = self.variance_factor * self.count
        # Marquardt's scaling, but one for all of a network's weights. And a parameter
        # that has no effect here may not leap by many times its size.
        metric = np.abs(np.diag(self.matrix))
        if prior.weights.any():
            metric[prior.weights] = metric[prior.weights].mean()
        metric += total / np.maximum(prior.scale, np.abs(parameters)) ** 2
        # Weights creep on for ever, by steps far within their errors.
        tolerance = self.accuracy * total + self.variance_factor * self.determined / 10
        return Quadratic(
            self.matrix,
            self.right,
            self.excess,
            metric,
            tolerance,
            prior.lower - parameters,
            prior.upper - parameters,
        )

    @cached_property
    def weights_determined(self) -> float:
        return self.prior.determined(self.matrix) if self.prior.weights.any() else 0.0

    def moved(self, change: Vector, share: float) -> "Iterate":
        return self._stepped(change, share, self.weights_determined)

    def corrected(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, trial: "Iterate", bend: Callable[[Vector], Vector]
    ) -> "Iterate":
        here, there = self.linearisation, trial.linearisation
        mixed = here._replace(
            observations=here.observations._replace(
                residual=there.observations.residual
            ),
            defects=here.defects._replace(residual=there.defects.residual),
        )
        change = bend(self.replace(model=trial.model, _linearised=mixed).right)
        if not change.any() and trial.cost - trial.excess >= self.cost:
            return trial
        second = trial._stepped(change, 1.0, trial.determined)
        return second if second.cost < trial.cost else trial

    def _stepped(self, change: Vector, share: float, determined: float) -> "Iterate":
        states = self.states + self.state_step(self.response(change, share))
        prior = self.prior
        parameters = np.clip(self.model.parameters + change, prior.lower, prior.upper)
        return self.replace(determined=determined).at(parameters, states)

    def reweighted(self) -> "Iterate":
        if not np.isfinite(self.cost):
            return self
        errors, ys, parameters = self.errors, self.samples.ys, self.model.parameters
        # MacKay (1992): the weights that the data determine use up as many cells.
        kept = max(1 - self.determined / self.count, 0.1)
        if errors.is_plain:
            errors = errors.matching(self.residuals / np.sqrt(kept), self.samples)
        point = self.replace(errors=errors, levels=np.nan_to_num(ys) + self.residuals)
        factor = 1.0 if errors.is_plain else self.variance_factor
        evidence = self.determined * (1.0 if errors.is_plain else factor / kept)
        prior = self.prior.by_evidence(parameters, evidence)
        point = point.replace(prior=prior, factor=factor)
        # The integration error stays far below the misfit, so it is never fitted.
        misfit = np.sqrt(factor) * np.min(point.deviations / magnitude(ys))
        rtol = max(np.sqrt(self.accuracy) * misfit / 30, self.model.precision)
        if rtol < self.rtol / 3:
            return point.replace(rtol=rtol).at(parameters, self.states)
        return point

    @cached_property
    def deviance(self) -> float:
        """-2 log L, given the starts of the runs."""
        if self.errors.process.any():
            pinned = self.replace(diffuse=0.0)
            terms = pinned.squares, pinned.smoother.log_determinant
        else:
            terms = self.weigh(self.residuals)
        return float(sum(terms) + self.count * np.log(2 * np.pi))
