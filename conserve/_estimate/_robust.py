"""The one robust loss: Cauchy's, which is close to χ² for Gaussian residuals."""

import numpy as np
from jaxtyping import Float

Residuals = Float[np.ndarray, " rows"]

# A residual of so many standard deviations has half weight. At a Gaussian the estimate
# is then 97 % efficient.
_HALF_WEIGHT = 3.0
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
# E[e ψ(e)] for a standard Gaussian, by which the loss is divided to match χ².
_CONSISTENCY = float(
    np.average(_NODES**2 / (1 + (_NODES / _HALF_WEIGHT) ** 2), weights=_WEIGHTS)
)
# The relative change at which the scale has converged, and the iterations allowed.
_SCALE_TOLERANCE, _SCALE_ITERATIONS = 1e-3, 30
# No more than so many successive residuals count as one.
_LONGEST_CORRELATION = 50.0


def loss(e: Residuals) -> float:
    """`Σ c² log(1 + e²/c²)`, scaled so that its differences are those of χ²."""
    return float(
        _HALF_WEIGHT**2 * np.log1p((e / _HALF_WEIGHT) ** 2).sum() / _CONSISTENCY
    )


def weights(e: Residuals) -> Residuals:
    """The weights of least squares that has the loss's minimum."""
    return 1 / (1 + (e / _HALF_WEIGHT) ** 2)


def scale(e: Residuals, freedom: float) -> float:
    """The `s` that minimises `loss(e / s) + freedom · log s²`."""
    squares, target = (e / _HALF_WEIGHT) ** 2, freedom * _CONSISTENCY / _HALF_WEIGHT**2
    variance = max(
        float(np.quantile(squares, 0.75)) * _HALF_WEIGHT**2, np.finfo(float).eps ** 2
    )
    for _ in range(_SCALE_ITERATIONS):
        factor = np.sum(squares / (variance + squares)) / target
        variance = max(variance * factor, np.finfo(float).eps ** 2)
        if abs(factor - 1) < _SCALE_TOLERANCE:
            break
    return float(np.sqrt(variance))


def redundancy(e: Float[np.ndarray, "samples channels"]) -> float:
    """How many successive residuals hold the information of one.

    It is `(1 + ρ) / (1 - ρ)`, with `ρ` their correlation at lag one beyond what chance
    gives, and so one for white noise.
    """
    e = e * weights(e.ravel()).reshape(e.shape)
    power = np.sum(e**2) + np.finfo(float).tiny
    rho = max(float(np.sum(e[1:] * e[:-1]) / power) - 2 / np.sqrt(e.size), 0.0)
    return min((1 + rho) / (1 - rho), _LONGEST_CORRELATION)
