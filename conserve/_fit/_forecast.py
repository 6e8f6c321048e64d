"""Predicting from a history."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from .._data._samples import Samples
from .._devices import on_device
from .._terms import Numbers
from . import _arguments, _history, _tuning
from ._arguments import Driven, Model

Rows = Int[np.ndarray, " runs"]


def forecast_samples(
    model: Model, samples: Samples, ts: object, inputs: object, options: dict[str, Any]
) -> Float[Array, "runs times state"]:
    """`Model.forecast`. Angles are predicted on the branch that was fitted."""
    centre = np.mean(np.asarray(model._range, float), axis=0)[: len(model.names)]
    turns = np.zeros((len(samples.starts) - 1, len(centre)))

    def states(rows: Rows) -> np.ndarray:
        parts = _tuning.on_host(model._dynamics), _tuning.on_host(model._units)
        ys, turns[:] = _history.starts(*parts, samples, model._velocities, rows, centre, model.n_hidden)
        return ys

    predict = lambda ts, y, inputs, _: model.predict(ts, y, inputs=inputs, **options)
    ys = forecast_from(model, samples, ts, inputs, states, predict)
    return on_device(ys + turns[:, None])


def forecast_from(
    model: Driven,
    samples: Samples,
    ts: object,
    inputs: object,
    states: Callable[[Rows], Float[np.ndarray, "runs state"]],
    predict: Callable[[np.ndarray, np.ndarray, np.ndarray | None, bool], Numbers],
) -> Float[np.ndarray, "runs times _"]:
    """Predictions from each run's last sample that is not after `ts[0]`.

    Args:
        model: Names the inputs.
        samples: The history.
        ts: As the user gave them.
        inputs: Likewise.
        states: Estimates the state at one row of each run.
        predict: Takes times, a state, inputs, and whether its result is the forecast
            itself, and not the way from that sample to `ts[0]`.
    """
    history = np.split(samples.ts, samples.starts[1:-1])
    times = np.asarray(_arguments.as_times(ts))
    if times.shape[:-1] != (len(history),):
        _arguments.check_times(times)
    times = np.broadcast_to(times, (len(history), times.shape[-1]))
    rows = samples.starts[:-1].copy()
    for i, (t, own) in enumerate(zip(times, history, strict=True)):
        _arguments.check_times(t)
        rows[i] += max(np.searchsorted(own, t[0], "right") - 1, 0)
    if (
        inputs is None
        and samples.us.size
        and np.all(samples.us == samples.us[rows][samples.run])
    ):
        inputs = np.repeat(samples.us[rows, None], times.shape[1], axis=1)
    us = _arguments.check_inputs(model, inputs, times.shape[1])
    if us.shape[:-2] not in ((), (len(history),)):
        raise ValueError(
            f"`inputs` has {len(us)} runs, but the history has {len(history)}."
        )
    us = np.broadcast_to(us, (*times.shape, us.shape[-1]))
    runs, given = [], lambda u: u if model.input_names else None
    for t, u, row, y in zip(times, us, rows, states(rows), strict=True):
        if samples.ts[row] != t[0]:
            way, bridge = (
                np.array([samples.ts[row], t[0]]),
                np.stack([samples.us[row], u[0]]),
            )
            y = np.asarray(predict(way, y, given(bridge), False))[-1]
        runs.append(
            np.asarray(predict(t, y, given(u), True)) if np.isfinite(y).all() else None
        )
    shapes = [run.shape for run in runs if run is not None] or [
        (times.shape[1], samples.ys.shape[1])
    ]
    return np.stack(
        [np.full(shapes[0], np.inf) if run is None else run for run in runs]
    )
