"""Estimating the parts of the errors from a fit, and testing what it leaves."""

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Bool

from .._data._noise import robust_scale
from ._errors import Errors
from ._iterate import Iterate
from ._linearisation import magnitude
from ._marquardt import Vector


def refit_errors(point: Iterate) -> Iterate:
    """`point` under the likeliest errors, with the model held."""
    errors = point.errors
    if "rejected" in errors.estimated:
        errors = errors._replace(rejected=_outliers(point))
    if errors.estimated - {"rejected"} and not errors.is_plain:
        errors = _likeliest(point, errors)
    point = point.replace(errors=errors)
    if errors.process.any():
        point = point.replace(prior=point.prior._replace(tilt=_tilt(point)))
    return point


def restricted(point: Iterate) -> Iterate:
    """`point` under the errors that maximise the restricted likelihood.

    Parameters and starts take up slow parts of the errors, so the likeliest correlation
    is too low. Integrating them out corrects that (Patterson and Thompson, 1971).
    """
    return point.replace(errors=_likeliest(point, point.errors, marginal=True))


def correlated(point: Iterate, level: float = 1e-3) -> Bool[np.ndarray, " columns"]:
    """The columns whose whitened residuals have a positive correlation at lag one.

    With process noise there is no such test, as the states then take up the pattern.
    """
    errors, samples = point.errors, point.samples
    seen, sizes = errors.seen(samples), np.sqrt(errors.variance(point.levels))
    scores = np.zeros(seen.shape[1])
    for j in np.flatnonzero(seen.any(axis=0) & (not errors.process.any())):
        rows = np.flatnonzero(seen[:, j])
        e, same = (point.residuals / sizes)[rows, j], np.diff(samples.run[rows]) == 0
        rho = errors.after(np.diff(samples.ts[rows]))[:, j] * same
        e[1:] = (e[1:] - rho * e[:-1]) / np.sqrt(1 - rho**2)
        # What is left at the precision of the arithmetic is smooth, and harmless.
        power = max(
            np.mean(e**2), np.mean((10 * errors.least[j] / sizes[rows, j]) ** 2)
        )
        scores[j] = (e[1:] * e[:-1])[same].sum() / power / np.sqrt(max(same.sum(), 1))
    return scipy.special.ndtr(-scores) < level / len(scores)


def _outliers(point: Iterate) -> Bool[np.ndarray, "samples columns"]:
    """The cells beyond four standard deviations, as one Gaussian cell in 15,000 is."""
    size = np.abs(point.residuals) / np.sqrt(point.errors.variance(point.levels))
    measured = ~np.isnan(point.samples.ys)
    scales = [
        robust_scale(x[on]) if on.any() else 1
        for x, on in zip(size.T, measured.T, strict=True)
    ]
    return (size > 4 * np.array(scales)) & (
        np.abs(point.residuals) > 10 * point.errors.least
    )


def _likeliest(point: Iterate, errors: Errors, marginal: bool = False) -> Errors:
    """The open parts of `errors` at the maximum of the linearised likelihood.

    Correlations are searched as `atanh ρ`, and sizes as `asinh(size / unit)`: like a
    logarithm, but with zero in reach.
    """
    names, noise = sorted(errors.estimated - {"rejected"}), point.deviations
    # Over the longest run, process noise of this size is as large as the sensor's.
    span = np.bincount(point.samples.run, point.samples.dt).max()
    units = {
        "floor": noise / 10,
        "relative": noise / magnitude(point.samples.ys) / 10,
        "process": point.state_noise / np.sqrt(span),
        "correlation": 1 + 0 * noise,
    }
    join = lambda part: np.concatenate([part(name) + 0 * units[name] for name in names])
    unit, rho = join(units.get), join(lambda name: name == "correlation") > 0
    edges = np.cumsum([len(units[name]) for name in names])[:-1]
    forward = lambda x: np.where(rho, np.arctanh(x * rho), np.arcsinh(x / unit))

    def backward(x: np.ndarray) -> Errors:
        parts = np.split(np.where(rho, np.tanh(x), np.sinh(x) * unit), edges)
        return errors._replace(**dict(zip(names, parts, strict=True)))

    sizes = np.sqrt(point.quadratic.metric) if marginal else 1

    def deviance(x: np.ndarray) -> float:
        trial = point.replace(errors=backward(x))
        if marginal:
            values = np.linalg.eigvalsh(trial.matrix / np.outer(sizes, sizes))
            volume = np.log(values + 1e-9).sum() + trial.smoother.log_determinant
            return (trial.squares + volume) / trial.count
        if errors.process.any():
            return (trial.squares + trial.smoother.log_determinant) / trial.count
        return sum(trial.weigh(point.residuals)) / trial.count

    # Process noise never reaches zero, where the likelihood has no slope in it.
    least = {"floor": errors.least, "process": units["process"] / 1e3}
    lower = forward(join(lambda name: least.get(name, 0)))
    found = scipy.optimize.minimize(
        deviance,
        forward(join(errors.__getattribute__)),
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(lower, np.where(rho, 4, 30)),  # pyright: ignore[reportArgumentType]
        options={"eps": 1e-5, "ftol": 1e-9, "gtol": 1e-4, "maxiter": 30},
    )
    return backward(found.x)


def _tilt(point: Iterate) -> Vector:
    """The slope in θ of the covariance's log determinant, by differences.

    With process noise that term of the likelihood depends on θ, and least squares alone
    is biased. A network's weights are too many to correct so.
    """
    parameters, sizes = point.model.parameters, np.sqrt(point.quadratic.metric)
    tilt = np.zeros(len(parameters))
    here = point.at(parameters, point.states).smoother.log_determinant
    for j in np.flatnonzero(~point.prior.weights):
        change = 1e-2 / sizes * (np.arange(len(parameters)) == j)
        states = point.states + point.state_step(point.response(change, 0.0))
        there = point.at(parameters + change, states).smoother.log_determinant
        tilt[j] = (there - here) / change[j]
    return np.nan_to_num(tilt, posinf=0, neginf=0)
