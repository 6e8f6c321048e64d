"""The measures of a prediction and of a learned invariant."""

import numpy as np
from jaxtyping import Float

import systems

Rollouts = Float[np.ndarray, "runs times state"]
Errors = Float[np.ndarray, "runs times"]


def squared_error(predicted: np.ndarray, true: np.ndarray) -> Errors:
    """The mean over the last axis; infinite where a rollout has failed."""
    with np.errstate(all="ignore"):
        error = np.mean((predicted.astype(float) - true) ** 2, axis=-1)
    return np.where(np.isfinite(error), error, np.inf)


def violation(system: systems.System, predicted: Rollouts, true: Rollouts) -> Errors:
    """The squared error of the true invariants."""
    with np.errstate(all="ignore"):
        values = system.invariant_values(predicted.astype(float))
    return squared_error(values, system.invariant_values(true))


def regress(
    learned: Float[np.ndarray, "samples learned"], true: Float[np.ndarray, " samples"]
) -> Float[np.ndarray, " coefficients"]:
    """The slopes, then the intercept, that best give `true` from `learned`."""
    centre = learned.mean(0, dtype=float)
    slopes = np.linalg.lstsq(learned - centre, true - true.mean())[0]
    return np.append(slopes, true.mean() - centre @ slopes)


def r_squared(
    learned: Float[np.ndarray, "samples learned"], true: Float[np.ndarray, " samples"]
) -> float:
    """The share of the variance of `true` that is linear in `learned`."""
    if not np.isfinite(learned).all():
        return 0.0
    *slopes, intercept = regress(learned, true)
    return float(1 - np.mean((learned @ slopes + intercept - true) ** 2) / true.var())


def angle(
    u: Float[np.ndarray, "*batch state"], v: Float[np.ndarray, "*batch state"]
) -> Float[np.ndarray, "*batch"]:
    """The angle between the lines along `u` and `v`, from 0 to 90 degrees."""
    u, v = u.astype(float), v.astype(float)
    lengths = np.linalg.norm(u, axis=-1) * np.linalg.norm(v, axis=-1)
    dot = np.abs(np.sum(u * v, axis=-1))
    cosine = np.divide(dot, lengths, out=np.ones_like(dot), where=lengths > 0)
    return np.degrees(np.arccos(np.minimum(cosine, 1)))
