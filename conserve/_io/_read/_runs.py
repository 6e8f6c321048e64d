"""Splitting the rows into runs, each in order of time."""

import numpy as np
import pandas as pd

from ._column import Column
from ._table import Table


def is_even(ts: np.ndarray) -> bool:
    """Whether most steps are equal, to within rounding and jitter."""
    steps = np.diff(ts)
    if len(steps) == 0:
        return False
    step = np.median(steps)
    return bool(step > 0 and np.mean(np.abs(steps - step) < 0.02 * step) > 0.7)


def join_labels(
    labels: list[tuple[np.ndarray, list[str]]], size: int, mark: str
) -> tuple[np.ndarray, list[str]]:
    """The distinct combinations of several columns' labels, in the same form."""
    codes, names = np.zeros(size, int), [""]
    for more, words in labels:
        codes, found = pd.factorize(codes * len(words) + more)
        pairs = (divmod(int(pair), len(words)) for pair in found)
        names = [mark.join(filter(None, (names[a], words[b]))) for a, b in pairs]
    return codes, names


def split_by(codes: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(codes, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(codes[order])) + 1)


def even_times(table: Table, run: list[Column], step: float) -> np.ndarray:
    """Times that start at 0 under each label."""
    ts = np.arange(len(table.lines), dtype=float)
    if np.isinf(step * len(ts)):
        raise ValueError(f"time_step={step} overflows. Give it in a larger unit.")
    for _, rows in group_rows(table, run, ts):
        ts[rows] = step * np.arange(len(rows))
    return ts


def group_rows(
    table: Table, run: list[Column], ts: np.ndarray
) -> list[tuple[str, np.ndarray]]:
    """Each label, and those of its rows that have a time."""
    table.context.skip(table.lines[np.isnan(ts)], "no time")
    rows = np.flatnonzero(~np.isnan(ts))
    if len(rows) == 0:
        raise ValueError("the time column is empty. Choose another with time=.")
    codes, names = join_labels([_filled(x, rows, ts) for x in run], len(rows), "/")
    return list(zip(names, split_by(codes, rows), strict=True))


def part_labels(name: str, count: int) -> list[str]:
    if count == 1:
        return [name]
    return [f"{name}/{k}".removeprefix("/") for k in range(count)]


def in_order(
    table: Table, rows: np.ndarray, ts: np.ndarray, labelled: bool
) -> list[np.ndarray]:
    """The rows of one label as one run, or as several if time starts again."""
    cuts = np.flatnonzero(np.diff(ts[rows]) < 0) + 1
    if len(cuts) == 0:
        return [rows]
    context, lines = table.context, table.lines[rows[cuts]]
    backwards = context.options.backwards or _why_backwards(ts[rows], cuts, labelled)
    if backwards is None:
        raise ValueError(
            f"time goes back at {context.show_lines(lines[:1])}. Pass "
            "backwards='split' if a new run starts there, backwards='sort' if the "
            "rows are out of order, or name the runs' column with run=."
        )
    if backwards == "split":
        context.note("time starts again, and so a run, at {lines}", lines)
        return np.split(rows, cuts)
    context.note("sorted by time, which goes back at {lines}", lines)
    return [rows[np.argsort(ts[rows], kind="stable")]]


def _filled(
    column: Column, rows: np.ndarray, ts: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The labels of some rows, with those that are blank taken from the neighbours."""
    codes, names = column.labels[0][rows], column.labels[1]
    blank = codes < 0
    if not blank.any():
        return codes, names
    known = pd.Series(codes).where(~blank)
    above, below = known.ffill().to_numpy(), known.bfill().to_numpy()
    if np.count_nonzero(np.diff(codes[~blank])) >= len(names):
        filled = known.to_numpy()
    elif np.sum(~blank) == len(names):
        # Each label stands once, as it does in merged cells.
        filled = above
    else:
        stretch = np.cumsum(np.r_[0, np.diff(ts[rows]) <= 0])
        low, high = (known.groupby(stretch).transform(f) for f in ("min", "max"))
        filled = np.where(low == high, low, np.where(above == below, above, np.nan))
    for i in rows[np.isnan(filled)]:
        raise ValueError(
            f"{column.cell(i)} names no run. Fill it in, leave it out with "
            "skip_lines=, or choose another column with run=."
        )
    lines = column.lines[rows[blank]]
    column.context.note("{lines} took the run of the neighbouring rows", lines)
    return filled.astype(int), names


def _why_backwards(ts: np.ndarray, cuts: np.ndarray, labelled: bool) -> str | None:
    """Whether time goes back because of disorder or a new run, if that is clear."""
    edges = np.r_[0, cuts, len(ts)]
    starts, ends, lengths = ts[edges[:-1]], ts[edges[1:] - 1], np.diff(edges)
    ticks = np.unique(ts)
    distinct = len(ticks) == len(ts)
    if lengths.min() > 1 and np.all(starts == starts[0]):
        return "sort" if labelled else "split"
    if distinct and is_even(ticks):
        return "sort"
    # Runs with times of their own, or without their first rows, begin close together.
    overlap = lengths.min() > 2 and np.ptp(starts) < 0.5 * np.median(ends - starts)
    overlap = overlap and starts.max() < ends.min()
    if labelled:
        return None if overlap and distinct and lengths.min() > 7 else "sort"
    if overlap:
        return "split"
    return "sort" if distinct and lengths.mean() < 3 else None
