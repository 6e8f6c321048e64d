"""The figure of predictions against data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..._data._trajectories import Trajectories
from ..._fit import Model
from .._rollouts import Rollout, columns, first_whole, roll_out
from ._drawing import LITERAL, draw_paths, plain, spaced

_MAX_RUNS, _MAX_COLUMNS = 4, 6


def plot_predictions(model: Any, data: Trajectories) -> Figure:
    """Draw runs, and what `model` predicts from the first whole sample of each.

    Args:
        model: A result of `fit` or `load`.
        data: Runs with the model's columns. Up to four are drawn, and up to six of
            their columns, evenly spread. Choose runs with `data[[0, 7]]`.

    Returns:
        A matplotlib figure with a column of panels for each run.
    """
    if not isinstance(model, Model):
        raise TypeError(f"Expected a result of `fit`, got {type(model).__name__}.")
    order = columns(data, model.names)
    starts = {i: first_whole(ys[:, order]) for i, ys in enumerate(data.ys)}
    usable = [(i, start) for i, start in starts.items() if start is not None]
    if not usable:
        raise ValueError(
            "No run has a sample without a gap, to start a prediction from."
        )
    rollouts, observed = [], []
    for i, start in (usable[k] for k in spaced(len(usable), _MAX_RUNS)):
        ts, ys = data.ts[i][start:], data.ys[i][start:, order]
        rollouts.append(roll_out(model, data.labels[i], ts, ys[0]))
        observed.append((ts, ys))
    return plot_rollouts(model.names, rollouts, observed)


def plot_rollouts(
    names: Sequence[str],
    rollouts: Sequence[Rollout],
    observed: Sequence[tuple[np.ndarray, np.ndarray]],
) -> Figure:
    """Some of `rollouts`, against the times and states `observed` from each start."""
    runs = spaced(len(rollouts), _MAX_RUNS)
    shown = [int(j) for j in spaced(len(names), _MAX_COLUMNS)]
    planar = len(names) > 1
    heights = [1.7] * len(shown) + [2.8] * planar
    figure = Figure((max(3.4 * len(runs), 7), sum(heights) + 0.7), layout="constrained")
    axes = figure.subplots(
        len(heights), len(runs), squeeze=False, height_ratios=heights
    )
    for panels, i in zip(axes.T, runs, strict=True):
        (name, ts, predicted), (times, ys) = rollouts[i], observed[i]
        for ax, j in zip(panels, shown, strict=False):
            line = np.stack([ts - ts[0], predicted[:, j]], 1)
            samples = np.stack([times - ts[0], ys[:, j]], 1)
            across = "time since the start" * (j == shown[-1])
            draw_paths(ax, samples, [("C3", line)], [across, plain(names[j], 18)])
        if planar:
            pair = shown[:2]
            path = [("C3", predicted[:, pair])]
            draw_paths(panels[-1], ys[:, pair], path, [names[j] for j in pair])
        failed = " (the solver failed)" * bool(np.isnan(predicted).any())
        panels[0].set_title(plain(f"run {name}", 24) + failed, fontsize=10, **LITERAL)
    title = "Predictions (lines) from one sample (●), against the data (dots)"
    if len(shown) < len(names):
        title += f"\n{len(shown)} of {len(names)} columns"
    figure.suptitle(title, fontsize=11)
    figure.align_ylabels()
    return figure
