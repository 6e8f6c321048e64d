"""Drawing particles as orbits, and a grid as a picture of space and time."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._terms._bodies import Potential
from ..._terms._stencils import Lattice
from .._rollouts import Rollout
from ._drawing import LITERAL, draw_samples, label, plain, spaced

Times = Float[np.ndarray, " _times"]
States = Float[np.ndarray, "_times state"]

_MAX_LABELS, _MAX_TIMES = 10, 400


def draw_run(ax: Axes, structure: Potential | Lattice, ts: Times, ys: States) -> None:
    """One observed run."""
    if isinstance(structure, Potential):
        _orbits(ax, structure, ys, None)
    else:
        _picture(ax, structure, ts - ts[0], ys, None)


def plot_many(
    structure: Potential | Lattice,
    rollouts: Sequence[Rollout],
    observed: Sequence[tuple[Times, States]],
) -> Figure:
    """A column for each of `rollouts`, against the run `observed` from its start."""
    rows = 1 if isinstance(structure, Potential) else 2
    figure = Figure(
        (max(4.2 * len(rollouts), 7), 2.2 + 2.2 * rows), layout="constrained"
    )
    axes = figure.subplots(rows, len(rollouts), squeeze=False)
    for panels, (name, ts, predicted), (times, ys) in zip(
        axes.T, rollouts, observed, strict=True
    ):
        if isinstance(structure, Potential):
            _orbits(panels[0], structure, ys, predicted)
        else:
            both = np.concatenate([ys, predicted])[:, structure.columns[0]]
            limits = np.nanquantile(both, [0.001, 0.999])
            _picture(panels[0], structure, times - ts[0], ys, limits)
            _picture(panels[1], structure, ts - ts[0], predicted, limits)
        failed = " (the solver failed)" * bool(np.isnan(predicted).any())
        panels[0].set_title(plain(f"run {name}", 24) + failed, fontsize=10, **LITERAL)
    if isinstance(structure, Potential):
        figure.suptitle("Predicted orbits (lines) against the data (dots)", fontsize=11)
    else:
        figure.suptitle("The data (above) and the prediction (below)", fontsize=11)
    return figure


def _orbits(
    ax: Axes, potential: Potential, ys: States, predicted: States | None
) -> None:
    """Each body's path, seen along the axis in which the bodies spread least."""
    positions = np.asarray(potential.positions)
    spread = np.nan_to_num(np.nanstd(ys[:, positions], axis=(0, 2)))
    plane = np.sort(np.argsort(-spread)[:2])
    for i, pair in enumerate(positions[plane].T):
        draw_samples(ax, ys[:, pair], f"C{i}")
        if predicted is not None:
            ax.plot(*predicted[:, pair].T, color=f"C{i}", linewidth=0.9)
    if len(potential.labels) <= _MAX_LABELS:
        lines = ax.lines[:: 1 + (predicted is not None)]
        names = [plain(name, 12) for name in potential.labels]
        legend = ax.legend(lines, names, fontsize=7, markerscale=4, loc="upper right")
        for text in legend.get_texts():
            text.set(**LITERAL)
    ax.set_aspect("equal", "datalim")
    label(ax, *("xyz"[axis] for axis in plane))


def _picture(
    ax: Axes, lattice: Lattice, ts: Times, ys: States, limits: np.ndarray | None
) -> None:
    """The first field against site and time; of a plane, along its middle row."""
    columns, across = np.asarray(lattice.columns[0]), "site"
    if columns.ndim == 2:
        across, columns = f"site of row {len(columns) // 2}", columns[len(columns) // 2]
    rows = spaced(len(ts), _MAX_TIMES)
    low, high = (None, None) if limits is None else limits
    mesh = ax.pcolormesh(
        np.arange(len(columns)),
        ts[rows],
        ys[rows][:, columns],
        vmin=low,
        vmax=high,
        shading="nearest",
        rasterized=True,
    )
    ax.figure.colorbar(mesh, ax=ax).set_label(plain(lattice.labels[0]), **LITERAL)
    label(ax, across, "time since the start")
