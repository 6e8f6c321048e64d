"""Following runs of many states, at a cost that is linear in them."""

import numpy as np
from jaxtyping import Float
from scipy.integrate import DOP853

from ._field import AbstractField

States = Float[np.ndarray, "runs state"]

# The least gains that are tried. One trusts each sample, and zero the field.
_GAINS = np.array([1, 1 / 3, 1 / 10, 0])
_MAX_STEPS = 2000
# The solver's tolerance relative to the noise, and its bounds.
_TOLERANCE, _TIGHTEST, _LOOSEST = 1e-3, 1e-11, 1e-5
# The number of samples that are assimilated. Older ones add little.
MEMORY = 30


@np.errstate(all="ignore")
def advance(
    field: AbstractField, states: States, dt: Float[np.ndarray, " runs"], noise: float
) -> States:
    """The states after the times `dt`; all infinite if the solve fails."""
    if np.isfinite(states).all():
        rates = lambda _, z: np.ravel(dt[:, None] * field(z.reshape(states.shape)))
        tolerance = float(np.clip(_TOLERANCE * noise, _TIGHTEST, _LOOSEST))
        solver = DOP853(rates, 0.0, states.ravel(), 1.0, rtol=tolerance, atol=tolerance)
        for _ in range(_MAX_STEPS):
            if solver.status != "running" or not np.isfinite(solver.h_abs):
                break
            solver.step()
        if solver.status == "finished":
            return solver.y.reshape(states.shape)
    return np.full(states.shape, np.inf)


def nudged(
    field: AbstractField,
    ts: Float[np.ndarray, "runs times"],
    ys: Float[np.ndarray, "runs times state"],
    noise: float,
) -> States:
    """Each run's last state. Its first sample must be whole.

    The solution moves towards sample `k` by `1 / k` of the difference, which is
    Kalman's gain if the flow keeps distances. The gain's floor, which forgets the
    field's errors, is the one that predicts each next sample best.
    """
    z, costs = np.tile(ys[:, 0], (len(_GAINS), 1, 1)), np.zeros((len(_GAINS), len(ys)))
    for k, dt in enumerate(np.diff(ts).T, start=1):
        flat = advance(field, z.reshape(-1, z.shape[-1]), np.tile(dt, len(z)), noise)
        if not np.isfinite(flat).all():
            flat = np.where(np.isnan(ys[:, k]), z, ys[:, k])
        z = flat.reshape(z.shape)
        innovations = np.nan_to_num(ys[:, k] - z)
        costs += np.sum(innovations**2, axis=-1)
        z = z + np.maximum(_GAINS, 1 / (k + 1))[:, None, None] * innovations
    return z[costs.argmin(axis=0), np.arange(len(ys))]
