"""Drawing on one pair of axes. The experiments' figures use this too."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

Path = Float[np.ndarray, "_ 2"]

# Text that comes from the user's file goes to neither mathtext nor TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_MAX_POINTS = 2000


def plain(text: str, width: int = 32) -> str:
    """`text` on one short line. A control character would make an SVG file invalid."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= width else text[: width - 1] + "…"


def label(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(plain(x), **LITERAL)
    ax.set_ylabel(plain(y), **LITERAL)


def spaced(size: int, most: int) -> np.ndarray:
    """At most `most` indices below `size`, evenly spread."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def draw_samples(ax: Axes, path: Path, colour: Any, size: float = 2.0) -> None:
    """Dots, which show a sample between two gaps where a line would not."""
    path = path[np.isfinite(path).all(axis=1)]
    ax.plot(*path[spaced(len(path), _MAX_POINTS)].T, ".", color=colour, ms=size)


def draw_levels(
    ax: Axes,
    grid: Float[np.ndarray, "rows columns 2"],
    values: Float[np.ndarray, "rows columns"],
    levels: np.ndarray,
    names: Sequence[str],
    *,
    labelled: bool = True,
    **style: Any,
) -> None:
    """Level sets of a function with `values` on `grid`. `style` goes to `contour`."""
    label(ax, *names[:2])
    finite = values[np.isfinite(values)]
    low, high = finite.min(initial=np.inf), finite.max(initial=-np.inf)
    levels = np.unique(levels[(low < levels) & (levels < high)])
    if len(levels):
        lines = ax.contour(grid[..., 0], grid[..., 1], values, levels, **style)
        if labelled:
            differ = lambda digits: len({f"{x:.{digits}g}" for x in levels})
            form = f"%.{max(range(3, 10), key=differ)}g"
            for text in ax.clabel(lines, fmt=form, fontsize=8):
                text.set_path_effects([withStroke(linewidth=2.5, foreground="w")])


def draw_paths(
    ax: Axes,
    reference: Path,
    predictions: Iterable[tuple[Any, Path]],
    names: Sequence[str],
    *,
    exact: bool = False,
) -> None:
    """Predictions, each with its colour, against samples or an `exact` solution."""
    if not exact:
        draw_samples(ax, reference, "0.35", 3.0)
    for colour, path in predictions:
        ax.plot(*path.T, color=colour, linewidth=1.3)
    if exact:
        ax.plot(*reference.T, "k--", linewidth=1)
    ax.plot(*reference[np.isfinite(reference).all(axis=1)][:1].T, "ko", ms=4)
    label(ax, *names[:2])


def draw_residuals(
    ax: Axes, ts: np.ndarray, residuals: np.ndarray, names: Sequence[str]
) -> None:
    """Each column's data less the model, where there are both."""
    rows, drawn = spaced(len(ts), 2000), 0
    for name, column in zip(names, residuals[rows].T, strict=True):
        if np.isfinite(column).any():
            ax.plot(ts[rows], column, ".", ms=2, label=plain(name, 18))
            drawn += 1
    ax.axhline(0, color="k", linewidth=0.5)
    label(ax, "time since the start", "residual")
    if drawn > 1:
        for text in ax.legend(fontsize=7, markerscale=3).get_texts():
            text.set(**LITERAL)
