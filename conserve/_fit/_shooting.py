"""Gauss–Newton multiple shooting: the path, fitted through a Runge–Kutta solve.

Each window of a run has a free initial state, so noise on the states biases nothing.
The field is linear in its few coefficients, so the solution's sensitivities are cheap,
and a handful of steps reach the optimum that gradient descent only nears.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._data import Samples
from .._noise import robust_scale
from ._dynamics import Path
from ._stepwise import solve

# The angle that one Runge–Kutta step should turn through, and the most that it may.
_STEP, _LONGEST_STEP, _MAX_SUBSTEPS = 0.25, 0.8, 12


class Windows(NamedTuple):
    """Stretches of runs, padded to one length. Axes are time, window and channel.

    Attributes:
        rows: The sample behind each entry.
        dt: The time to the next entry; zero in the padding.
        observed: The states, and then any derivatives; NaN where there is none.
        substeps: The Runge–Kutta steps in each interval.
    """

    rows: np.ndarray
    dt: np.ndarray
    observed: np.ndarray
    substeps: np.ndarray


def cut(samples: Samples, length: int, rates: np.ndarray, limit: int) -> Windows:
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
    return Windows(rows[:, keep], dt[:, keep], observed[:, keep], substeps)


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
    z, states, middles, f = starts, [starts], [], path.velocities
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
            velocities = f(states.reshape(-1, z.shape[1])).reshape(states.shape)
            predicted = np.concatenate([states, velocities], axis=-1)
    predicted = np.where(alive[:, None] & np.isfinite(predicted), predicted, np.inf)
    return Shot(path, states, middles, predicted - windows.observed)


def scales(shot: Shot) -> np.ndarray:
    """The size of each channel's residuals, down to the solver's own error."""
    columns = shot.residuals.reshape(-1, shot.residuals.shape[-1]).T
    finite = (c[np.isfinite(c)] for c in columns)
    return np.array([max(robust_scale(c), 1e-5) if len(c) else 1.0 for c in finite])


def _robust(shot: Shot, scale: np.ndarray) -> tuple[float, np.ndarray]:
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


class Normal(NamedTuple):
    """Gauss–Newton's equations for the coefficients, with the starts eliminated.

    A change `c` of the coefficients is best met by moving the starts by
    `drift - coupling @ c`.
    """

    matrix: np.ndarray
    right: np.ndarray
    coupling: np.ndarray
    drift: np.ndarray


def linearise(
    shot: Shot, windows: Windows, scale: np.ndarray, free: np.ndarray
) -> Normal:
    """The equations for the coefficients at the flat indices `free`."""
    path, (_, count, size) = shot.path, shot.states.shape
    root = np.sqrt(_robust(shot, scale)[1])
    residuals = np.nan_to_num(shot.residuals, posinf=0) * root
    output, feature = np.unravel_index(free, path.coefficients.shape)
    total = size + len(free)
    # The derivatives of each window's state, in its start and in the coefficients.
    sensitivity = np.tile(np.eye(size, total), (count, 1, 1))
    matrix, right = np.zeros((total, total)), np.zeros(total)
    local, local_right = np.zeros((count, size, total)), np.zeros((count, size, 1))
    with np.errstate(all="ignore"):
        for j, z in enumerate(shot.states):
            if j:
                flow, forcing = _flow(path, shot.middles[j - 1], windows.dt[j - 1])
                sensitivity = flow @ sensitivity
                sensitivity[..., size:] += forcing.take(free, axis=-1)
            rows = sensitivity
            if root.shape[-1] > size:
                moved = path.jacobians(z) @ sensitivity
                moved[:, output, size + np.arange(len(free))] += path.features(z)[
                    :, feature
                ]
                rows = np.concatenate([sensitivity, moved], axis=1)
            rows = rows * root[j][..., None]
            rows[~(np.abs(rows.sum(axis=(1, 2))) < 1e30)] = 0
            flat = rows.reshape(-1, total)
            matrix += flat.T @ flat
            right -= flat.T @ residuals[j].ravel()
            starts = rows[..., :size].swapaxes(1, 2)
            local += starts @ rows
            local_right -= starts @ residuals[j][..., None]
    # A weak prior holds the starts of windows that say little about them.
    own, mixed = local[..., :size] + np.eye(size), local[..., size:]
    solved = solve(own, np.concatenate([mixed, local_right], axis=-1))
    coupling, drift = solved[..., :-1], solved[..., -1]
    mixed = mixed.reshape(count * size, -1)
    return Normal(
        matrix[size:, size:] - mixed.T @ coupling.reshape(mixed.shape),
        right[size:] - mixed.T @ drift.ravel(),
        coupling,
        drift,
    )


def _flow(
    path: Path, middles: np.ndarray, dt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One interval's derivatives in its first state and in all the coefficients."""
    steps, count, size = middles.shape
    flat, h, identity = (
        middles.reshape(-1, size),
        (dt / steps)[:, None, None],
        np.eye(size),
    )
    a = path.jacobians(flat).reshape(steps, count, size, size) * (h / 2)
    square = a @ a
    halves = identity + a + square @ (identity / 2 + a / 6)
    flow, carried = np.broadcast_to(identity, (count, size, size)), []
    for half in halves[::-1]:
        carried.append(flow := flow @ half)
        flow = flow @ half
    carried = np.stack(carried[::-1], axis=-1).reshape(count, size * size, steps)
    features = path.features(flat).reshape(steps, count, -1).swapaxes(0, 1) * h
    return flow, (carried @ features).reshape(count, size, -1)


def advance(
    shot: Shot, windows: Windows, normal: Normal, free: np.ndarray, change: np.ndarray
) -> Shot:
    """The solutions after changing the `free` coefficients, and the starts to match."""
    coefficients = shot.path.coefficients.copy()
    coefficients.flat[free] += change
    step = normal.drift - normal.coupling @ change
    # Further than this from where it was, a start is beyond the linearisation.
    step /= np.maximum(
        1,
        2
        * np.abs(step).max(axis=1, keepdims=True)
        / (1 + np.abs(shot.states[0]).max(axis=1, keepdims=True)),
    )
    path = dataclasses.replace(shot.path, coefficients=coefficients)
    return shoot(path, windows, shot.states[0] + step)


def cost(shot: Shot, scale: np.ndarray) -> float:
    return _robust(shot, scale)[0]


def refine(shot: Shot, windows: Windows, iterations: int, hold: bool = False) -> Shot:
    """Fit the starts and, unless told to `hold` them, the non-zero coefficients."""
    free = np.flatnonzero(shot.path.coefficients * (not hold))
    for _ in range(iterations):
        scale = scales(shot)
        before, normal = cost(shot, scale), linearise(shot, windows, scale, free)
        for damping, share in ((1e-10, 1.0), (1e-4, 0.5), (1e-1, 0.15)):
            change = share * solve(normal.matrix, normal.right[:, None], damping)[:, 0]
            shorter = normal._replace(drift=share * normal.drift)
            trial = advance(shot, windows, shorter, free, change)
            if (gain := before - cost(trial, scale)) > 0:
                shot = trial
                break
        if gain < 1e-3 * before:  # pyright: ignore[reportPossiblyUnbound]
            break
    return shot
