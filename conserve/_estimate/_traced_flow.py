"""Solving across one interval in JAX, with the derivatives of the end state.

The methods are those of `_steppers`. Each step is differentiated with its size held
fixed (internal numerical differentiation: Bock, 1981), and the steps' Jacobians are
multiplied up. So a network is differentiated in reverse mode without checkpoints, and
the field is compiled once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from scipy.integrate import RK45

from ._steppers import RODAS_A, RODAS_C, RODAS_GAMMA, step_factor

State = Float[Array, " state"]
Parameters = Float[Array, " parameters"]
Scalar = Float[Array, ""]
# The rate at the time since the interval began.
Rate = Callable[[Scalar, State], State]


class Control(NamedTuple):
    """A step's error stays below `rtol * (|y| + floor)`."""

    rtol: Scalar
    floor: State
    max_steps: Int[Array, ""]


class Interval(NamedTuple):
    """An interval, as far as it has been solved.

    Attributes:
        end: The state, which is NaN if the solve failed.
        steps: How many were tried.
        limited: How many of them were as long as stability allows.
        singular: The time spent in steps without a finite derivative, as that of `√y`
            at zero. Such a step counts as the identity.
    """

    end: State
    by_start: Float[Array, "state state"]
    by_parameters: Float[Array, "state parameters"]
    steps: Int[Array, ""]
    limited: Int[Array, ""]
    singular: Scalar


# An interval is stiff once stability has limited so many explicit steps in it.
STIFF_STEPS = 15


def jacobians(
    function: Callable, y: State, parameters: Parameters
) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
    """The derivatives of a function's first output, and its second output."""
    # A reverse pass costs several forward ones, and takes longer to compile.
    mode = jax.jacrev if len(parameters) > 8 * len(y) else jax.jacfwd
    return mode(function, (0, 1), has_aux=True)(y, parameters)


def flow(
    field: Callable[[Parameters], Rate],
    parameters: Parameters,
    y: State,
    dt: Scalar,
    control: Control,
    stiff: bool,
) -> Interval:
    """Solve from `y` for the time `dt`. An explicit solve gives up if it is stiff."""
    method, identity = _rosenbrock if stiff else _dormand_prince, np.eye(len(y))

    def running(carry: tuple[Scalar, Scalar, Interval]) -> Bool[Array, ""]:
        left, h, solved = carry
        resolved = h > 1e-15 * jnp.maximum(dt - left, 1e-6 * dt)
        patient = (solved.steps < control.max_steps) & (solved.limited < STIFF_STEPS)
        return (left > 0) & resolved & patient & jnp.isfinite(solved.end).all()

    def attempt(
        carry: tuple[Scalar, Scalar, Interval],
    ) -> tuple[Scalar, Scalar, Interval]:
        left, h, old = carry
        rate = 0.0 if stiff else _fastest_rate(field(parameters), dt - left, old.end)
        # A state at rest makes no error, but an unstable step spoils its derivatives.
        h = left / jnp.ceil(left * jnp.maximum(1 / h, rate / 2))

        def step(y: State, parameters: Parameters) -> tuple[State, tuple[Array, ...]]:
            outputs = method(field(parameters), dt - left, y, h)
            return outputs[0], outputs

        (a, b), (end, error) = jacobians(step, old.end, parameters)
        size = jnp.maximum(jnp.abs(end), jnp.abs(old.end)) + control.floor
        excess = jnp.max(jnp.abs(error) / (control.rtol * size))
        regular = jnp.isfinite(a.sum() + b.sum())
        a, b = jnp.where(regular, a, identity), jnp.where(regular, b, 0)
        excess = jnp.where(jnp.isfinite(excess + end.sum()), excess, jnp.inf)
        new = Interval(
            end,
            a @ old.by_start,
            a @ old.by_parameters + b,
            old.steps,
            old.limited + (h * rate > 1),
            old.singular + h * ~regular,
        )
        new = jax.tree.map(lambda x, y: jnp.where(excess <= 1, x, y), new, old)
        return (
            jnp.where(excess <= 1, left - h, left),
            h * step_factor(excess, jnp),
            new._replace(steps=old.steps + 1),
        )

    none = np.zeros((len(y), len(parameters)))
    start = Interval(y, identity, none, np.int32(0), np.int32(0), np.float64(0))  # pyright: ignore[reportArgumentType]
    left, _, solved = jax.lax.while_loop(running, attempt, (dt, dt, start))
    return solved._replace(end=jnp.where(left > 0, jnp.nan, solved.end))


def _fastest_rate(f: Rate, t: Scalar, y: State) -> Scalar:
    """About the Jacobian's spectral radius, whatever the units of the states."""
    jacobian = jax.jacfwd(f, 1)(t, y)
    rate = jnp.sqrt(jnp.max(jnp.sum(jnp.abs(jacobian * jacobian.T), axis=1)))
    return jnp.where(jnp.isfinite(rate), rate, 0)


def _square(rows: Sequence[Sequence[float] | np.ndarray]) -> np.ndarray:
    """The strictly lower triangular matrix with these rows after its first."""
    size = len(rows) + 1
    return np.array([np.pad(row, (0, size - len(row))) for row in ((0.0,), *rows)])


def _dormand_prince(f: Rate, t: Scalar, y: State, h: Scalar) -> tuple[State, State]:
    """The next state, and an estimate of its error."""
    a = _square((*(row[:i] for i, row in enumerate(RK45.A) if i), RK45.B))

    def stage(k: Array, row: PyTree) -> tuple[Array, None]:
        weights, own = row
        return k + own[:, None] * f(t + h * weights.sum(), y + h * (weights @ k)), None

    k, _ = jax.lax.scan(stage, jnp.zeros((len(a), len(y))), (a, np.eye(len(a))))
    return y + h * (a[-1] @ k), h * (RK45.E @ k)


def _rosenbrock(f: Rate, t: Scalar, y: State, h: Scalar) -> tuple[State, State]:
    """Likewise for RODAS. Time is a state of slope one."""
    a, c, w = _square(RODAS_A), _square(RODAS_C), jnp.append(y, t)
    autonomous = lambda w: jnp.append(f(w[-1], w[:-1]), 1.0)
    jacobian = jax.jacfwd(autonomous)(w)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    inverse = jnp.linalg.inv(np.eye(len(w)) / (RODAS_GAMMA * h) - jacobian)

    def stage(k: Array, row: PyTree) -> tuple[Array, None]:
        a, c, own = row
        return k + own[:, None] * (inverse @ (autonomous(w + a @ k) + c @ k / h)), None

    k, _ = jax.lax.scan(stage, jnp.zeros((len(a), len(w))), (a, c, np.eye(len(a))))
    return (w + a[-1] @ k + k[-1])[:-1], k[-1, :-1]
