"""The one estimator: Levenberg–Marquardt on multiple shooting."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._data._gaps import guess_states
from ._field import AbstractField
from ._likelihood import (
    RIDGE,
    SIGNIFICANT,
    Matrix,
    Normal,
    cost,
    longest_window,
    snoop,
    solve,
    tune,
)
from ._problem import Problem, States
from ._shooting import Elimination, Linearisation, Tolerances, linearise

_MAX_ITERATIONS = 20
# The iteration ends when a step is within this χ² of the optimum for each parameter,
# and moves no run by more than so many standard deviations of the noise, or gains
# nothing.
_CONVERGED, _SETTLED = 0.5, 0.5
# A field that leaves more than noise is not refined by steps that lower the deviance by
# less than this for each observation, which is half as much off its errors.
_STALLED = 0.004
# The dampings that are tried in turn (Marquardt, 1963), each with half the last one's
# step in the states.
_DAMPINGS = (RIDGE, 1e-6, 1e-3, 1.0)
# No step moves a coordinate by more than this, which is its own spread.
_TRUST_RADIUS = 1.0
# Noise exceeds so many standard deviations in one cell of 15,000.
_REACH = 4.0


class Estimate(NamedTuple):
    """A field, and the states of the solution that best explains the observations.

    Attributes:
        covariance: That of the field's parameters.
        scale: The factor by which the fit corrects the noise.
        deviance: -2 log L, up to a constant of the problem.
        redundancy: How many successive residuals hold the information of one.
        exact: Whether only noise remains.
    """

    field: AbstractField
    states: States
    covariance: Matrix
    tolerances: Tolerances
    scale: float
    deviance: float
    redundancy: float
    exact: bool


def estimate(
    field: AbstractField,
    problem: Problem,
    states: States | None = None,
    tolerances: Tolerances | None = None,
    *,
    parameters: bool = True,
) -> Estimate:
    """Fit the states and, unless told not to, the field's `parameters`.

    The window starts at the system's time scale, where a rough field converges, and
    grows as long as the solutions can follow the data.

    Raises:
        numpy.linalg.LinAlgError: The field is too wild to be linearised.
    """
    states = problem.guess if states is None else states
    tolerances = tolerances or Tolerances(1.0, np.ones(states.shape[1]))
    linearisation = linearise(field, problem, states, parameters=parameters)
    run, last, relaxing, normal = problem.samples.run, np.inf, True, None
    for _ in range(_MAX_ITERATIONS):
        normal = tune(linearisation, problem, tolerances)
        steady = normal.tolerances.window == tolerances.window
        tolerances, slack = normal.tolerances, _is_slack(linearisation, problem)
        change = solve(normal.matrix, normal.right)
        correction = normal.elimination.correction(normal.left)
        gain = change @ normal.right / normal.redundancy
        moved = np.bincount(
            run, np.mean(correction**2 / problem.variance, 1)
        ) / np.bincount(run)
        settled = (
            moved.max() < _SETTLED**2
            or last - normal.deviance < SIGNIFICANT * normal.redundancy
        )
        stalled = last - normal.deviance < _STALLED * normal.elimination.freedom
        # Remainders that raise the deviance are growing, and would go on to.
        relaxing &= not (slack and normal.deviance > last)
        last = normal.deviance
        whole = tolerances.window >= longest_window(problem)
        converged = (steady or whole) and gain <= _CONVERGED * len(change) and settled
        stuck = steady and stalled and not whole
        step = None
        if slack or not (converged or stuck):
            step = _step(field, problem, linearisation, normal)
        if step is None and slack:
            step = field, linearisation._replace(remainder=0.0)
        # A state that has yet to converge looks like an outlier, and would stay one. So
        # the first outliers are sought only when the iteration has ended.
        snooping = step is None or np.any(tolerances.rejected)
        if snooping and (cleaner := snoop(linearisation, problem, normal)):
            outliers = np.greater(cleaner.tolerances.rejected, tolerances.rejected)
            tolerances = cleaner.tolerances
            if reset := _reset(field, problem, linearisation, cleaner, outliers):
                step = field, reset
            step = step or (field, linearisation)
        if step is None:
            if converged and not stuck:
                field, states = _moved(field, linearisation, change, correction)
            break
        field, linearisation = step
        if not relaxing:
            linearisation = linearisation._replace(remainder=0.0)
        states = linearisation.states
    assert normal is not None
    covariance = solve(normal.matrix, np.eye(len(normal.right))) * normal.redundancy
    whole = tolerances.window >= longest_window(problem)
    exact = whole and not (linearisation.failures or _is_slack(linearisation, problem))
    return Estimate(
        field,
        states,
        covariance,
        tolerances,
        normal.scale,
        normal.deviance,
        normal.redundancy,
        exact,
    )


def unfitted(field: AbstractField, problem: Problem) -> Estimate:
    """`field` as it stands, where it is too large or too wild to shoot with."""
    count, tolerances = (
        len(field.parameters),
        Tolerances(0.0, np.ones(problem.guess.shape[1])),
    )
    unknown = np.broadcast_to(np.nan, (count, count))
    return Estimate(field, problem.guess, unknown, tolerances, 1.0, np.inf, 1.0, False)


def smooth(field: AbstractField, problem: Problem) -> States:
    """The states that best explain the observations under a given field."""
    try:
        return estimate(field, problem, parameters=False).states
    except np.linalg.LinAlgError:
        return problem.guess


def _reset(
    field: AbstractField,
    problem: Problem,
    linearisation: Linearisation,
    normal: Normal,
    outliers: Bool[np.ndarray, "samples latent"] | np.bool_,
) -> Linearisation | None:
    """The problem with new outliers' states interpolated, if that lowers the cost.

    Such a state may be too far off for the linearisation to bring it back. But where
    the motion is too fast for the samples, interpolation is further off still.
    """
    others = np.where(outliers, np.nan, linearisation.states)
    near = guess_states(problem.samples._replace(ys=others))
    if np.abs(near - linearisation.states).max() <= _TRUST_RADIUS:
        return None
    again = linearise(field, problem, near, parameters=bool(len(normal.right)))
    before = cost(normal.elimination.innovations, normal.scale, linearisation.failures)
    return again if _cost(again, problem, normal) < before else None


def _cost(linearisation: Linearisation, problem: Problem, normal: Normal) -> float:
    """The cost at another linearisation, under the tolerances of `normal`."""
    try:
        e = Elimination(linearisation, problem, normal.tolerances).innovations
    except np.linalg.LinAlgError:
        return np.inf
    return cost(e, normal.scale, linearisation.failures)


def _step(
    field: AbstractField, problem: Problem, linearisation: Linearisation, normal: Normal
) -> tuple[AbstractField, Linearisation] | None:
    """The least damped step that lowers the cost, if there is one."""
    e, free = normal.elimination.innovations, bool(len(normal.right))
    # The cost is that of the best states by the linearised problem, so it is uncertain
    # by about what one step of the states changes in it.
    before = cost(e, normal.scale, linearisation.failures) + np.sqrt(2 * len(e))
    for halvings, damping in enumerate(_DAMPINGS):
        change = solve(normal.matrix, normal.right, damping)
        correction = normal.elimination.correction(e + normal.design @ change)
        trial, states = _moved(field, linearisation, change, correction / 2**halvings)
        states = _near_data(states, problem, normal)
        again = linearise(trial, problem, states, parameters=free)
        again = again._replace(remainder=linearisation.remainder)
        if _cost(again, problem, normal) < before:
            remainder = _remainder(again, linearisation, change)
            return trial, again._replace(remainder=remainder)
    return None


def _remainder(new: Linearisation, old: Linearisation, change: np.ndarray) -> States:
    """What `old` failed to predict of each of the `new` defects."""
    size, step = new.states.shape[1], new.states - old.states
    predicted = old.residual + np.einsum("sci,si->sc", old.by_state, step)
    predicted = (predicted + old.by_parameters @ change)[:, -size:] - np.roll(
        step, -1, 0
    )
    both = (new.active & old.active)[:, -size:]
    return np.where(both, new.residual[:, -size:] - predicted, 0)


def _is_slack(linearisation: Linearisation, problem: Problem) -> bool:
    """Whether the remainders let some run stray by a fair share of the noise."""
    squares = np.mean(linearisation.remainder**2 / problem.variance, axis=1)
    return bool(np.bincount(problem.samples.run, squares).max() > _SETTLED**2)


def _near_data(states: States, problem: Problem, normal: Normal) -> States:
    """The states, no further from any measurement than noise could have put it.

    A linearisation beyond that is worse than one at the measurement. Without the bound,
    a run that is too fast for its samples wanders off to another number of turns.
    """
    ys = np.where(normal.tolerances.rejected, np.nan, problem.samples.ys)
    reach = _REACH * max(normal.scale, 1) * np.sqrt(problem.variance)
    return np.fmin(np.fmax(states, ys - reach), ys + reach)


def _moved(
    field: AbstractField,
    linearisation: Linearisation,
    change: np.ndarray,
    correction: States,
) -> tuple[AbstractField, States]:
    if len(change):
        field = field.with_parameters(field.parameters + change)
    return field, linearisation.states + np.clip(
        correction, -_TRUST_RADIUS, _TRUST_RADIUS
    )
