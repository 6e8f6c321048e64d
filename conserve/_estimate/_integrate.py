"""Solving a field across many intervals at once, with the solutions' derivatives.

Each interval has its own steps, and its own choice of an explicit or a stiff method.
A step's derivative in its start comes from perturbed copies that take the same step
(internal numerical differentiation: Bock, 1981).
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ._field import DIFFERENCE, AbstractField
from ._steppers import Bundle, Jacobians, Steps, dormand_prince, rosenbrock, step_factor

Rows = Float[np.ndarray, "intervals latent"]
Inputs = Float[np.ndarray, "intervals inputs"]

# An interval is stiff if its length times the field's fastest rate exceeds this: the
# explicit method would then need some ten steps for stability alone.
_STIFF = 30.0
# An interval has failed after so many attempts at a step, or this far from zero.
_MAX_STEPS, _ESCAPE = 150, 1e4
# Between the times of a rollout, which lie further apart, so many are allowed.
_MAX_ROLLOUT_STEPS = 600
# The explicit method's error estimate is about this, times (h · rate)⁵.
_ERROR_CONSTANT = 1e-3


class Flow(NamedTuple):
    """The states after each interval, and their derivatives.

    Attributes:
        error: The sum of the steps' estimated errors.
        slope: The field at the start.
        jacobian: Its Jacobian there.
        by_start: The derivative of `end` in the starting state.
        by_parameters: That in the field's parameters.
        failed: Where the solution blew up or took too many steps. The other entries of
            such an interval mean nothing.
    """

    end: Rows
    error: Rows
    slope: Rows
    jacobian: Float[np.ndarray, "intervals latent latent"]
    by_start: Float[np.ndarray, "intervals latent latent"]
    by_parameters: Float[np.ndarray, "intervals latent parameters"]
    failed: Bool[np.ndarray, " intervals"]


@np.errstate(all="ignore")
def flow(
    field: AbstractField,
    states: Rows,
    us: Inputs,
    slopes: Inputs,
    dt: Float[np.ndarray, " intervals"],
    tolerance: Float[np.ndarray, " latent"],
    *,
    parameters: bool = True,
    max_steps: int = _MAX_STEPS,
) -> Flow:
    """Solve from `states` for the times `dt`, with the inputs `us + slopes * t`.

    Without `parameters`, `by_parameters` has no columns.
    """
    count, size = states.shape
    # The inputs become states of constant slope, which makes the system autonomous.
    y, slopes = np.vstack([states.T, us.T]), slopes.T
    shifts = DIFFERENCE * np.eye(len(y), len(y) + 1, 1)[..., None]
    evaluate = field.__call__

    def f(rows: np.ndarray, w: Bundle) -> Bundle:
        dz = np.asarray(evaluate(w.reshape(len(w), -1).T)).T.reshape(size, *w.shape[1:])
        if len(w) == size:
            return dz
        return np.concatenate([dz, np.repeat(slopes[:, None, rows], w.shape[1], 1)])

    def linearise(rows: np.ndarray) -> tuple[Bundle, Bundle, Jacobians]:
        bundle = y.take(rows, axis=1)[:, None] + shifts
        slope = f(rows, bundle)
        return bundle, slope, _differences(slope)

    _, first_slope, first_jacobian = everywhere = linearise(np.arange(count))
    rate = np.sqrt(np.linalg.norm(first_jacobian @ first_jacobian, axis=(1, 2)))
    failed, stiff = ~np.isfinite(rate), rate * dt > _STIFF
    turn = (tolerance.min() / _ERROR_CONSTANT) ** (1 / 5)
    left, wanted = dt.copy(), np.where(stiff, dt, np.minimum(dt, turn / rate))
    errors = np.zeros((size, count))
    by_start = np.tile(np.eye(size), (count, 1, 1))
    by_parameters = np.zeros((count, size, len(field.parameters) * parameters))
    for stepper, chosen in ((dormand_prince, ~stiff), (rosenbrock, stiff)):
        rows = np.flatnonzero(chosen & ~failed & (dt > 0))
        for attempt in range(max_steps):
            if len(rows) == 0:
                break
            if attempt:
                bundle, slope, jacobian = linearise(rows)
            else:
                bundle, slope = (x.take(rows, axis=-1) for x in everywhere[:2])
                jacobian = first_jacobian[rows]
            jacobian = np.where(np.abs(jacobian) < 1 / DIFFERENCE**2, jacobian, 0)
            if stepper is rosenbrock:
                # A long implicit step would damp a growing mode as it does a decaying
                # one.
                growth = np.linalg.eigvals(jacobian).real.max(axis=1)
                wanted[rows] /= np.maximum(wanted[rows] * growth, 1)
            h = left[rows] / np.ceil(left[rows] / wanted[rows])
            end, error = stepper(functools.partial(f, rows), bundle, slope, jacobian, h)
            excess = np.max(np.abs(error[:size]) / tolerance[:, None], axis=0)
            excess[~np.isfinite(excess + end.sum(axis=(0, 1)))] = np.inf
            wanted[rows] = h * step_factor(excess)

            good = np.flatnonzero(excess <= 1)
            done, end = rows[good], end.take(good, axis=-1)
            step = _differences(end)[:, :size, :size]
            by_start[done] = step @ by_start[done] if attempt else step
            if by_parameters.size and len(done):
                middle = (y[:, done] + end[:, 0]).T / 2
                response = _response(jacobian[good, :size, :size], h[good])
                forced = field.sensitivity(middle, response)
                by_parameters[done] = (
                    forced + step @ by_parameters[done] if attempt else forced
                )
            y[:, done] = end[:, 0]
            errors[:, done] += np.abs(error[:size, good])
            left[done] -= h[good]
            failed[done] = np.abs(end[:size, 0]).max(axis=0) > _ESCAPE
            rows = rows[(left[rows] > 0) & ~failed[rows]]
        failed[rows] = True
    failed |= ~np.isfinite(by_parameters.sum(axis=(1, 2)))
    return Flow(
        y[:size].T,
        errors.T,
        first_slope[:size, 0].T,
        first_jacobian[:, :size, :size],
        by_start,
        by_parameters,
        failed,
    )


def rollouts(
    field: AbstractField,
    starts: Float[np.ndarray, "runs latent"],
    ts: Float[np.ndarray, "runs times"],
    us: Float[np.ndarray, "runs times inputs"],
    slopes: Float[np.ndarray, "runs times inputs"],
    tolerance: float,
) -> Float[np.ndarray, "runs times latent"]:
    """The states at ascending times, which are infinite from where a solve fails."""
    states, tolerances = [starts], np.full(starts.shape[1], tolerance)
    for i, dt in enumerate(np.diff(ts).T):
        step = flow(
            field,
            states[-1],
            us[:, i],
            slopes[:, i],
            dt,
            tolerances,
            parameters=False,
            max_steps=_MAX_ROLLOUT_STEPS,
        )
        states.append(np.where(step.failed[:, None], np.inf, step.end))
    return np.stack(states, axis=1)


def _differences(bundle: Bundle) -> Jacobians:
    change = (bundle[:, 1:] - bundle[:, :1]) / DIFFERENCE
    return np.ascontiguousarray(change.transpose(2, 0, 1))


def _response(jacobian: Jacobians, h: Steps) -> Jacobians:
    """`∫₀ʰ exp(J t) dt`, which is what a constant force adds to a step.

    With `Z = h J`, the (1, 2) Padé approximant of the exponential gives
    `h (I - 2Z/3 + Z²/6)⁻¹ (I - Z/6)`, which tends to the true `-J⁻¹` in the stiff
    limit.
    """
    z, identity = h[:, None, None] * jacobian, np.eye(jacobian.shape[-1])
    square = z @ z
    result = identity + z / 2 + square / 6  # Its series, which saves most solves.
    large = np.einsum("rij,rij->r", z, z) > 1
    if large.any():
        z = z[large]
        result[large] = np.linalg.solve(
            identity - 2 / 3 * z + square[large] / 6, identity - z / 6
        )
    return h[:, None, None] * result
