"""One step of an explicit and of a stiff method, for many states at once.

States have the axes (component, copy, row), and each row has its own step size. Both
methods return the new states and an estimate of the first copy's error.
"""

from collections.abc import Callable
from types import ModuleType

import numpy as np
from jaxtyping import Float
from scipy.integrate import RK45

from ._field import Numbers

Bundle = Float[np.ndarray, "size copies rows"]
Steps = Float[np.ndarray, " rows"]
Jacobians = Float[np.ndarray, "rows size size"]
Result = tuple[Bundle, Float[np.ndarray, "size rows"]]
Function = Callable[[np.ndarray], np.ndarray]

# RODAS, from Hairer and Wanner, "Solving Ordinary Differential Equations II", §VI.4, in
# the form (I / (γ h) - J) kᵢ = f(y + Σ aᵢⱼ kⱼ) + Σ cᵢⱼ kⱼ / h of their (IV.7.25).
RODAS_GAMMA = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
RODAS_A = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
RODAS_C = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)


def dormand_prince(
    f: Function, y: Bundle, slope: Bundle, jacobian: Jacobians, h: Steps
) -> Result:
    """The explicit pair of orders 5 and 4. `slope` is `f(y)`."""
    stages = np.empty((RK45.n_stages, *y.shape))
    stages[0] = slope
    for i in range(1, len(stages)):
        stages[i] = f(y + h * _combine(RK45.A[i, :i], stages))
    end = y + h * _combine(RK45.B, stages)
    error = _combine(RK45.E[:-1], stages[:, :, 0]) + RK45.E[-1] * f(end[:, :1])[:, 0]
    return end, h * error


def rosenbrock(
    f: Function, y: Bundle, slope: Bundle, jacobian: Jacobians, h: Steps
) -> Result:
    """The L-stable, linearly implicit pair of orders 4 and 3."""
    inverse = np.linalg.inv(
        np.eye(len(y)) / (RODAS_GAMMA * h[:, None, None]) - jacobian
    )
    solve = lambda b: (inverse @ np.ascontiguousarray(b.transpose(2, 0, 1))).transpose(
        1, 2, 0
    )
    stages, point = np.empty((len(RODAS_A) + 1, *y.shape)), y
    stages[0] = solve(slope)
    for i, (a, c) in enumerate(zip(RODAS_A, RODAS_C, strict=True), start=1):
        point = y + _combine(np.array(a), stages)
        stages[i] = solve(f(point) + _combine(np.array(c), stages) / h)
    return point + stages[-1], stages[-1, :, 0]


def step_factor(excess: Numbers, xp: ModuleType = np) -> Numbers:
    """By what to multiply a step whose error was `excess` times the tolerance.

    From Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I", §II.4.
    """
    return xp.clip(0.9 * excess ** (-1 / 5), 0.2, 5.0)


def _combine(weights: np.ndarray, stages: np.ndarray) -> np.ndarray:
    used = stages[: len(weights)]
    return (weights @ used.reshape(len(weights), -1)).reshape(stages.shape[1:])
