"""Estimating the library's own fields, whose states are measured, or nearly all."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._data._gaps import guess_states
from .._data._noise import robust_scale
from ._field import AbstractField
from ._likelihood import SIGNIFICANT, Normal, cost, longest_window, snoop, tune
from ._linearisation import Conditions, Linearisation
from ._marquardt import (
    RESULTS,
    AbstractIterate,
    Matrix,
    Quadratic,
    Vector,
    minimise,
    solve,
)
from ._problem import Problem, States
from ._shooting import Elimination, Tolerances, linearise

_MAX_STEPS = 25
# The iteration ends when a step is within this χ² of the optimum for each parameter,
# and moves no run by more than so many standard deviations of the noise, or gains
# nothing.
_CONVERGED, _SETTLED = 0.5, 0.5
# A field that leaves more than noise is not refined by steps that lower the deviance by
# less than this for each observation, which is half as much off its errors.
_STALLED = 0.004
# No step moves a coordinate by more than this, which is its own spread.
_TRUST_RADIUS = 1.0
# Noise exceeds so many standard deviations in one cell of 15,000.
_REACH = 4.0


class Solution(NamedTuple):
    """A field, and the states of the solution that best explains the observations.

    Attributes:
        covariance: That of the field's parameters.
        scale: The factor by which the fit corrects the noise.
        deviance: -2 log L, up to a constant of the problem.
        redundancy: How many successive residuals hold the information of one.
        residual: The robust RMS distance of the measurements from the states.
        noise: That of their white noise.
        process_noise: What the states need of it, as a share of their changes.
        deterministic: Whether each run is one solution, with no process noise.
        exact: Whether it is, and the residuals are white too.
        result: Whether the iteration converged.
    """

    field: AbstractField
    states: States
    covariance: Matrix
    tolerances: Tolerances
    scale: float
    deviance: float
    redundancy: float
    residual: float
    noise: float
    process_noise: Float[np.ndarray, " latent"]
    deterministic: bool
    exact: bool
    result: RESULTS


@np.errstate(all="ignore")
def estimate(
    field: AbstractField,
    problem: Problem,
    states: States | None = None,
    tolerances: Tolerances | None = None,
    *,
    parameters: bool = True,
) -> Solution:
    """Fit the states and, unless told not to, the field's `parameters`.

    The window starts at the system's time scale, where a rough field converges, and
    grows as long as the solutions can follow the data.

    Raises:
        numpy.linalg.LinAlgError: The field is too wild to be linearised.
    """
    states = problem.guess if states is None else states
    tolerances = tolerances or Tolerances(1.0, np.ones(states.shape[1]))
    linearisation = linearise(field, problem, states, parameters=parameters)
    point, result = minimise(
        _Windowed(field, problem, linearisation, tolerances), max_steps=_MAX_STEPS
    )
    if result == RESULTS.nonfinite:
        raise np.linalg.LinAlgError(result.value)
    normal, field, states = point.equations, point.field, point.linearisation.states
    if point.converged and not point.stuck:
        field, states = point.stepped(solve(normal.matrix, normal.right), 1.0)
    covariance = solve(normal.matrix, np.eye(len(normal.right))) * normal.redundancy
    deterministic = point.whole and not (normal.elimination.failures or point.slack)
    exact = deterministic and normal.whitening.trivial
    seen, left = ~np.isnan(problem.samples.ys), problem.samples.ys - states
    sizes = [
        robust_scale(x[on]) for x, on in zip(left.T, seen.T, strict=True) if on.any()
    ]
    residual = float(np.sqrt(np.mean(np.square(sizes))))
    noise = float(np.sqrt(np.mean(problem.variance, where=seen)))
    return Solution(
        field,
        states,
        covariance,
        normal.tolerances,
        normal.scale,
        normal.deviance,
        normal.redundancy,
        residual,
        min(noise * normal.scale, residual),
        point.process_noise,
        deterministic,
        exact,
        result,
    )


def unfitted(field: AbstractField, problem: Problem) -> Solution:
    """`field` as it stands, where it is too large or too wild to shoot with."""
    count, states = len(field.parameters), problem.guess
    unknown = np.broadcast_to(np.nan, (count, count))
    tolerances = Tolerances(0.0, np.ones(states.shape[1]))
    return Solution(
        field=field,
        states=states,
        covariance=unknown,
        tolerances=tolerances,
        scale=1.0,
        deviance=np.inf,
        redundancy=1.0,
        residual=np.nan,
        noise=np.nan,
        process_noise=np.ones(states.shape[1]),
        deterministic=False,
        exact=False,
        result=RESULTS.nonfinite,
    )


def smooth(field: AbstractField, problem: Problem) -> Solution:
    """The states that best explain the observations under a given field."""
    try:
        return estimate(field, problem, parameters=False)
    except np.linalg.LinAlgError:
        return unfitted(field, problem)


def _defects(defects: Conditions, change: Vector, step: States) -> States:
    """To first order, after a `change` of the parameters and a `step` of the states."""
    moved = np.einsum("sci,si->sc", defects.by_state, step) - np.roll(step, -1, 0)
    return defects.after(change, 1.0) + moved


@dataclasses.dataclass(frozen=True)
class _Windowed(AbstractIterate):
    """A point of the estimate, whose process noise is chosen anew at each step.

    Attributes:
        remainder: What the last linearisation failed to predict of each defect. It adds
            to the variance, so that an interval binds its states only as tightly as it
            is linear over a step. That keeps fast runs out of false minima, and
            vanishes as the steps do.
        relaxing: Whether remainders are still in use.
        normal: The equations under `tolerances`, here or before the last step.
        gained: What the last step took off the deviance.
        steady: Whether the window is as it was before that step.
    """

    field: AbstractField
    problem: Problem
    linearisation: Linearisation
    tolerances: Tolerances
    remainder: States | float = 0.0
    relaxing: bool = True
    normal: Normal | None = None
    gained: float = np.inf
    steady: bool = False
    # The remainder that a step left, which counts once the step is accepted.
    pending: States | float | None = 0.0

    @property
    def equations(self) -> Normal:
        assert self.normal is not None
        return self.normal

    @property
    def relaxed(self) -> Linearisation:
        error = np.hypot(self.linearisation.error, self.remainder)
        return self.linearisation._replace(error=error)

    @property
    def whole(self) -> bool:
        """Whether each run is one solution."""
        return self.tolerances.window >= longest_window(self.problem)

    @property
    def slack(self) -> bool:
        """Whether the remainders let some run stray by a fair share of the noise."""
        squares = np.mean(self.remainder**2 / self.problem.variance, axis=1)
        return bool(np.bincount(self.problem.samples.run, squares).max() > _SETTLED**2)

    @property
    def process_noise(self) -> Float[np.ndarray, " latent"]:
        """The defects at the linearised optimum, over the states' changes."""
        normal, (states, _, defects, *_) = self.equations, self.linearisation
        step = normal.elimination.correction(normal.left)
        left = _defects(defects, solve(normal.matrix, normal.right), step)
        changes = np.roll(states + step, -1, 0) - (states + step)
        a, b = (np.sum(x[self.problem.dt > 0] ** 2, axis=0) for x in (left, changes))
        return np.sqrt(a / (b + np.finfo(float).tiny))

    @cached_property
    def converged(self) -> bool:
        normal, problem = self.equations, self.problem
        gain = solve(normal.matrix, normal.right) @ normal.right / normal.redundancy
        squares = np.mean(
            normal.elimination.correction(normal.left) ** 2 / problem.variance, 1
        )
        moved = np.bincount(problem.samples.run, squares) / np.bincount(
            problem.samples.run
        )
        settled = (
            moved.max() < _SETTLED**2 or self.gained < SIGNIFICANT * normal.redundancy
        )
        return bool(
            (self.steady or self.whole)
            and settled
            and gain <= _CONVERGED * len(normal.right)
        )

    @property
    def stuck(self) -> bool:
        """Whether a field that leaves more than noise has ceased to gain."""
        stalled = self.gained < _STALLED * self.equations.elimination.freedom
        return self.steady and stalled and not self.whole

    @property
    def finished(self) -> bool:
        return (self.converged or self.stuck) and not self.slack

    @property
    def excess(self) -> float:
        """The cost is that of the best states by the linearised problem, so it is
        uncertain by about what one step of the states changes in it."""
        return np.sqrt(2 * len(self.equations.left))

    @cached_property
    def cost(self) -> float:
        normal = self.equations
        if self.pending is None:
            elimination, allowance = normal.elimination, self.excess
        else:
            try:
                elimination, allowance = (
                    Elimination(self.relaxed, self.problem, self.tolerances),
                    0,
                )
            except np.linalg.LinAlgError:
                return np.inf
        white = normal.whitening(elimination.innovations)
        return cost(white, normal.scale, elimination.failures) + allowance

    @cached_property
    def quadratic(self) -> Quadratic:
        matrix, right = self.equations.matrix, self.equations.right
        tolerance = np.inf if self.finished else 0.0
        return Quadratic(matrix, right, self.excess, np.diag(matrix), tolerance)

    def stepped(self, change: Vector, share: float) -> tuple[AbstractField, States]:
        """The field and the states after a step."""
        normal, field = self.equations, self.field
        e = normal.elimination.innovations + normal.design @ change
        radius = _TRUST_RADIUS * self.problem.slack
        step = np.clip(share * normal.elimination.correction(e), -radius, radius)
        if len(change):
            field = field.with_parameters(field.parameters + change)
        return field, self.linearisation.states + step

    def moved(self, change: Vector, share: float) -> "_Windowed":
        field, states = self.stepped(change, share)
        # A linearisation further from a measurement than noise could have put it is
        # worse than one at the measurement. Without this bound, a run that is too fast
        # for its samples wanders off to another number of turns.
        ys = np.where(self.tolerances.rejected, np.nan, self.problem.samples.ys)
        sizes = self.equations.scale * self.equations.whitening.sizes[-ys.shape[1] :]
        reach = _REACH * np.maximum(sizes, 1) * np.sqrt(self.problem.variance)
        states = np.fmin(np.fmax(states, ys - reach), ys + reach)
        new, old = (
            linearise(field, self.problem, states, parameters=len(change) > 0),
            self.linearisation,
        )
        predicted = _defects(old.defects, change, states - old.states)
        both = (self.problem.dt > 0) & ~new.failed & ~old.failed
        remainder = (new.defects.residual - predicted) * (both[:, None] & self.relaxing)
        return dataclasses.replace(
            self, field=field, linearisation=new, pending=remainder
        )

    def reweighted(self) -> "_Windowed":
        if self.pending is None:
            return self
        point = dataclasses.replace(self, remainder=self.pending)._tuned()
        # A state that has yet to converge looks like an outlier, and would stay one. So
        # the first outliers are sought only when the iteration has ended.
        if not (point.finished or np.any(point.tolerances.rejected)):
            return point
        cleaner = snoop(point.relaxed, self.problem, point.equations)
        return point if cleaner is None else point._without(cleaner)

    def _tuned(self) -> "_Windowed":
        normal = tune(self.relaxed, self.problem, self.tolerances)
        gained = (
            np.inf if self.normal is None else self.normal.deviance - normal.deviance
        )
        return dataclasses.replace(
            self,
            normal=normal,
            tolerances=normal.tolerances,
            steady=normal.tolerances.window == self.tolerances.window,
            gained=gained,
            # Remainders that raise the deviance are growing, and would go on to.
            relaxing=self.relaxing and not (self.slack and gained < 0),
            pending=None,
        )

    def _without(self, cleaner: Normal) -> "_Windowed":
        """With other outliers, whose states are interpolated if that lowers the cost.

        Such a state may be too far off for the linearisation to bring it back. But
        where the motion is too fast for the samples, interpolation is further off
        still.
        """
        new = np.greater(cleaner.tolerances.rejected, self.tolerances.rejected)
        changes = {
            "normal": cleaner,
            "tolerances": cleaner.tolerances,
            "gained": np.inf,
        }
        point, states = dataclasses.replace(self, **changes), self.linearisation.states
        near = guess_states(
            self.problem.samples._replace(ys=np.where(new, np.nan, states))
        )
        if np.abs(near - states).max() > _TRUST_RADIUS:
            again = linearise(
                self.field, self.problem, near, parameters=len(cleaner.right) > 0
            )
            reset = dataclasses.replace(
                point, linearisation=again, remainder=0.0, pending=0.0
            )
            if reset.cost < point.cost - point.excess:
                return reset._tuned()
        return point
