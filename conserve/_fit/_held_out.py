"""Holding data out, and comparing models by their rollouts on it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data._noise import fill_gaps
from .._data._trajectories import Samples
from ._model import rollouts

_LENGTH, _MAX_ROLLOUTS = 100, 32
# An error below this share of the spread is that of the solver, and decides nothing.
_ROUNDING = 1e-4


class HeldOut(NamedTuple):
    """Stretches of held-out runs, padded to one length, each with a whole first state.

    `rows` is the sample that each starts at.
    """

    rows: np.ndarray
    ts: np.ndarray
    starts: np.ndarray
    observed: np.ndarray
    description: str


def split(samples: Samples, rng: np.random.Generator) -> tuple[np.ndarray, str]:
    """Which samples to hold out: a sixth of the runs, or of few runs their ends."""
    lengths = np.diff(samples.starts)
    if len(lengths) >= 4:
        count = min(-(-len(lengths) // 6), _MAX_ROLLOUTS)
        # A run that sets a column's range stays, or the model would extrapolate.
        extreme = [f(samples.ys, axis=0) for f in (np.nanargmin, np.nanargmax)]
        stays = np.isin(np.arange(len(lengths)), samples.run[np.array(extreme)])
        held = np.isin(samples.run, np.argsort(stays + rng.random(len(stays)))[:count])
        description = f"{count} held-out run{'s' * (count > 1)}"
    else:
        position = np.arange(len(samples.ts)) - samples.starts[samples.run]
        held = (position >= 5 * lengths[samples.run] // 6) & (
            lengths[samples.run] >= 18
        )
        description = "the held-out last sixth of each run"
    kept = np.bincount(samples.run, ~np.isnan(samples.ys).all(axis=1) & ~held)
    if kept.max() < 2 or np.isnan(samples.ys[~held]).all(axis=0).any():
        held[:] = False
    return held, description


def select(samples: Samples, rows: np.ndarray) -> Samples:
    return samples.take(rows)


def hold_out(samples: Samples, description: str) -> HeldOut | None:
    """Stretches of `samples` to roll out; `None` if there is none."""
    if len(samples.ts) == 0:
        return None
    filled = samples.ys
    if np.isnan(filled).any(axis=1).mean() > 0.8:
        filled = fill_gaps(samples)
    whole, pieces = ~np.isnan(filled.sum(axis=1)), []
    for run in np.split(np.arange(len(whole)), samples.starts[1:-1]):
        for piece in np.array_split(run, len(run) // (_LENGTH + 1) + 1):
            piece = piece[np.cumsum(whole[piece]) > 0]
            if not np.isnan(samples.ys[piece[1:]]).all():
                pieces.append(piece)
    if not pieces:
        return None
    pieces = pieces[:: -(-len(pieces) // _MAX_ROLLOUTS)]
    index = np.arange(max(map(len, pieces)))
    rows = np.stack([p[np.minimum(index, len(p) - 1)] for p in pieces])
    observed = samples.ys[rows]
    observed[:, 0] = observed[:, 1:][np.diff(rows) == 0] = np.nan
    ts = samples.ts[rows]
    return HeldOut(
        rows[:, 0], ts - ts[:, :1], filled[rows[:, 0]], observed, description
    )


class Errors(NamedTuple):
    """Squared errors by rollout, time and column; infinite where one failed."""

    squares: np.ndarray

    def columns(self) -> np.ndarray:
        seen = np.sum(~np.isnan(self.squares), axis=(0, 1))
        return np.sqrt(np.nansum(self.squares, axis=(0, 1)) / np.maximum(seen, 1))

    def against(self, other: "Errors") -> tuple[float, float]:
        """The log of these RMS errors over the other's, and its standard error.

        Taking logs of each rollout's error keeps the fastest one from deciding alone.
        """
        squares = lambda e: np.nanmean(e.squares, axis=(1, 2))
        size = lambda e: np.log(np.clip(squares(e), _ROUNDING**2, 1e4)) / 2
        ratio = size(self) - size(other)
        return float(ratio.mean()), float(ratio.std() / np.sqrt(max(len(ratio) - 1, 1)))


def errors(field: Callable, held: HeldOut) -> Errors:
    options = {"rtol": np.asarray(1e-6), "max_steps": 20_000}
    predicted = np.asarray(rollouts(field, held.ts, held.starts, False, options), float)
    return Errors((predicted - held.observed) ** 2)
