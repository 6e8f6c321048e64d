"""Predicting observed runs, for the command line and the plots."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._calibrate import Calibration
from .._data._trajectories import Trajectories, join
from .._fit import Model
from .._fit._forecast import forecast_samples
from .._fit._history import aligned


class Run(NamedTuple):
    """An observed run, in a model's columns and inputs."""

    label: str
    ts: Float[np.ndarray, " times"]
    ys: Float[np.ndarray, "times state"]
    us: Float[np.ndarray, "times inputs"]


class Rollout(NamedTuple):
    """A predicted run. States that the solver did not reach are NaN."""

    label: str
    ts: Float[np.ndarray, " times"]
    ys: Float[np.ndarray, "times state"]


def runs_of(
    model: Model | Calibration, data: Trajectories, names: Sequence[str] | None = None
) -> list[Run]:
    """The runs of `data`, in which the model's columns may go by other `names`."""
    velocities, hidden = (
        (model._velocities, model.n_hidden) if isinstance(model, Model) else ((), 0)
    )
    samples = aligned(
        data, names or model.names, velocities, model.input_names, hidden=hidden
    )
    parts = (
        np.split(x, samples.starts[1:-1]) for x in (samples.ts, samples.ys, samples.us)
    )
    return [Run(*run) for run in zip(data.labels, *parts, strict=True)]


def first_whole(ys: Float[np.ndarray, "times state"]) -> int | None:
    """The first sample without a gap."""
    whole = np.flatnonzero(~np.isnan(ys).any(axis=1))
    return int(whole[0]) if len(whole) else None


def roll_out(
    model: Model | Calibration,
    run: Run,
    ts: np.ndarray,
    us: np.ndarray,
    *,
    history: float,
) -> Rollout:
    """Predict from the state that best explains the share `history` of the run.

    With a share of zero, that is its first sample.
    """
    inputs = us if model.input_names else None
    if history == 0:
        ys = model.predict(ts, run.ys[0], inputs=inputs, throw=False)
    else:
        seen = np.flatnonzero(~np.isnan(run.ys).all(axis=1))
        end = seen[int(np.ceil(history * (len(seen) - 1)))] + 1
        known = functools.partial(
            join, [run.ts[:end]], [run.ys[:end]], None, [run.us[:end]]
        )
        if isinstance(model, Model):
            ys = forecast_samples(
                model, known(model._hold_inputs), ts, inputs, {"throw": False}
            )
        else:
            labels = model._layout.labels
            predictor = model._predictor(
                labels.index(run.label) if run.label in labels else None, True
            )
            ys = predictor.forecast(
                known(model._record.hold_inputs), ts, inputs, {"throw": False}
            )
    ys = np.asarray(ys, float).reshape(len(ts), -1)
    return Rollout(
        run.label, ts, np.where(np.isfinite(ys).all(axis=1, keepdims=True), ys, np.nan)
    )
