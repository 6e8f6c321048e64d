"""A first fit of the path, to derivatives or to differences of states."""

import numpy as np
from jax.sharding import Mesh

from .._data._noise import robust_scale
from .._data._trajectories import Samples
from .._sums import inner
from ._dynamics import Path
from ._features import features, jacobians
from ._stepwise import solve, stepwise

_MAX_ROWS = 20_000


def regress(
    path: Path,
    samples: Samples,
    noise: np.ndarray,
    charge: np.ndarray,
    mesh: Mesh | None,
) -> Path:
    """Sparse, robust least squares, weighted for the noise in the states too."""
    rows = np.flatnonzero(~np.isnan(samples.ys).any(axis=1))
    pairs = np.stack([rows[:-1], rows[1:]])
    pairs = pairs[:, samples.run[pairs[0]] == samples.run[pairs[1]]]
    observed = samples.dys is not None and np.all(np.isfinite(samples.dys[rows]).any(0))
    if observed:
        pairs = np.stack([rows, rows])
    if pairs.size == 0:
        return path
    before, after = pairs[:, :: 1 + pairs.shape[1] // _MAX_ROWS]
    z = samples.ys[before]
    with np.errstate(all="ignore"):
        phi = (features(path, z) + features(path, samples.ys[after])) / 2
    if samples.dys is not None and observed:
        target, base = samples.dys[before], np.ones(len(z))
    else:
        dt = samples.ts[after] - samples.ts[before]
        target = (samples.ys[after] - z) / dt[:, None]
        # Noise grows as 1/dt, and the trapezium rule's error as dt².
        base = np.minimum(dt / np.median(dt), (np.median(dt) / dt) ** 2) ** 2
    base = base * np.isfinite(phi).all(axis=1)
    phi = np.where(np.isfinite(phi), phi, 0)
    # No sample beside a pole may decide the first fit alone.
    size = np.mean(phi**2 / (np.quantile(phi**2, 0.9, axis=0) + 1e-300), axis=1)
    weights = np.isfinite(target) * (base / (1 + size))[:, None]
    target = np.nan_to_num(target)

    coefficients = np.zeros_like(path.coefficients)
    for last in (False, False, True):
        for i, weight in enumerate(weights.T):
            normal = inner(phi, weight[:, None] * phi, mesh)
            right = phi.T @ (weight * target[:, i])
            keep = np.ones(len(right), bool)
            if last:
                keep = stepwise(normal, right, charge, ~keep)
            coefficients[i] = 0
            coefficients[i, keep] = solve(
                normal[keep][:, keep], right[keep, None], 1e-9
            )[:, 0]
        path = Path(path.terms, path.potentials, path.embedding, coefficients.copy())
        if not last:
            weights = _weights(
                path, z, phi @ coefficients.T - target, weights > 0, noise
            )
            weights *= base[:, None]
    return path


def _weights(
    path: Path, z: np.ndarray, residual: np.ndarray, seen: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Inverse variances, reduced for outliers."""
    variance = np.zeros_like(residual)
    if path.potentials is not None:
        with np.errstate(all="ignore"):
            variance = np.nan_to_num(jacobians(path, z) ** 2 @ noise**2, nan=np.inf)
    for i, column in enumerate(residual.T):
        variance[:, i] += robust_scale(column[seen[:, i]]) ** 2 + 1e-10
    return seen / (variance + residual**2 / 16)
