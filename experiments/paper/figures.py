"""The paper's figures, drawn from stored runs."""

import pathlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from conserve._io._plots import draw_levels, draw_paths

from .. import metrics
from ..methods import METHODS, heading
from ..tables import Result, group

Cases = dict[str, dict[str, list[Result]]]

_MEASURES = {"violation": "violation", "error": "squared state error"}


def draw(results: Sequence[Result], folder: pathlib.Path) -> list[pathlib.Path]:
    """Write each figure for which `results` has runs on a system's own data."""
    cases = group(r for r in results if r.settings.case == r.settings.system)
    figures = {"contours": contours, "rollouts": rollouts, "heat": heat}
    paths = []
    for name, make in figures.items():
        path = folder / f"{name}.png"
        path.unlink(missing_ok=True)
        if figure := make(cases):
            if any(result.settings.quick for result in results):
                figure.suptitle("Reduced run (--quick)")
            folder.mkdir(parents=True, exist_ok=True)
            figure.savefig(path, dpi=130, bbox_inches="tight")
            paths.append(path)
    return paths


def contours(cases: Cases) -> Figure | None:
    """Level sets of the learned and the true invariant, for the first seed."""
    panels = [
        seeds[0]
        for methods in _having(cases, "grid").values()
        for seeds in methods.values()
    ]
    if not panels:
        return None
    figure = Figure((4.2 * len(panels), 4.6), layout="constrained")
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for ax, (method, settings, record) in zip(axes, panels, strict=True):
        name, invariant = next(iter(settings.truth.invariants.items()))
        seen = invariant(settings.truth.initial(np.random.default_rng(0), 1000))
        levels = np.linspace(np.quantile(seen, 0.05), np.quantile(seen, 0.95), 6)
        true = invariant(record["grid"])
        # An invariant is learned only up to an offset and a factor.
        drawn = (levels[0] <= true) & (true <= levels[-1])
        *slopes, intercept = metrics.regress(record["grid_values"][drawn], true[drawn])
        values = record["grid_values"] @ slopes + intercept
        grid, names = record["grid"], settings.truth.names
        learned = {"colors": colour(method), "linewidths": 2.5, "linestyles": "-"}
        exact: Any = {"colors": "k", "linewidths": 1, "linestyles": "--"}
        draw_levels(ax, grid, values, levels, names, labelled=False, **learned)
        draw_levels(ax, grid, true, levels, names, **exact)
        ax.set(title=f"{settings.system}: {name}, seed {settings.seed}", aspect="equal")
    _legend(figure, [result.method for result in panels])
    return figure


def rollouts(cases: Cases) -> Figure | None:
    """The first seed's first rollout, and the errors of all of them over time."""
    cases = {c: m for c, m in _having(cases, "violation").items() if c != "heat"}
    if not cases:
        return None
    figure = Figure((4.4 * len(cases), 9.5), layout="constrained")
    columns = figure.subplots(3, len(cases), squeeze=False).T
    for (top, *below), (case, methods) in zip(columns, cases.items(), strict=True):
        _, settings, record = next(iter(methods.values()))[0]
        paths = [
            (colour(method), seeds[0].record["predicted"][0, :, :2])
            for method, seeds in methods.items()
        ]
        true = record["true"][0, :, :2]
        draw_paths(top, true, paths, settings.truth.names, exact=True)
        top.set_title(f"{case}: first rollout of seed {settings.seed}")
        top.set_aspect("equal", adjustable="datalim")
        _over_time(below, methods)
    _legend(figure, [method for methods in cases.values() for method in methods])
    return figure


def heat(cases: Cases) -> Figure | None:
    """The rod's temperature and each method's error in it, and the errors over time."""
    methods = _having(cases, "violation").get("heat")
    if not methods:
        return None
    figure = Figure((max(9, 3.3 * (len(methods) + 1)), 7), layout="constrained")
    upper, lower = figure.subfigures(2, 1, squeeze=False)[:, 0]
    first, *others = upper.subplots(1, len(methods) + 1, sharey=True)
    _, settings, record = next(iter(methods.values()))[0]
    true = record["true"][0]
    where: Any = {"origin": "lower", "aspect": "auto"}
    where["extent"] = (-5, 5, 0, record["ts"][-1])
    upper.colorbar(first.imshow(true, cmap="inferno", **where), label="temperature")
    first.set(title=f"truth, seed {settings.seed}", xlabel="position", ylabel="time")
    errors = [seeds[0].record["predicted"][0] - true for seeds in methods.values()]
    limit = np.max(np.abs(errors), where=np.isfinite(errors), initial=1e-12)
    for ax, method, error in zip(others, methods, errors, strict=True):
        ax.imshow(error, cmap="RdBu_r", vmin=-limit, vmax=limit, **where)
        ax.set(title=heading(method), xlabel="position")
    upper.colorbar(others[-1].images[0], ax=others, label="prediction − truth")
    _over_time(lower.subplots(1, 2), methods)
    _legend(figure, list(methods), truth=False)
    return figure


def _over_time(axes: Any, methods: dict[str, list[Result]]) -> None:
    for ax, (measure, label) in zip(axes, _MEASURES.items(), strict=True):
        for method, seeds in methods.items():
            # At the start the error is rounding alone, which would stretch the axis.
            ts = seeds[0].record["ts"][1:]
            values = np.concatenate([result.record[measure][:, 1:] for result in seeds])
            low, middle, high = np.quantile(
                values, [0.25, 0.5, 0.75], 0, method="nearest"
            )
            ax.semilogy(ts, middle, color=colour(method))
            ax.fill_between(ts, low, high, color=colour(method), alpha=0.2, lw=0)
        ax.set(xlabel="time", ylabel=f"{label}\n(median and quartiles)")


def _having(cases: Cases, name: str) -> Cases:
    kept = {
        case: {m: s for m, s in methods.items() if all(name in r.record for r in s)}
        for case, methods in cases.items()
    }
    return {case: methods for case, methods in kept.items() if methods}


def colour(method: str) -> str:
    """The method's own colour, in every figure. matplotlib's cycle has only ten."""
    # tab20b has five hues in four shades. The hues come first.
    shades = [4 * hue + shade for shade in (2, 0, 3, 1) for hue in range(4, -1, -1)]
    palette = [*colormaps["tab10"](range(10)), *colormaps["tab20b"](shades)]
    return to_hex(palette[list(METHODS).index(method) % len(palette)])


def _legend(figure: Figure, methods: list[str], truth: bool = True) -> None:
    lines = [
        Line2D([], [], color=colour(m), label=heading(m))
        for m in dict.fromkeys(methods)
    ]
    if truth:
        lines.append(Line2D([], [], color="k", linestyle="--", lw=1, label="truth"))
    figure.legend(handles=lines, loc="outside lower center", ncols=min(len(lines), 4))
