"""The library's default calls, as methods of the suites.

They are apart from the suites so that a change to `fit` leaves the baselines' stored
trials valid.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import conserve

from ..recording import Forecaster, History, Protocol


def fit(data: conserve.Trajectories, seed: int) -> conserve.Model:
    """`conserve.fit`, told nothing."""
    return conserve.fit(data, key=jax.random.key(seed), progress=False)


def predictor(data: conserve.Trajectories, seed: int) -> Callable:
    """`fit`, and then `predict` for a batch of starts."""
    return functools.partial(fit(data, seed).predict, throw=False)


def forecaster(
    data: conserve.Trajectories, protocol: Protocol, seed: int
) -> Forecaster:
    """`fit`, and then `forecast`; or `predict`, where one sample is all there is."""
    whole = lambda runs: runs.with_velocities() if protocol.positions else runs
    model = fit(whole(data), seed)

    def forecast(history: History, ts: np.ndarray) -> np.ndarray:
        if len(history.ts) == 1:
            return np.asarray(model.predict(np.append(history.ts, ts), history.ys[0]))[
                1:
            ]
        past = conserve.Trajectories(history.ts, [history.ys], names=data.names)
        return np.asarray(model.forecast(whole(past), ts))[0, :, : data.state_size]

    return forecast


def discover(data: conserve.Trajectories, protocol: Protocol) -> tuple[Any, float]:
    """What `discover` finds, and its CPU seconds."""
    data = data.with_velocities() if protocol.positions else data
    start = time.process_time()
    found = conserve.discover(data, key=jax.random.key(0))
    return found, time.process_time() - start
