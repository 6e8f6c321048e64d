"""Angles that an instrument wrapped into one turn."""

import numpy as np

from ._gaps import States
from ._noise import Columns, Series
from ._samples import Samples

_PERIODS = 2 * np.pi, 360.0
# Noise may carry a wrapped column beyond one turn by this share of it.
_OVERHANG = 0.05
# The motion is smooth if a step differs from the last by less than this share of a
# turn.
_SMOOTH = 0.05
# Once unwrapped, a jump is at most so many times as rough as most other steps.
_ROUGHER, _MOST = 5, 0.9


def unwrapped(samples: Samples) -> tuple[States, Columns]:
    """The states without jumps of one turn, and each column's turn, or else zero."""
    ys, periods = samples.ys.copy(), np.zeros(samples.ys.shape[1])
    extent = np.fmax.reduce(ys) - np.fmin.reduce(ys)
    for period in _PERIODS:
        for j in np.flatnonzero(
            (extent > period / 2) & (extent < (1 + _OVERHANG) * period)
        ):
            seen = ~np.isnan(ys[:, j])
            y = _unwrap(samples.ts[seen], ys[seen, j], samples.run[seen], period)
            if y is not None:
                ys[seen, j], periods[j] = y, period
    return ys, periods


def _unwrap(t: Series, y: Series, run: np.ndarray, period: float) -> Series | None:
    """`y` unwrapped, if that makes its jumps as smooth as its other steps."""
    same = np.diff(run) == 0
    turns = np.round(np.diff(y) / period) * same
    steps, dt = np.diff(y) - period * turns, np.where(same, np.diff(t), 1)
    roughness = np.abs(np.diff(steps / dt)) * np.minimum(dt[1:], dt[:-1])
    inside, jump = same[1:] & same[:-1], (turns[1:] != 0) | (turns[:-1] != 0)
    if not (inside & jump).any() or not (inside & ~jump).any():
        return None
    usual = np.quantile(roughness[inside & ~jump], _MOST)
    limit = min(_ROUGHER * usual + 1e-9 * period, _SMOOTH * period)
    if np.median(roughness[inside & jump]) > limit or usual > _ROUGHER * limit:
        return None
    # Every run goes on the branch nearest to the mean direction.
    centre = np.angle(np.exp(2j * np.pi * y / period).mean()) * period / (2 * np.pi)
    centre += period * np.round((y.mean() - centre) / period)
    y = y - period * np.append(0, np.cumsum(turns))
    means = np.bincount(run, y) / np.maximum(np.bincount(run), 1)
    return y - period * np.round((means - centre) / period)[run]
