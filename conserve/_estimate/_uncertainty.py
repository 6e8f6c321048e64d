"""The errors of an estimate: by its curvature, and by the profile likelihood."""

from typing import NamedTuple

import numpy as np
import scipy.stats
from jaxtyping import Float

from ._continuation import Outcome, Search
from ._iterate import Iterate
from ._marquardt import Vector
from ._variances import restricted


class Uncertainty(NamedTuple):
    """The Gauss–Newton covariance, which takes no notice of bounds.

    Attributes:
        root: `root @ root.T` is the covariance, in the directions that the data see.
        errors: The standard errors; infinite for a parameter with a part in the others.
        start_errors: Those of each run's start.
        freedom: The residuals' degrees of freedom; infinite if the noise was stated.
    """

    root: Float[np.ndarray, "parameters rank"]
    errors: Vector
    start_errors: Float[np.ndarray, "runs state"]
    freedom: float


@np.errstate(all="ignore")
def curvature(point: Iterate) -> Uncertainty:
    """The uncertainty at a minimum."""
    free, prior = point.model.free, point.prior
    errors = point.errors
    marginal = "correlation" in errors.estimated
    if marginal := marginal and not (prior.weights.any() or errors.process.any()):
        point = restricted(point)
    # The starts' prior is only a damping, and must not pass for knowledge of them.
    point = point.replace(diffuse=1e10)
    diagonal = np.nan_to_num(np.diag(point.matrix), posinf=0)
    held = prior.lower == prior.upper
    size = np.where((diagonal > 0) & ~held, diagonal**-0.5, 0)
    values, vectors = np.linalg.eigh(np.nan_to_num(point.matrix * size * size[:, None]))
    # Below this an eigenvalue is rounding error, or the integration's.
    seen = values > 1e-11 * values.max(initial=0)
    root = size[:, None] * vectors[:, seen] / np.sqrt(values[seen])
    unseen = (np.sum(vectors[:, ~seen] ** 2, axis=1) > 1e-4) | (size == 0)
    spent = free.sum() + np.sum(~(prior.weights | held) & (prior.precision == 0))
    freedom, inflation = np.inf, 1.0
    if "floor" in point.errors.estimated:
        # The likeliest noise is too low by the share of it that was fitted.
        freedom = max(point.count - spent - point.determined, 1)
        if not marginal:
            inflation = np.sqrt(max(point.count - point.determined, 1) / freedom)
    errors = np.where(unseen & ~held, np.inf, np.linalg.norm(root, axis=1))
    starts = np.sqrt(_start_variances(point, root))
    return Uncertainty(
        inflation * root, inflation * errors, inflation * starts, freedom
    )


def _start_variances(point: Iterate, root: np.ndarray) -> np.ndarray:
    """Their own variance with θ held, and what the covariance of θ adds."""
    model, samples, n = point.model, point.samples, len(point.scale)
    if not (model.hides_states or model.given_starts) or not model.free.any():
        return np.full(model.free.shape, np.nan)
    first, smoother = samples.starts[:-1], point.smoother
    # Moving the mean of a prior moves the posterior by its own variance over the
    # prior's.
    pushes = samples.last[:, None, None] * np.eye(n)
    moved = smoother.solve(np.zeros((*samples.ys.shape, n)), pushes).states[first, :n]
    variances = (
        np.abs(np.diagonal(moved, axis1=1, axis2=2)) * smoother.process[first - 1, :n]
    )
    for change in root.T:
        variances += point.state_step(point.response(change, 0.0))[first] ** 2
    return variances * model.free


@np.errstate(all="ignore")
def profile(
    search: Search, point: Iterate, uncertainty: Uncertainty, index: int, level: float
) -> tuple[float, float]:
    """Where the likelihood ratio test at `level` begins to reject a parameter's value.

    An end is the parameter's bound, or infinite, if the test rejects nothing there.
    """
    point = point.at(point.model.parameters, point.states)
    lowest, freedom = Outcome(*search.alternate(point)).objective, uncertainty.freedom
    square = scipy.stats.t.ppf((1 + level) / 2, freedom) ** 2
    # With the noise estimated, this makes it the F test, which is exact for a line.
    rise = square if np.isinf(freedom) else point.count * np.log1p(square / freedom)
    centre, prior = point.model.parameters[index], point.prior
    size = max(abs(centre), prior.scale[index])
    first = min(np.sqrt(square) * uncertainty.errors[index], size)

    def end(sign: int, bound: float) -> float:
        # The root of the rise is nearly linear in the distance, which suits a secant.
        near, inside, outside, distance = point, (0.0, 0.0), None, first
        for _ in range(20):
            distance = min(distance, abs(bound - centre))
            held = _held(search, near, index, centre + sign * distance)
            ratio = np.sqrt(max(held.objective - lowest, 0) / rise)
            if abs(ratio - 1) < 1e-3:
                return centre + sign * distance
            if ratio > 1:
                outside = distance, min(ratio, 10)
            elif distance == abs(bound - centre):
                return bound
            else:
                near, inside = held.point, (distance, ratio)
            if outside is None:
                distance /= max(ratio, 1 / 3)
            else:
                distance = np.interp(1, *np.array([inside, outside]).T[::-1])
        return bound if outside is None else centre + sign * distance

    return float(end(-1, prior.lower[index])), float(end(1, prior.upper[index]))


def _held(search: Search, point: Iterate, index: int, value: float) -> Outcome:
    """The best fit with one parameter at `value`."""
    prior, own = point.prior, np.arange(len(point.model.parameters)) == index
    lower, upper = (np.where(own, value, x) for x in (prior.lower, prior.upper))
    point = point.replace(prior=prior._replace(lower=lower, upper=upper))
    return search.alternate(point.moved(own * (value - point.model.parameters), 0.0))
