"""Predicting from a history."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._data._trajectories import Samples
from . import _arguments, _history, _tuning
from ._arguments import Model


def forecast_samples(
    model: Model, samples: Samples, ts: object, inputs: object, options: dict[str, Any]
) -> Float[Array, "runs times state"]:
    """`Model.forecast`: from each run's last sample that is not after `ts[0]`."""
    history = np.split(samples.ts, samples.starts[1:-1])
    times = np.asarray(ts, float)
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
    dynamics = _tuning.on_host(model._dynamics)
    centre = np.mean(np.asarray(model._range, float), axis=0)[: len(model.names)]
    states, turns = _history.starts(
        dynamics,
        _tuning.on_host(model._units),
        samples,
        model._velocities,
        rows,
        centre,
    )
    runs = []
    for t, u, row, y in zip(times, us, rows, states, strict=True):
        given = lambda u: {"inputs": u if model.input_names else None, **options}
        if samples.ts[row] != t[0]:
            bridge = given(np.stack([samples.us[row], u[0]]))
            y = np.asarray(model.predict([samples.ts[row], t[0]], y, **bridge))[-1]
        lost = np.broadcast_to(y, (len(t), len(y)))
        runs.append(
            np.asarray(model.predict(t, y, **given(u)))
            if np.isfinite(y).all()
            else lost
        )
    return jax.device_put(np.stack(runs) + turns[:, None])
