"""The figure of what is conserved."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._data._trajectories import Trajectories, flat_runs
from ..._discover import Discovery
from ..._fields._functions import batched, call
from ..._fit import Model
from ..._fit._history import columns
from ..._terms import Expansion
from ..._terms._bodies import BodySums
from ..._terms._stencils import SiteSums
from ..._terms._sums import AbstractSums
from ._drawing import (
    LITERAL,
    draw_levels,
    draw_residuals,
    draw_samples,
    label,
    plain,
    spaced,
)
from ._many import draw_run

_MAX_ROWS, _MAX_RUNS, _MAX_SAMPLES, _GRID = 8, 40, 500, 80
_COLOURS = {
    "conserved": "#009e73",
    "approximate": "#e69f00",
    "not conserved": "#d55e00",
    "cannot tell": "0.6",
}


def plot_invariants(result: Any, data: Trajectories) -> Figure:
    """Draw the evidence for the count, and each invariant's values and level sets.

    ```python
    conserve.plot_invariants(found, data).savefig("laws.png")
    ```

    Args:
        result: What `discover` found, or a model. A model has no evidence to draw.
        data: Runs with the same columns, of which up to 40 are drawn.

    Returns:
        A matplotlib figure with a row for each of the first eight invariants. For
            particles or a grid, a run takes the place of the level sets.
    """
    if isinstance(result, Discovery):
        formulas = result._texts()
    elif isinstance(result, Model):
        formulas = [law.formula for law in result._report.laws if law.enforced]
    else:
        raise TypeError(
            f"Expected a result of `discover` or `fit`, got {type(result).__name__}."
        )
    order, names = columns(_checked(data).names, result.names), result.names
    ts, ys = [], []
    for i in spaced(len(data), _MAX_RUNS):
        rows = spaced(len(data.ts[i]), _MAX_SAMPLES)
        ts.append(data.ts[i][rows] - data.ts[i][0])
        ys.append(flat_runs(data.ys)[i][rows][:, order])

    count = min(result.n_invariants, _MAX_ROWS)
    heights = [3.3] * max(count, 1)
    if isinstance(result, Discovery):
        heights.insert(0, 1.0 + 0.25 * min(result.n_invariants + 1, 40))
    balances = result.balances if isinstance(result, Discovery) else ()
    heights += [2.2] * len(balances)
    figure = Figure((12, sum(heights) + 0.4), layout="constrained")
    parts = list(figure.subfigures(len(heights), 1, False, height_ratios=heights).flat)
    for balance in balances:
        draw_residuals(parts.pop().subplots(), *balance._residuals)
    if isinstance(result, Discovery):
        _evidence(parts.pop(0).subplots(), result)
    if count == 0:
        parts[0].suptitle("Some runs: there is no invariant to draw", fontsize=11)
        _runs(parts[0].subplots(1, min(len(names), 3), squeeze=False)[0], ts, ys, names)
        return figure

    states = np.concatenate(ys)
    edges = np.cumsum([len(t) for t in ts])[:-1]
    values = _evaluate(result.invariants, states)
    for i, part in enumerate(parts):
        part.suptitle(plain(f"h{i + 1}: {formulas[i]}", 120), fontsize=11, **LITERAL)
        along, change, plane = part.subplots(1, 3)
        runs = np.split(values[:, i], edges)
        levels = np.array([_median(run) for run in runs])
        ranks = np.argsort(np.argsort(levels))
        colours = colormaps["viridis"](0.9 * ranks / max(len(runs) - 1, 1))
        for t, run, level, colour in zip(ts, runs, levels, colours, strict=True):
            draw_samples(along, np.stack([t, run], 1), colour)
            draw_samples(change, np.stack([t, run - level], 1), colour)
        label(along, "time since the run's start", f"h{i + 1}")
        label(change, "time since the run's start", f"h{i + 1} − its run's median")
        if isinstance(h := result.invariants, BodySums | SiteSums):
            structure = h.potential if isinstance(h, BodySums) else h.lattice
            draw_run(plane, structure, ts[i % len(ts)], ys[i % len(ts)])
            continue
        function = lambda y, i=i: _evaluate(result.invariants, y)[:, i]
        pair = _level_sets(plane, function, states, levels, names)
        for y, colour in zip(ys, colours, strict=True):
            draw_samples(plane, y[:, pair], colour, 1.5)
    if result.n_invariants > count:
        figure.suptitle(f"The first {count} of {result.n_invariants} invariants")
    return figure


def _checked(data: object) -> Trajectories:
    if not isinstance(data, Trajectories):
        raise TypeError(f"Expected `conserve.Trajectories`, got {type(data).__name__}.")
    return data


def _evidence(ax: Axes, found: Discovery) -> None:
    rows = {f"h{i + 1}": e for i, e in enumerate(found.evidence)}
    if found.refused is not None:
        rows["next"] = found.refused
    ax.set_title(repr(found).splitlines()[0].rstrip(".:"))
    if not rows:
        lines = [x for b in found.balances for x in str(b).splitlines()[1:]]
        text = (
            "\n".join(plain(x, 120) for x in lines) or "No candidate could be tested."
        )
        ax.text(0.5, 0.5, text, ha="center", **LITERAL)
        ax.set_axis_off()
        return
    # Noise-free data can have a scatter of zero, which a log scale cannot show.
    scatter = np.clip(np.nan_to_num([e.scatter for e in rows.values()]), 1e-4, 1e9)
    colours = [_COLOURS[e.verdict] for e in rows.values()]
    bars = ax.barh(list(rows), scatter, 0.6, color=colours)
    texts = [
        f"{e.scatter:#.3g}, drift {e.drift:+.2f}: {e.verdict}" for e in rows.values()
    ]
    ax.bar_label(bars, texts, padding=6, fontsize=9, zorder=3, backgroundcolor="w")
    ax.axvline(1, color="k", linestyle=":", linewidth=1)
    low, high = min(scatter.min() / 2, 0.1), max(scatter.max(), 3)
    ax.set(
        xscale="log",
        xlim=(low, high * (high / low) ** 0.35),
        ylim=(len(rows) - 0.3, -0.7),
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.set_xlabel("scatter in units of the noise (an exact law has 1 or less)")


def _runs(axes: Any, ts: list, ys: list, names: tuple[str, ...]) -> None:
    for ax, j in zip(axes, spaced(len(names), len(axes)), strict=True):
        for i in spaced(len(ts), 4):
            ax.plot(ts[i], ys[i][:, j], ".-", linewidth=0.8, ms=2)
        label(ax, "time since the run's start", names[j])


def _level_sets(
    ax: Axes,
    function: Callable,
    states: np.ndarray,
    levels: np.ndarray,
    names: tuple[str, ...],
) -> list[int]:
    """Draw them in the two columns that move `function` most, and return those."""
    size, whole = len(names), states[~np.isnan(states).any(axis=1)]
    if size == 1 or len(whole) == 0:
        label(ax, names[0], names[-1])
        ax.set_title("no level sets: they need whole states of two columns", fontsize=9)
        return [0, size - 1]
    low, high = np.nanquantile(states, [0.002, 0.998], axis=0)
    width = np.where(high > low, high - low, 1.0)
    pair = [0, 1]
    # A sample, since the mean of a ring or an orbit can be a singular point.
    centre = whole[np.argmin(np.sum(((whole - whole.mean(0)) / width) ** 2, axis=1))]
    if size > 2:
        some = whole[spaced(len(whole), max(min(20, 1_000_000 // size**2), 1))]
        steps = 0.01 * np.diag(high - low)
        moved = function((some[:, None] + steps).reshape(-1, size)).reshape(-1, size)
        slopes = np.nan_to_num(np.abs(moved - function(some)[:, None])).mean(axis=0)
        pair = sorted(np.argsort(-slopes)[:2].tolist())
    sides = np.linspace((low - 0.05 * width)[pair], (high + 0.05 * width)[pair], _GRID)
    grid = np.stack(np.meshgrid(*sides.T), axis=-1)
    points = np.tile(centre, (_GRID**2, 1))
    points[:, pair] = grid.reshape(-1, 2)
    values = function(points).reshape(_GRID, _GRID)
    title = "level sets of some runs"
    if size > 2:
        ax.plot(*centre[pair], "r+", ms=11, mew=2, zorder=4)
        levels, title = values.ravel(), "level sets, with the other columns fixed at +"
    levels = np.sort(levels[np.isfinite(levels)])
    levels = levels[((np.arange(6) + 0.5) / 6 * len(levels)).astype(int)[: len(levels)]]
    style: Any = {"colors": "k", "linewidths": 0.8, "linestyles": "-", "zorder": 3}
    draw_levels(ax, grid, values, levels, [names[j] for j in pair], **style)
    ax.set_title(title, fontsize=9)
    return pair


def _evaluate(invariants: Callable, ys: np.ndarray) -> np.ndarray:
    """In float64, since what is drawn may be a small change in a large value."""
    if isinstance(h := invariants, Expansion | AbstractSums):
        with np.errstate(all="ignore"):
            return np.asarray(h.values(ys))
    return np.asarray(batched(call, invariants, ys, np))


def _median(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan
