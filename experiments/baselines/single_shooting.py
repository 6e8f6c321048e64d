"""Least squares on whole solutions, with SciPy and with Optimistix on diffrax.

With `levels`, each column has an unknown noise level. That is profiled out, by weights
that are renewed between rounds.
"""

import contextlib
import warnings
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jaxtyping import Array, Float
from scipy.integrate import odeint

import conserve
from systems.calibration import Problem

Vector = Float[np.ndarray, " unknowns"]
Residuals = Float[np.ndarray, "times columns"]

_ROUNDS, _STEPS = 3, 100


def _unknowns(problem: Problem, data: conserve.Trajectories, free_y0: bool) -> Vector:
    y0 = data.ys[0][0] if problem.y0 is None else problem.y0
    return np.append(problem.start, y0 if free_y0 else []).astype(float)


def _rounds(
    solve: Callable[[Vector, Vector], tuple[Vector, Residuals]],
    x: Vector,
    columns: int,
    levels: bool,
) -> tuple[Vector, Residuals]:
    x, residuals = solve(x, np.ones(columns))
    for _ in range((_ROUNDS - 1) * bool(levels and np.isfinite(residuals).all())):
        x, residuals = solve(x, np.mean(residuals**2, axis=0) ** -0.5)
    return x, residuals


def scipy_fit(
    problem: Problem,
    data: conserve.Trajectories,
    *,
    free_y0: bool,
    levels: bool = False,
) -> tuple[Vector, Residuals]:
    """`least_squares` with forward differences on LSODA: the unknowns and residuals."""
    ts, count = np.append(0, data.ts[0]), len(problem.start)

    def residuals(x: Vector) -> Residuals:
        y0 = x[count:] if free_y0 else problem.y0
        rates = lambda y, t: problem.rates(t, y, x[:count], np)
        # It is `solve_ivp`'s LSODA, without a call of Python for each step.
        ys = np.asarray(odeint(rates, y0, ts, rtol=1e-9, atol=1e-11, mxstep=5000))[1:]
        ys = ys if problem.columns is None else np.asarray(problem.columns(ys.T, np)).T
        return np.nan_to_num(ys - data.ys[0], nan=1e6, posinf=1e6, neginf=-1e6)

    def solve(x: Vector, weights: Vector) -> tuple[Vector, Residuals]:
        bounds = np.where(
            np.arange(len(x)) < count, np.c_[[*problem.bounds]], [[-np.inf], [np.inf]]
        )
        # A start on its bound would leave the method with a vanishing first step.
        x = np.where(x == bounds[0], x + 1e-6, x)
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            weighted = lambda x: (residuals(x) * weights).ravel()
            x = scipy.optimize.least_squares(
                weighted, x, bounds=bounds, diff_step=1e-6, max_nfev=_STEPS
            ).x
        return x, residuals(x)

    return _rounds(solve, _unknowns(problem, data, free_y0), data.state_size, levels)


def optimistix_fit(
    problem: Problem,
    data: conserve.Trajectories,
    *,
    free_y0: bool,
    levels: bool = False,
    stiff: bool = False,
) -> tuple[Vector, Residuals]:
    """`LevenbergMarquardt` in forward mode. It has no bounds of its own.

    A stiff solve may never end outside them, so there the parameters are clipped.
    """
    with jax.enable_x64(True):
        known = jnp.array(() if free_y0 else problem.y0, float)
        given = problem.rates, problem.columns, len(problem.start), stiff, known
        given += (jnp.array(problem.bounds if stiff else (-np.inf, np.inf), float),)
        given += jnp.asarray(data.ts[0]), jnp.asarray(data.ys[0])

        def solve(x: Vector, weights: Vector) -> tuple[Vector, Residuals]:
            found = _levenberg_marquardt(jnp.asarray(x), jnp.asarray(weights), *given)
            return np.asarray(found[0]), np.asarray(found[1])

        return _rounds(
            solve, _unknowns(problem, data, free_y0), data.state_size, levels
        )


@eqx.filter_jit
def _levenberg_marquardt(
    x: Array,
    weights: Array,
    rates: Callable,
    columns: Callable | None,
    count: int,
    stiff: bool,
    known: Array,
    bounds: Array,
    ts: Array,
    ys: Array,
) -> tuple[Array, Array]:
    def weighted(x: Array, _: None) -> tuple[Array, Array]:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: rates(t, y, p, jnp)),
            diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
            0.0,
            ts[-1],
            None,
            jnp.append(known, x[count:]),
            jnp.clip(x[:count], *bounds),
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(
                *(1e-6, 1e-8) if stiff else (1e-8, 1e-10)
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=1000 if stiff else 4096,
            throw=False,
        )
        zs = solution.ys if columns is None else columns(solution.ys.T, jnp).T  # pyright: ignore[reportOptionalMemberAccess]
        residuals = jnp.where(jnp.isfinite(zs), zs - ys, 1e6)  # pyright: ignore[reportArgumentType, reportOptionalOperand]
        return residuals * weights, residuals

    solver = optimistix.LevenbergMarquardt(rtol=1e-7, atol=1e-9)
    found = optimistix.least_squares(
        weighted, solver, x, has_aux=True, max_steps=_STEPS, throw=False
    )
    return found.value, found.aux
