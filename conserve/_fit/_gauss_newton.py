"""Gauss–Newton steps on a shot, in the windows' starts and the path's coefficients.

The field is linear in its few coefficients, so the solution's sensitivities are cheap,
and a handful of steps reach the optimum that gradient descent only nears.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._sums import inner
from ._dynamics import Path
from ._features import features, jacobians
from ._shooting import Shot, Windows, cost, robust, scales, shoot
from ._stepwise import solve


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
    root = np.sqrt(robust(shot, scale)[1])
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
                moved = jacobians(path, z) @ sensitivity
                moved[:, output, size + np.arange(len(free))] += features(path, z)[
                    :, feature
                ]
                rows = np.concatenate([sensitivity, moved], axis=1)
            rows = rows * root[j][..., None]
            rows[~(np.abs(rows.sum(axis=(1, 2))) < 1e30)] = 0
            flat = rows.reshape(-1, total)
            matrix += inner(flat, flat, windows.mesh)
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
    flat, h = middles.reshape(-1, size), (dt / steps)[:, None, None]
    slopes = jacobians(path, flat).reshape(steps, count, size, size)
    if slopes.strides[1] == 0:  # A linear field's flow depends on the step alone.
        lengths, index = np.unique(h, return_inverse=True)
        flows = _flows(slopes[:, :1] * (lengths[:, None, None] / 2))
        flow, carried = (x[index.ravel()] for x in flows)
    else:
        flow, carried = _flows(slopes * (h / 2))
    phi = features(path, flat).reshape(steps, count, -1).swapaxes(0, 1) * h
    return flow, (carried @ phi).reshape(count, size, -1)


def _flows(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flow from the start, and from each substep's middle, to the interval's end.

    `a` is each substep's Jacobian, times half its length.
    """
    steps, count, size, _ = a.shape
    identity = np.eye(size)
    halves = identity + a + a @ a @ (identity / 2 + a / 6)
    flow, carried = np.broadcast_to(identity, (count, size, size)), []
    for half in halves[::-1]:
        carried.append(flow := flow @ half)
        flow = flow @ half
    return flow, np.stack(carried[::-1], axis=-1).reshape(count, size * size, steps)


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
