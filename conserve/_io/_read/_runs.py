"""Splitting the rows into runs, each in order of time."""

from typing import Any

import numpy as np
import pandas as pd

from ._numbers import is_missing, is_value
from ._table import Table


def labels(table: Table, j: int) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the column's distinct labels, or -1 if it has none."""
    codes, found = pd.factorize(table.columns[j])
    if table.columns[j].dtype.kind == "f":
        return codes, [repr(float(x)).removesuffix(".0") for x in found]
    names: list[Any] = [" ".join(str(name).split()) or None for name in found]
    # Among words, "NA" and "none" are words too.
    if all(is_missing(name) or is_value(name) for name in names if name):
        names = [None if name is None or is_missing(name) else name for name in names]
        # 1 and 1.0 are one run, but 1.1 and 1.10 are two.
        names = [name and name.removesuffix(".0") for name in names]
    merged, found = pd.factorize(np.array([*names, None], object))
    return merged[codes], list(found)


def join_labels(
    first: tuple[np.ndarray, list[str]], second: tuple[np.ndarray, list[str]], mark: str
) -> tuple[np.ndarray, list[str]]:
    """The distinct pairs of two columns' labels, in the form of `labels`."""
    (codes, names), (more, words) = first, second
    codes, found = pd.factorize(codes * len(words) + more)
    pairs = (divmod(int(pair), len(words)) for pair in found)
    return codes, [mark.join(filter(None, (names[a], words[b]))) for a, b in pairs]


def is_even(ts: np.ndarray) -> bool:
    """Whether most steps are equal, to within rounding and jitter."""
    steps = np.diff(ts)
    if len(steps) == 0:
        return False
    step = np.median(steps)
    return bool(step > 0 and np.mean(np.abs(steps - step) < 0.02 * step) > 0.7)


def split_runs(
    table: Table, run: list[int], ts: np.ndarray | None, values: np.ndarray
) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each run's label, times and rows of `values`."""
    runs, events = [], {}
    for name, group in group_rows(table, run, ts):
        parts = in_order(table, group, ts, values, bool(run), events)
        for label, part in zip(part_labels(name, len(parts)), parts, strict=True):
            runs.append((label, times_of(table, ts, part), values[part]))
    note_events(table, events)
    return runs


def part_labels(name: str, count: int) -> list[str]:
    if count == 1:
        return [name]
    return [f"{name}/{k}".removeprefix("/") for k in range(count)]


def times_of(table: Table, ts: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    if ts is None:
        step = float(table.options.time_step)
        if np.isinf(step * len(rows)):
            raise ValueError(f"time_step={step} overflows. Give it in a larger unit.")
        return step * np.arange(len(rows))
    return ts[rows]


def note_events(table: Table, events: dict[str, list[Any]]) -> None:
    for event, where in events.items():
        table.notes.append(event.format(table.show_lines(np.sort(where))))


def group_rows(
    table: Table, run: list[int], ts: np.ndarray | None
) -> list[tuple[str, np.ndarray]]:
    """Each label, and those of its rows that have a time."""
    rows = np.arange(len(table.lines))
    if ts is not None and np.isnan(ts).any():
        table.notes.append(f"skipped {table.show_lines(np.isnan(ts))} (no time)")
        rows = rows[~np.isnan(ts)]
        if len(rows) == 0:
            raise ValueError("the time column is empty. Choose another with time=.")
    codes, names = np.zeros(len(rows), int), [""]
    for j in run:
        more, words = _filled_labels(table, j, rows, ts)
        codes, names = join_labels((codes, names), (more, words), "/")
    order = np.argsort(codes, kind="stable")
    groups = np.split(rows[order], np.flatnonzero(np.diff(codes[order])) + 1)
    return list(zip(names, groups, strict=True))


def _filled_labels(
    table: Table, j: int, rows: np.ndarray, ts: np.ndarray | None
) -> tuple[np.ndarray, list[str]]:
    codes, names = labels(table, j)
    codes = codes[rows]
    blank = codes < 0
    if not blank.any():
        return codes, names
    known = pd.Series(codes).where(~blank)
    above, below = known.ffill().to_numpy(), known.bfill().to_numpy()
    filled = np.where(above == below, above, np.nan)
    if np.count_nonzero(np.diff(codes[~blank])) >= len(names):
        filled = known.to_numpy()
    elif np.sum(~blank) == len(names):
        # Each label stands once, as it does in merged cells.
        filled = above
    elif ts is not None:
        stretch = np.cumsum(np.r_[0, np.diff(ts[rows]) <= 0])
        low, high = (known.groupby(stretch).transform(f) for f in ("min", "max"))
        filled = np.where(low == high, low, filled)
    if np.isnan(filled).any():
        raise ValueError(
            f"{table.cell(rows[np.argmax(np.isnan(filled))], j)} names no run. Fill it "
            "in, leave it out with skip_lines=, or choose another column with run=."
        )
    where = table.show_lines(rows[blank])
    table.notes.append(f"{where} took the run of the neighbouring rows")
    return filled.astype(int), names


def in_order(
    table: Table,
    rows: np.ndarray,
    ts: np.ndarray | None,
    values: np.ndarray,
    labelled: bool,
    events: dict[str, list[Any]],
) -> list[np.ndarray]:
    """The rows of one label as one run, or as several if time starts again."""
    if ts is None:
        return [rows]

    def without_copies(rows: np.ndarray) -> np.ndarray:
        tied = np.flatnonzero(np.diff(ts[rows]) == 0)
        a, b = values[rows[tied]], values[rows[tied + 1]]
        same = np.all((a == b) | (np.isnan(a) & np.isnan(b)), axis=1)
        if same.any():
            copies = events.setdefault("skipped {} (a copy of another row)", [])
            copies += list(rows[tied[same] + 1])
        if not same.all():
            i = tied[np.argmin(same)]
            raise ValueError(
                f"{table.line(rows[i])} and {table.line(rows[i + 1])} have the same "
                f"time, {ts[rows[i]]}, in one run, but different values. Tell the runs "
                "apart with run= or backwards='split', or the variables with "
                "variable=, or drop one with skip_lines=."
            )
        return np.delete(rows, tied + 1)

    steps = np.diff(ts[rows])
    if np.all(steps > 0):
        return [rows]
    backwards = table.options.backwards
    cuts = np.flatnonzero(steps < 0) + 1
    if len(cuts) and backwards is None:
        backwards = _why_backwards(ts[rows], cuts, labelled)
        if backwards is None:
            raise ValueError(
                f"time goes back at {table.line(rows[cuts[0]])}. Pass "
                "backwards='split' if a new run starts there, backwards='sort' if the "
                "rows are out of order, or name the runs' column with run=."
            )
    if len(cuts) and backwards == "split":
        events.setdefault("time starts again, and so a run, at {}", []).extend(
            rows[cuts]
        )
        return [without_copies(part) for part in np.split(rows, cuts)]
    if len(cuts):
        events.setdefault("sorted by time, which goes back at {}", []).extend(
            rows[cuts]
        )
    return [without_copies(rows[np.argsort(ts[rows], kind="stable")])]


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
