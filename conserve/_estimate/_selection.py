"""Choosing which of a field's parameters are not zero."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ._field import AbstractField
from ._least_squares import Solution, estimate
from ._likelihood import WINDOW_FACTOR, normal_equations, tune
from ._marquardt import solve
from ._problem import Problem
from ._shooting import linearise
from ._stepwise import at_most

Values = Float[np.ndarray, " candidates"]
Support = Bool[np.ndarray, " candidates"]

_MAX_ROUNDS = 6
# Differences in -2 log L that are strong, and decisive (Kass and Raftery, 1995).
STRONG, DECISIVE = 6.0, 10.0
# A model has at most one term for so many measurements.
DATA_PER_TERM = 3


def penalty(cells: int | np.integer, rivals: np.ndarray) -> np.ndarray:
    """What a term must take off -2 log L, if `rivals` terms are as simple or simpler.

    It is the extended Bayesian information criterion (Chen and Chen, 2008): the length
    of a description of the term's value, and of which term it is.
    """
    return np.log(cells) + 2 * np.log(rivals)


def select(
    build: Callable[[Values, Support], AbstractField],
    current: Solution,
    support: Support,
    penalties: Values,
    problem: Problem,
    nonnegative: Support | None = None,
) -> tuple[Solution, Support]:
    """Add and drop parameters by the linearised problem, while the true one agrees.

    Args:
        build: Gives the field with these values, whose parameters are those in the
            support.
        current: The estimate with `support`.
        support: The parameters in use.
        penalties: What each costs.
        problem: The data.
        nonnegative: The parameters that are not proposed with a negative value.
    """
    most = max(np.isfinite(problem.samples.ys).sum() / DATA_PER_TERM, support.sum())
    for _ in range(_MAX_ROUNDS):
        values = np.zeros(len(support))
        values[support] = current.field.parameters
        everything = linearise(build(values, support | True), problem, current.states)
        try:
            if current.exact:
                normal = normal_equations(
                    everything, problem, current.tolerances, advance=False
                )
            else:
                # The window of a field that lacks terms would hide them.
                normal = tune(everything, problem, current.tolerances)
            # Residuals that follow a pattern make every effect look surer than it is.
            right, charged = (
                normal.right + normal.matrix @ values,
                penalties * normal.redundancy,
            )
            chosen = at_most(most, normal.matrix, right, charged, support, nonnegative)
            if np.array_equal(chosen, support):
                break
            values = np.zeros(len(support))
            values[chosen] = solve(normal.matrix[np.ix_(chosen, chosen)], right[chosen])
            shorter = current.tolerances.window / WINDOW_FACTOR**2
            start = current.tolerances._replace(window=shorter)
            trial = estimate(build(values, chosen), problem, current.states, start)
        except np.linalg.LinAlgError:
            break
        charged = penalties * min(current.redundancy, trial.redundancy)
        if not trial.deviance + charged @ chosen < current.deviance + charged @ support:
            break
        settled = current.exact and trial.exact and not np.any(chosen & ~support)
        current, support = trial, chosen
        if settled:
            break
    return current, support
