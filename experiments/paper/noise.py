"""The errors against the noise, as a figure."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..methods import heading
from ..tables import Result, group
from .figures import colour

MEASURES = {"error": "squared state error", "violation": "violation"}


def figure(results: Sequence[Result]) -> Figure | None:
    """The median and quartiles over rollouts, which a failed one leaves finite."""
    results = [result for result in results if "violation" in result.record]
    if not results:
        return None
    names = list(dict.fromkeys(result.settings.system for result in results))
    methods = list(dict.fromkeys(result.method for result in results))
    levels = sorted({result.settings.noise for result in results})
    figure = Figure((3.3 * len(names), 6), layout="constrained")
    axes = figure.subplots(2, len(names), sharex=True, squeeze=False)
    for column, name in zip(axes.T, names, strict=True):
        cases = group(r for r in results if r.settings.system == name).values()
        for ax, measure in zip(column, MEASURES, strict=True):
            for method in methods:
                rows = [case[method] for case in cases if method in case]
                x = [levels.index(seeds[0].settings.noise) for seeds in rows]
                quartiles = [_quartiles(seeds, measure) for seeds in rows]
                low, middle, high = np.reshape(quartiles, (-1, 3)).T
                ax.semilogy(
                    x, middle, "o-", color=colour(method), label=heading(method)
                )
                ax.fill_between(x, low, high, color=colour(method), alpha=0.2, lw=0)
        column[0].set_title(name)
        column[1].set_xticks(range(len(levels)), [f"{level:g}" for level in levels])
        column[1].set_xlabel("noise σ")
    for ax, label in zip(axes[:, 0], MEASURES.values(), strict=True):
        ax.set_ylabel(f"{label}\n(median and quartiles)")
    figure.legend(handles=axes[0, 0].lines, loc="outside lower center", ncols=4)
    return figure


def _quartiles(seeds: list[Result], measure: str) -> np.ndarray:
    rollouts = [result.record[measure].mean(1) for result in seeds]
    return np.quantile(rollouts, [0.25, 0.5, 0.75], method="nearest")
