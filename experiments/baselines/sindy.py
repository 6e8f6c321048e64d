"""SINDy (Brunton et al., 2016) on polynomials, by the PySINDy package."""

import itertools
import math
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pysindy
from jaxtyping import Array, Float, Int, PRNGKeyArray

import conserve

from ..paper.recipe import Dynamics
from ..settings import Settings

DEGREES = (1, 2, 3, 5)
THRESHOLDS = (0.0, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0)
MAX_TERMS = 200
# The sparsest model wins among those whose validation error is this near the least.
TOLERANCE = 1.01


class Polynomial(eqx.Module):
    """A polynomial vector field."""

    powers: Int[Array, "terms state"]
    coefficients: Float[Array, "state terms"]

    def __call__(self, t: Any, y: Array, args: Any) -> Float[Array, " state"]:
        return self.coefficients @ jnp.prod(y**self.powers, axis=1)


def sindy(
    data: conserve.Trajectories, key: PRNGKeyArray, settings: Settings
) -> Dynamics:
    """Tune the degree and threshold on a fifth of the runs, then fit to all of them."""
    held = np.arange(len(data)) % 5 == 0
    degrees = DEGREES[:2] if settings.quick else DEGREES
    degrees = [d for d in degrees if math.comb(data.state_size + d, d) <= MAX_TERMS]
    trials = []
    for options in itertools.product(degrees, THRESHOLDS):
        model = _fit(data[~held], *options)
        error = model.score(**_arrays(data[held]), metric=_mean_square)
        trials.append((np.count_nonzero(model.coefficients()), error, options))
    least = min(error for _, error, _ in trials)
    *_, options = min(trial for trial in trials if trial[1] <= TOLERANCE * least)
    model = _fit(data, *options)
    powers, coefficients = model.feature_library.powers_, model.coefficients()
    return Dynamics(Polynomial(jnp.asarray(powers), jnp.asarray(coefficients)))


def _fit(data: conserve.Trajectories, degree: int, threshold: float) -> Any:
    model = pysindy.SINDy(pysindy.STLSQ(threshold), pysindy.PolynomialLibrary(degree))
    with warnings.catch_warnings():
        # The search is meant to pass through empty and ill-conditioned models.
        warnings.simplefilter("ignore")
        return model.fit(**_arrays(data))


def _arrays(data: conserve.Trajectories) -> dict[str, Any]:
    return {"x": list(data.ys), "t": list(data.ts), "x_dot": data.dys and [*data.dys]}


def _mean_square(true: np.ndarray, predicted: np.ndarray) -> float:
    return float(np.mean((true - predicted) ** 2))
