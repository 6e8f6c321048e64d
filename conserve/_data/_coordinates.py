"""The coordinates in which laws and fields are sought.

Three spaces occur: the user's `y`; the standardised `x = (y - origin) / scale`; and
`z = encoder @ x`, which leaves out constant columns, or directions that hold only
noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._gaps import fill_gaps
from ._noise import Columns
from ._observations import RESOLUTION, Observations

# Up to this many columns, a flat direction is a constraint worth reporting. Beyond it,
# many flat directions are modes that no run happened to excite.
SMALL_STATE = 8
# A larger state is reduced if no more than this share of its directions hold signal.
_REDUCIBLE = 2 / 3
# Allows for the error of the noise's estimate, in the Marchenko–Pastur edge.
_EDGE_MARGIN = 1.02
# Formulas are short about the user's zero, but the powers of a column that lies further
# from zero than so many times its range are all alike.
_FAR_FROM_ZERO = 3
# The quantile of the speeds that sets the unit of time.
_TYPICAL_SPEED = 0.75
# A difference shows motion if it exceeds so many times the noise.
_CLEAR = 4.0
_MOST_DIFFERENCES = 200_000


class Coordinates(NamedTuple):
    """The maps between the spaces.

    Attributes:
        time: The time in which the state typically moves by its own spread.
        decoder: Gives `x` from `z`.
        reduced: Whether `z` holds principal components, rather than columns.
        input_origin: With `input_scale`, standardises the inputs.
    """

    origin: Columns
    scale: Columns
    time: float
    encoder: Float[np.ndarray, "latent state"]
    decoder: Float[np.ndarray, "state latent"]
    reduced: bool
    input_origin: Float[np.ndarray, " inputs"]
    input_scale: Float[np.ndarray, " inputs"]

    def encode(
        self, ys: Float[np.ndarray, "samples state"]
    ) -> Float[np.ndarray, "samples latent"]:
        """`z` from `y`. A gap spreads only to the coordinates that need its column."""
        x = (ys - self.origin) / self.scale
        z = np.nan_to_num(x) @ self.encoder.T
        return np.where(np.isnan(x) @ (self.encoder != 0).T, np.nan, z)

    def decode(
        self, zs: Float[np.ndarray, "samples latent"]
    ) -> Float[np.ndarray, "samples state"]:
        """`y` from `z`."""
        return self.origin + self.scale * (zs @ self.decoder.T)


def choose_coordinates(
    observations: Observations, latent_size: int | None = None
) -> Coordinates:
    """Principal components down to the noise, or else the moving columns themselves.

    With `latent_size`, that many components; the columns, if there are no more.
    """
    samples, moving = observations.samples, observations.moving
    mean, spread = observations.mean, observations.spread
    pick = np.eye(len(mean))[moving]
    us = samples.us
    input_scale = np.where(np.ptp(us, axis=0) > 0, us.std(axis=0), 1.0)
    inputs = _origin(us, us.mean(axis=0), input_scale), input_scale

    def whitened(unit: Columns) -> np.ndarray:
        rows = ((fill_gaps(samples) - mean) / unit)[:, moving]
        return rows[~np.isnan(rows).any(axis=1)]

    noise = observations.typical_noise
    if not observations.noise.stated:
        noise = np.maximum(noise, RESOLUTION * spread)
    reducible = False
    if len(pick) > SMALL_STATE and len(rows := whitened(noise)) > len(pick):
        rank = principal_components(rows)[2]
        reducible = rank <= _REDUCIBLE * len(pick)
        if latent_size is None and reducible:
            latent_size = rank
    if latent_size is None or latent_size >= len(pick):
        origin = np.where(moving, _origin(observations.guess, mean, spread), mean)
        origin[[velocity for _, velocity in observations.velocities]] = 0
        time = _time_scale(observations, spread)
        return Coordinates(origin, spread, time, pick, pick.T, False, *inputs)

    unit = noise if reducible else spread
    if len(rows := whitened(unit)) <= latent_size:
        raise ValueError(
            f"{len(rows)} whole samples are too few for {latent_size} coordinates. "
            "Lower `latent_size`, or leave out the columns with the most gaps."
        )
    basis, size, _ = principal_components(rows)
    # The noise is the same in every direction of x, so that a projection changes a
    # state least by the data's own measure.
    typical = np.sqrt(np.mean(rows**2))
    scale = np.where(moving, unit * typical, spread)
    basis = basis[:latent_size] @ pick
    size = np.maximum(size[:latent_size] / typical, RESOLUTION**2)
    time = _time_scale(observations, scale)
    return Coordinates(
        mean, scale, time, basis / size[:, None], basis.T * size, True, *inputs
    )


def principal_components(
    whitened: Float[np.ndarray, "samples state"],
) -> tuple[Float[np.ndarray, "state state"], Float[np.ndarray, " state"], int]:
    """Components of centred data whose noise has unit variance, strongest first.

    Returns:
        The components as rows, the standard deviation along each, and how many exceed
        what noise alone gives, `1 + √(state / samples)` (Marchenko and Pastur, 1967).
    """
    samples, size = whitened.shape
    variances, vectors = np.linalg.eigh(whitened.T @ whitened / samples)
    spread = np.sqrt(np.maximum(variances[::-1], 0))
    rank = int(np.sum(spread > _EDGE_MARGIN * (1 + np.sqrt(size / samples))))
    return vectors.T[::-1], spread, max(rank, 1)


def _origin(values: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Zero, or a round number near the mean of a column that lies far from zero."""
    step = 10 ** np.floor(np.log10(scale))
    near = np.abs(mean) < _FAR_FROM_ZERO * np.ptp(values, axis=0)
    return np.where(near, 0.0, np.round(mean / step) * step)


def _time_scale(observations: Observations, scale: Columns) -> float:
    """From differences over the shortest span in which they show motion."""
    (ts, *_), run, moving = (
        observations.samples,
        observations.samples.run,
        observations.moving,
    )
    x, lag, time = (observations.guess / scale)[:, moving], 1, 1.0
    noise = (observations.typical_noise / scale)[moving]
    while len(rows := np.flatnonzero(run[lag:] == run[:-lag])):
        rows = rows[:: 1 + len(rows) * x.shape[1] // _MOST_DIFFERENCES]
        steps, dt = np.abs(x[rows + lag] - x[rows]), ts[rows + lag] - ts[rows]
        speeds = (steps / dt[:, None])[steps > 0]
        time = 1 / np.quantile(speeds, _TYPICAL_SPEED) if len(speeds) else np.median(dt)
        clear = np.minimum(_CLEAR * noise, x[rows].std(axis=0))
        if not steps.size or np.mean(steps >= clear) >= 1 - _TYPICAL_SPEED:
            break
        lag *= 2
    return float(time)
