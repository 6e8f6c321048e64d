"""Multiple shooting: the path, solved by Runge–Kutta steps across windows of the runs.

Each window has a free initial state, so noise on the states biases nothing.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from .._data._noise import robust_scale
from .._data._trajectories import Samples
from ._dynamics import Path
from ._features import velocities

# The angle that one Runge–Kutta step should turn through, and the most that it may.
_STEP, _LONGEST_STEP, _MAX_SUBSTEPS = 0.25, 0.8, 12


class Windows(NamedTuple):
    """Stretches of runs, padded to one length. Axes are time, window and channel.

    Attributes:
        rows: The sample behind each entry.
        dt: The time to the next entry; zero in the padding.
        observed: The states, and then any derivatives; NaN where there is none.
        substeps: The Runge–Kutta steps in each interval.
        mesh: The devices that share the sums over windows.
    """

    rows: np.ndarray
    dt: np.ndarray
    observed: np.ndarray
    substeps: np.ndarray
    mesh: Mesh | None


def cut(
    samples: Samples, length: int, rates: np.ndarray, limit: int, mesh: Mesh | None
) -> Windows:
    """Windows of up to `length` samples, and about `limit` samples in all.

    `rates` is how fast the field turns at each sample.
    """
    usable = np.flatnonzero(~np.isnan(samples.ys).all(axis=1))
    runs = np.split(usable, np.flatnonzero(np.diff(samples.run[usable])) + 1)
    pieces = [
        p for r in runs for p in np.array_split(r, -(-len(r) // length)) if len(p) > 1
    ]
    count = max(1, min(len(pieces), len(pieces) * limit // len(usable)))
    pieces = [pieces[i] for i in np.linspace(0, len(pieces) - 1, count).astype(int)]
    index = np.arange(max(map(len, pieces)))
    rows = np.stack([p[np.minimum(index, len(p) - 1)] for p in pieces], axis=1)
    dt = np.diff(samples.ts[rows], axis=0)
    turn = dt * np.maximum(rates[rows[1:]], rates[rows[:-1]])
    wanted = np.maximum(
        np.quantile(turn, 0.8, axis=1), np.quantile(turn, 0.97, axis=1) / 2
    )
    substeps = np.clip(np.ceil(wanted / _STEP), 1, _MAX_SUBSTEPS).astype(int)
    worst = np.max(turn / substeps[:, None], axis=0)
    keep = worst <= max(_LONGEST_STEP, np.quantile(worst, 0.7))
    channels = (
        samples.ys if samples.dys is None else np.hstack([samples.ys, samples.dys])
    )
    observed = channels[rows]
    observed[1:][dt == 0] = np.nan
    return Windows(rows[:, keep], dt[:, keep], observed[:, keep], substeps, mesh)


class Shot(NamedTuple):
    """A path's solutions on the windows.

    Attributes:
        states: At each entry.
        middles: For each interval, the states halfway through its substeps.
        residuals: Against `observed`; infinite where a solution blew up.
    """

    path: Path
    states: np.ndarray
    middles: list[np.ndarray]
    residuals: np.ndarray


def shoot(path: Path, windows: Windows, starts: np.ndarray) -> Shot:
    z, states, middles, f = starts, [starts], [], functools.partial(velocities, path)
    alive = np.ones(len(z), bool)
    with np.errstate(all="ignore"):
        for dt, count in zip(windows.dt, windows.substeps, strict=True):
            h, halfway = dt[:, None] / count, []
            for _ in range(count):
                k1 = f(z)
                k2 = f(z + h / 2 * k1)
                k3 = f(z + h / 2 * k2)
                halfway.append(z + h / 4 * (k1 + k2))
                z = z + h / 6 * (k1 + 2 * (k2 + k3) + f(z + h * k3))
            alive &= np.abs(z).max(axis=1) < 1e4
            z = np.where(alive[:, None], z, starts)
            states.append(z)
            middles.append(np.stack(halfway))
        predicted = states = np.stack(states)
        if windows.observed.shape[-1] > z.shape[1]:
            slopes = f(states.reshape(-1, z.shape[1])).reshape(states.shape)
            predicted = np.concatenate([states, slopes], axis=-1)
    predicted = np.where(alive[:, None] & np.isfinite(predicted), predicted, np.inf)
    return Shot(path, states, middles, predicted - windows.observed)


def scales(shot: Shot) -> np.ndarray:
    """The size of each channel's residuals, down to the solver's own error."""
    columns = shot.residuals.reshape(-1, shot.residuals.shape[-1]).T
    finite = (c[np.isfinite(c)] for c in columns)
    return np.array([max(robust_scale(c), 1e-5) if len(c) else 1.0 for c in finite])


def robust(shot: Shot, scale: np.ndarray) -> tuple[float, np.ndarray]:
    """The cost, which is near χ² for ordinary residuals, and its weights.

    A gross residual counts for little, and so does a window that has lost its phase.
    """
    seen = ~np.isnan(shot.residuals)
    squares = np.minimum(np.abs(np.where(seen, shot.residuals, 0)) / scale, 1e4) ** 2
    count = seen.sum(axis=(0, 2))
    mean = np.sum(25 * np.log1p(squares / 25), axis=(0, 2)) / count
    excess = np.maximum(mean / 2, 1)
    cost = count @ np.where(excess > 1, 4 - 2 / excess, mean)
    alive = ~np.isinf(shot.residuals).any(axis=(0, 2))
    weights = seen * (alive / excess**2)[:, None] / (1 + squares / 25) / scale**2
    return float(cost), weights


def cost(shot: Shot, scale: np.ndarray) -> float:
    return robust(shot, scale)[0]
