"""The one estimator: Levenberg–Marquardt on multiple shooting."""

from typing import NamedTuple

import numpy as np

from .._data._gaps import guess_states
from ._field import AbstractField
from ._likelihood import (
    RIDGE,
    SIGNIFICANT,
    Matrix,
    Normal,
    cost,
    longest_window,
    solve,
    tune,
)
from ._problem import Problem, States
from ._shooting import Elimination, Linearisation, Tolerances, linearise

_MAX_ITERATIONS = 15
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
    run, last = problem.samples.run, np.inf
    for _ in range(_MAX_ITERATIONS):
        normal = tune(linearisation, problem, tolerances)
        steady = normal.tolerances.window == tolerances.window
        outliers = np.greater(normal.tolerances.rejected, tolerances.rejected)
        tolerances = normal.tolerances
        # An outlier's state may be too far off for the linearisation to bring it back.
        others = np.where(outliers, np.nan, states)
        near = guess_states(problem.samples._replace(ys=others))
        if np.abs(near - states).max() > _TRUST_RADIUS:
            states = near
            linearisation = linearise(field, problem, states, parameters=parameters)
            continue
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
        last = normal.deviance
        whole = tolerances.window >= longest_window(problem)
        if steady and stalled and not whole:
            break
        if (steady or whole) and gain <= _CONVERGED * len(change) and settled:
            field, states = _moved(field, linearisation, change, correction)
            break
        step = _step(field, problem, linearisation, normal)
        if step is None:
            break
        field, linearisation = step
        states = linearisation.states
    assert normal  # pyright: ignore[reportPossiblyUnbound]
    covariance = solve(normal.matrix, np.eye(len(normal.right))) * normal.redundancy
    exact = tolerances.window >= longest_window(problem) and not linearisation.failures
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
        again = linearise(trial, problem, states, parameters=free)
        try:
            innovations = Elimination(again, problem, normal.tolerances).innovations
        except np.linalg.LinAlgError:
            continue
        if cost(innovations, normal.scale, again.failures) < before:
            return trial, again
    return None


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
