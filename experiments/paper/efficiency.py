"""R² against the amount of data, as tables and as a heat map."""

import collections
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..tables import Result, group, layout, r_squared_text
from .published import EFFICIENCY, N_RUNS, N_TIMES

Grid = Float[np.ndarray, "times runs"]

PAPERS = "the paper"


def grids(results: Sequence[Result]) -> dict[str, dict[str, Grid]]:
    """Each law's and method's mean R². It is NaN where nothing was run."""
    empty = lambda: np.full((len(N_TIMES), len(N_RUNS)), np.nan)
    laws = collections.defaultdict(lambda: collections.defaultdict(empty))
    for methods in group(results).values():
        for method, seeds in methods.items():
            system, truth = seeds[0].settings.system, seeds[0].settings.truth
            cell = N_TIMES.index(truth.n_times), N_RUNS.index(truth.n_runs)
            for i, law in enumerate(truth.invariants):
                row = laws[f"{system}: {law}"]
                if (system, law) in EFFICIENCY:
                    row[PAPERS] = np.array(EFFICIENCY[system, law])
                r2 = [s.record["r2"][i] if "r2" in s.record else 0 for s in seeds]
                row[method][cell] = np.mean(r2)
    return {law: dict(row) for law, row in laws.items()}


def markdown(results: Sequence[Result]) -> str:
    """A table for each law, and one of how often each method matches the paper."""
    laws = grids(results)
    tables = [_table(law, row) for law, row in laws.items()]
    known = {law: row for law, row in laws.items() if PAPERS in row}
    columns = [["law", *known]]
    for method in dict.fromkeys(result.method for result in results):
        pairs = [(row.get(method), row[PAPERS]) for row in known.values()]
        # One step down each axis halves both the runs and their samples.
        for name, shift in (("same data", 0), ("a quarter", 1)):
            columns.append([f"{method}, {name}", *(_wins(*p, shift) for p in pairs)])
    return "\n\n".join([layout("Cells that reach the paper's R²", columns), *tables])


def _wins(ours: Grid | None, papers: Grid, shift: int) -> str:
    if ours is None:
        return ""
    target = papers[shift:, shift:]
    ours = ours[: target.shape[0], : target.shape[1]]
    return f"{np.sum(ours >= target)} of {np.sum(~np.isnan(ours))}"


def _table(law: str, row: dict[str, Grid]) -> str:
    columns = [
        ["samples a run", *(str(n) for n in N_TIMES for _ in row)],
        ["method", *list(row) * len(N_TIMES)],
    ]
    values = np.stack(list(row.values()), axis=1).reshape(-1, len(N_RUNS))
    for n, column in zip(N_RUNS, values.T, strict=True):
        texts = ["" if np.isnan(x) else r_squared_text(x) for x in column]
        columns.append([f"{n} runs", *texts])
    return layout(f"Mean R² of {law}", columns)


def figure(results: Sequence[Result]) -> Figure | None:
    """1 − R², with a column of maps for each law and a row for each method."""
    laws = grids(results)
    if not laws:
        return None
    methods = list(dict.fromkeys(method for row in laws.values() for method in row))
    figure = Figure((2.8 * len(laws) + 1, 2.5 * len(methods)), layout="constrained")
    axes = figure.subplots(len(methods), len(laws), squeeze=False)
    for column, (law, row) in zip(axes.T, laws.items(), strict=True):
        for ax, method in zip(column, methods, strict=True):
            rest = np.maximum(1 - row.get(method, np.full((1, 1), np.nan)), 1e-16)
            ax.imshow(
                rest, "viridis_r", LogNorm(1e-6, 1), origin="lower", aspect="auto"
            )
            for (i, j), x in np.ndenumerate(rest):
                text = f"{x:.2f}" if x >= 0.01 else f"{x:.0e}".replace("e-0", "e-")
                style = {"color": "w" if x > 1e-3 else "k", "size": 8}
                if not np.isnan(x):
                    ax.annotate(text, (j, i), ha="center", va="center", **style)
            ax.set_xticks(range(len(N_RUNS)), map(str, N_RUNS))
            ax.set_yticks(range(len(N_TIMES)), map(str, N_TIMES))
        column[0].set_title(law)
        column[-1].set_xlabel("runs")
    for ax, method in zip(axes[:, 0], methods, strict=True):
        ax.set_ylabel(f"{method}\nsamples a run")
    label = "1 − R² (lighter is better)"
    figure.colorbar(axes[0, 0].images[0], ax=axes, label=label, extend="min", aspect=40)
    return figure
