"""Forecasts that know nothing of differential equations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

import conserve

from ..recording import History, Protocol, evenly

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
# An order is tried if each coefficient of an equation has this many samples.
SAMPLES_PER_COEFFICIENT = 2


class Autoregression(NamedTuple):
    """`y[t] = (y[t - p], ..., y[t - 1], 1) @ weights`, for evenly spaced samples."""

    weights: Float[np.ndarray, "lagged state"]

    def __call__(
        self, history: History, ts: Float[np.ndarray, " times"]
    ) -> Float[np.ndarray, "times state"]:
        order = (len(self.weights) - 1) // history.ys.shape[1]
        ys = list(history.ys[-order:])
        with np.errstate(all="ignore"):
            for _ in ts:
                ys.append(np.append(ys[-order:], 1) @ self.weights)
        return np.array(ys[order:])


def persistence(
    data: conserve.Trajectories, protocol: Protocol, seed: int
) -> Autoregression:
    """The last sample, for ever."""
    return Autoregression(np.eye(data.state_size + 1, data.state_size))


@evenly
def autoregression(
    data: conserve.Trajectories, protocol: Protocol, seed: int
) -> Autoregression:
    """Least squares, of the order that best forecasts the end of the training data."""
    if protocol.window is None:
        return _fit(data.ys, 1)
    early, windows = protocol.validation(data)
    samples = min(map(len, early.ys))
    enough = lambda p: (
        SAMPLES_PER_COEFFICIENT * (p * data.state_size + 1) <= samples - p
    )
    error = lambda p: np.mean(protocol.errors(_fit(early.ys, p), windows, data))
    return _fit(data.ys, min([1, *filter(enough, ORDERS[1:])], key=error))


def _fit(runs: Sequence[np.ndarray], order: int) -> Autoregression:
    lagged = [
        np.append(y[i - order : i], 1) for y in runs for i in range(order, len(y))
    ]
    following = np.concatenate([y[order:] for y in runs])
    return Autoregression(np.linalg.lstsq(np.array(lagged), following)[0])
