"""How forecasts of a measured recording are made and scored.

A method is a function `(data, protocol, seed) -> forecaster`. A forecaster maps the
start of a run, and the times that follow it, to the measured columns at those times.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline

import conserve

TRAINING = 0.7
# The share of the training data that a baseline fits while it chooses its settings.
TUNING = 0.75


class History(NamedTuple):
    """The start of one run, which may be a single sample."""

    ts: Float[np.ndarray, " times"]
    ys: Float[np.ndarray, "times state"]


Forecaster = Callable[[History, np.ndarray], np.ndarray]


class Window(NamedTuple):
    """Samples to forecast, and all that came before them in their run."""

    history: History
    ts: Float[np.ndarray, " times"]
    ys: Float[np.ndarray, "times state"]


class Protocol(NamedTuple):
    """What is held out of a file, and what every method is told of its columns.

    Attributes:
        window: The length in time of the consecutive forecasts that follow the first
            70 % of each run. `None` holds out every sixth run, to be predicted whole.
        positions: Whether the columns are positions without their velocities.
        angles: How many of the first columns are angles. Only baselines are told.
    """

    window: float | None
    positions: bool = False
    angles: int = 0

    def split(
        self, data: conserve.Trajectories, share: float = TRAINING
    ) -> tuple[conserve.Trajectories, list[Window]]:
        """The data to fit, and the windows to forecast."""
        if self.window is None:
            held = np.arange(len(data)) % 6 == 0
            runs = [data[i] for i in np.flatnonzero(held)]
            return data[~held], [_window(run, 1, len(run.ts[0])) for run in runs]
        cuts, windows = [int(share * len(ts)) for ts in data.ts], []
        for i, (ts, cut) in enumerate(zip(data.ts, cuts, strict=True)):
            # By the clock, since frames may have been dropped.
            first = ts[cut - 1] + np.median(np.diff(ts)) / 2
            count = max(1, int((ts[-1] - ts[cut - 1]) / self.window + 1e-9))
            edges = np.searchsorted(ts, first + self.window * np.arange(count + 1))
            windows += [_window(data[i], *pair) for pair in itertools.pairwise(edges)]
        return _before(data, cuts), windows

    def validation(
        self, training: conserve.Trajectories
    ) -> tuple[conserve.Trajectories, list[Window]]:
        """The same within the training data, on which a baseline is tuned."""
        return self.split(training, TUNING)

    def errors(
        self,
        forecast: Forecaster,
        windows: Sequence[Window],
        data: conserve.Trajectories,
    ) -> list[float]:
        """Each window's RMS error in deviations of `data`; infinite if it failed."""
        spread, errors = np.concatenate(data.ys).std(0), []
        for history, ts, ys in windows:
            try:
                errors.append(rms((forecast(history, ts) - ys) / spread))
            except (RuntimeError, FloatingPointError):
                errors.append(np.inf)
        return errors


Method = Callable[[conserve.Trajectories, Protocol, int], Forecaster]


def evenly(method: Method) -> Method:
    """Let a method that needs even samples bridge dropped frames, by cubic splines."""

    def bridged(
        data: conserve.Trajectories, protocol: Protocol, seed: int
    ) -> Forecaster:
        step = np.median(np.diff(data.ts[0]))

        def even(ts: np.ndarray, ys: np.ndarray) -> History:
            grid = ts[-1] - step * np.arange(round((ts[-1] - ts[0]) / step), -1, -1)
            return History(grid, CubicSpline(ts, ys)(grid) if len(ts) > 1 else ys)

        ts, ys = zip(*map(even, data.ts, data.ys), strict=True)
        inner = method(conserve.Trajectories(ts, ys, names=data.names), protocol, seed)

        def forecast(history: History, ts: np.ndarray) -> np.ndarray:
            steps = np.rint((ts - history.ts[-1]) / step).astype(int)
            grid = history.ts[-1] + step * np.arange(1, steps[-1] + 1)
            return inner(even(*history), grid)[steps - 1]

        return forecast

    return bridged


def rms(errors: np.ndarray | Sequence[float]) -> float:
    """The root mean square, which is infinite if any value is not finite."""
    with np.errstate(all="ignore"):
        value = np.sqrt(np.mean(np.square(errors)))
    return float(value) if np.isfinite(value) else np.inf


def _before(data: conserve.Trajectories, cuts: Sequence[int]) -> conserve.Trajectories:
    ts, ys = (
        [run[:cut] for run, cut in zip(runs, cuts, strict=True)]
        for runs in (data.ts, data.ys)
    )
    return conserve.Trajectories(ts, ys, names=data.names)


def _window(run: conserve.Trajectories, start: int, stop: int) -> Window:
    ts, ys = run.ts[0], run.ys[0]
    return Window(History(ts[:start], ys[:start]), ts[start:stop], ys[start:stop])
