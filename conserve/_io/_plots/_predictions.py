"""The figure of predictions against data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..._calibrate import Calibration
from ..._data._trajectories import Trajectories
from ..._fields import LatticeField, ParticleField
from ..._fit import Model
from .._rollouts import Rollout, roll_out, runs_of
from ._drawing import LITERAL, draw_paths, draw_residuals, plain, spaced
from ._many import plot_many

_MAX_RUNS, _MAX_COLUMNS = 4, 6


def plot_predictions(model: Any, data: Trajectories) -> Figure:
    """Draw runs, and what `model` predicts from the first half of each.

    ```python
    conserve.plot_predictions(model, data).savefig("predictions.png")
    ```

    Args:
        model: A result of `fit`, `calibrate` or `load`.
        data: Runs with the model's columns. Up to four are drawn, and up to six of
            their columns, evenly spread. Choose runs with `data[[0, 7]]`. Particles
            are drawn as orbits, and a grid against space and time.

    Returns:
        A matplotlib figure with a column of panels for each run.
    """
    if not isinstance(model, Model | Calibration):
        raise TypeError(
            f"Expected a result of `fit` or `calibrate`, got {type(model).__name__}."
        )
    usable = [run for run in runs_of(model, data) if not np.isnan(run.ys).all()]
    if not usable:
        raise ValueError("No run has an observation to start a prediction from.")
    shown = [usable[k] for k in spaced(len(usable), _MAX_RUNS)]
    rollouts = [roll_out(model, run, run.ts, run.us, history=0.5) for run in shown]
    observed = [(run.ts, run.ys) for run in shown]
    return plot_rollouts(
        model.names, rollouts, observed, model if isinstance(model, Model) else None
    )


def plot_rollouts(
    names: Sequence[str],
    rollouts: Sequence[Rollout],
    observed: Sequence[tuple[np.ndarray, np.ndarray]],
    model: Model | None = None,
) -> Figure:
    """Some of `rollouts`, against the times and states `observed` from each start."""
    runs, field = spaced(len(rollouts), _MAX_RUNS), model and model._dynamics.field
    if isinstance(field, LatticeField | ParticleField):
        structure = (
            field.lattice if isinstance(field, LatticeField) else field.potential
        )
        return plot_many(
            structure, [rollouts[i] for i in runs], [observed[i] for i in runs]
        )
    shown = [int(j) for j in spaced(len(names), _MAX_COLUMNS)]
    planar = len(names) > 1
    heights = [1.7] * (len(shown) + 1) + [2.8] * planar
    figure = Figure((max(3.4 * len(runs), 7), sum(heights) + 0.7), layout="constrained")
    axes = figure.subplots(
        len(heights), len(runs), squeeze=False, height_ratios=heights
    )
    for panels, i in zip(axes.T, runs, strict=True):
        (name, ts, predicted), (times, ys) = rollouts[i], observed[i]
        for ax, j in zip(panels, shown, strict=False):
            line = np.stack([ts - ts[0], predicted[:, j]], 1)
            samples = np.stack([times - ts[0], ys[:, j]], 1)
            draw_paths(ax, samples, [("C3", line)], ["", plain(names[j], 18)])
        order = np.argsort(ts)
        left = [
            ys[:, j] - np.interp(times, ts[order], predicted[order, j], np.nan, np.nan)
            for j in shown
        ]
        labels = [names[j] for j in shown]
        draw_residuals(panels[len(shown)], times - ts[0], np.transpose(left), labels)
        if planar:
            pair = shown[:2]
            path = [("C3", predicted[:, pair])]
            draw_paths(panels[-1], ys[:, pair], path, [names[j] for j in pair])
        failed = " (the solver failed)" * bool(np.isnan(predicted).any())
        panels[0].set_title(plain(f"run {name}", 24) + failed, fontsize=10, **LITERAL)
    title = "Predictions (lines) against the data (dots), which start at ●"
    if len(shown) < len(names):
        title += f"\n{len(shown)} of {len(names)} columns"
    figure.suptitle(title, fontsize=11)
    figure.align_ylabels()
    return figure
