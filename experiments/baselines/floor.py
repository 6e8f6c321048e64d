"""The statistical floor: the true equations, with their constants fitted to the data.

This is an oracle, not a rival. It knows each equation's form, and its search for the
maximum likelihood starts at the truth.
"""

import dataclasses
import types
from collections.abc import Callable

import numpy as np
import scipy.linalg
from jaxtyping import Float, PRNGKeyArray

import conserve
import systems

from ..settings import Settings

STEP = 1e-8
MAX_ITERATIONS = 20


@dataclasses.dataclass(frozen=True)
class Equations:
    """A true field with unknown constants.

    Attributes:
        size: How many constants there are.
        field: `(true_field, factors, y) -> dy`, with a factor on each true constant.
        linear: Whether it is linear in the state.
    """

    size: int
    field: Callable[[Callable, np.ndarray, np.ndarray], np.ndarray]
    linear: bool = True


EQUATIONS = {
    # The inverse mass and the stiffness.
    "spring": Equations(2, lambda f, c, y: c * f(y)),
    # The two rates.
    "chemical": Equations(2, lambda f, c, y: f(c * y)),
    # The central mass.
    "kepler": Equations(1, lambda f, c, y: c ** np.array([0, 0, 1, 1]) * f(y), False),
    # The diffusivity.
    "heat": Equations(1, lambda f, c, y: c * f(y)),
}


def floor(
    data: conserve.Trajectories, key: PRNGKeyArray, settings: Settings
) -> types.SimpleNamespace:
    """Fit the constants and every run's initial state, by Gauss–Newton steps."""
    truth, equations = settings.truth, EQUATIONS[settings.system.removesuffix("-small")]
    factors = np.ones(equations.size)
    y0 = np.stack([ys[0] for ys in truth.observe(settings.seed, noise=0).ys])
    seen = np.stack([data.ys, data.dys] if data.dys else [data.ys], axis=1)
    cells = seen[0].size
    sensitivities = _linear if equations.linear else _nonlinear
    for _ in range(MAX_ITERATIONS):
        model = sensitivities(truth, equations, data.ts[0], factors, y0)
        values, by_factors, by_y0 = (x[:, :cells] for x in model)
        residual = seen.reshape(values.shape) - values
        # Each run's initial state is eliminated, which leaves a small problem.
        both = np.concatenate([by_factors, residual[..., None]], axis=-1)
        shifts = np.linalg.solve(by_y0.mT @ by_y0, by_y0.mT @ both)
        rest = (both - by_y0 @ shifts).reshape(-1, equations.size + 1)
        step = np.linalg.lstsq(rest[:, :-1], rest[:, -1])[0]
        factors, y0 = factors + step, y0 + shifts @ np.append(-step, 1)
        before, after = np.mean(residual**2), np.mean((rest @ np.append(-step, 1)) ** 2)
        # Stop when a step gains less than a hundredth of one observation's variance.
        if before - after < 0.01 * before / residual.size + 1e-16:
            predict = _with(truth, equations, factors).integrate
            return types.SimpleNamespace(factors=factors, predict=predict)
    raise FloatingPointError("The fit of the true equations did not converge.")


Sensitivities = tuple[
    Float[np.ndarray, "runs cells"],
    Float[np.ndarray, "runs cells constants"],
    Float[np.ndarray, "#runs cells state"],
]


def _linear(
    truth: systems.System,
    equations: Equations,
    ts: np.ndarray,
    factors: np.ndarray,
    y0: np.ndarray,
) -> Sensitivities:
    """The states and then derivatives of each run, and their Jacobians."""

    def design(factors: np.ndarray) -> np.ndarray:
        matrix = _with(truth, equations, factors).field(np.eye(y0.shape[1])).T
        flows = scipy.linalg.expm(ts[:, None, None] * matrix)
        return np.stack([flows, matrix @ flows]).reshape(-1, len(matrix))

    base = design(factors)
    moved = [design(c) - base for c in factors + STEP * np.eye(len(factors))]
    return y0 @ base.T, np.stack([y0 @ m.T for m in moved], -1) / STEP, base[None]


def _nonlinear(
    truth: systems.System,
    equations: Equations,
    ts: np.ndarray,
    factors: np.ndarray,
    y0: np.ndarray,
) -> Sensitivities:
    """The same by differences. In one solve, the solver's errors cancel out of them."""
    unknowns = np.column_stack([np.tile(factors, (len(y0), 1)), y0])
    size, n = unknowns.shape[1], len(factors)
    moved = (unknowns[:, None] + STEP * np.eye(size + 1, size)).reshape(-1, size)
    ys = _with(truth, equations, moved[:, :n]).integrate(ts, moved[:, n:])
    dys = equations.field(truth.field, moved[:, None, :n], ys)
    values = np.stack([ys, dys], axis=1).reshape(len(y0), size + 1, -1)
    jacobian = (values[:, :-1] - values[:, -1:]).mT / STEP
    return values[:, -1], jacobian[..., :n], jacobian[..., n:]


def _with(
    truth: systems.System, equations: Equations, factors: np.ndarray
) -> systems.System:
    field = lambda y: equations.field(truth.field, factors, y)
    return dataclasses.replace(truth, field=field)
