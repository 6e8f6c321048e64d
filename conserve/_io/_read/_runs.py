"""Splitting the rows into runs, each in order of time and with its ties settled."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._context import Context
from ._table import Column, Columns, Labels, Table


def is_even(ts: np.ndarray) -> bool:
    """Whether most steps are equal, to within rounding and jitter."""
    steps = np.diff(ts)
    step = np.median(steps) if len(steps) else 0
    return bool(step > 0 and np.mean(np.abs(steps - step) < 0.02 * step) > 0.7)


def join_labels(labels: list[Labels], size: int, mark: str) -> Labels:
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


def even_times(table: Table, run: Columns, step: float) -> np.ndarray:
    """Times that start at 0 under each label."""
    ts = np.arange(len(table.lines), dtype=float)
    if np.isinf(step * len(ts)):
        raise ValueError(f"time_step={step} overflows. Give it in a larger unit.")
    for _, rows in group_rows(table, run, ts):
        ts[rows] = step * np.arange(len(rows))
    return ts


def group_rows(
    table: Table, run: Columns, ts: np.ndarray
) -> list[tuple[str, np.ndarray]]:
    """Each label, and those of its rows that have a time."""
    table.context.skip(table.lines[np.isnan(ts)], "no time")
    rows = np.flatnonzero(~np.isnan(ts))
    if len(rows) == 0:
        raise ValueError("the time column is empty. Choose another with time=.")
    codes, names = join_labels([_filled(x, rows, ts) for x in run], len(rows), "/")
    return list(zip(names, split_by(codes, rows), strict=True))


def part_labels(name: str, count: int) -> list[str]:
    numbered = [f"{name}/{k}".removeprefix("/") for k in range(count)]
    return numbered if count > 1 else [name]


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


def _filled(column: Column, rows: np.ndarray, ts: np.ndarray) -> Labels:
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


class Run(NamedTuple):
    """`values` has an array for each of "states", "derivatives", "errors", "inputs"."""

    label: str
    lines: np.ndarray
    ts: np.ndarray
    values: dict[str, np.ndarray]


def settle_ties(run: Run, context: Context) -> Run:
    tied, choice = np.diff(run.ts) == 0, context.options.replicates
    if not tied.any() or choice == "keep":
        return run
    later = run.lines[1:][tied]
    steps = np.nan_to_num(np.diff(run.values["states"], axis=0))
    # A switch that was not named as an input changes only at the ties.
    moving = steps[~tied].any(axis=0)
    if not steps[tied][:, moving].any() and (moving.any() or not steps.any()):
        inputs = np.diff(run.values.get("inputs", run.ts[:, None]), axis=0)
        switched = np.c_[steps, np.nan_to_num(inputs)][tied].any(axis=1)
        context.note("an input steps at {lines} (see inputs=)", later[switched])
        context.skip(later[~switched], "a copy of another row")
        return _merged(run, context, "last")
    if choice is None and not tied.all():
        disordered = np.any(np.diff(run.lines) < 0)
        smooth, persistent = _patterns(steps[:, moving], tied)
        ts = _even_clock(run.ts, smooth) if smooth or not persistent else None
        if ts is not None and not disordered:
            context.note("times are rounded until they collide, so they were made even")
            return run._replace(ts=ts)
        # A few ties can be averaged whatever they are, and twenty a time never.
        if disordered or tied.mean() > (0.2 if smooth or persistent else 0.95):
            i = np.argmax(tied & steps.any(axis=1))
            raise ValueError(
                f"{context.word} {run.lines[i]} and {context.word} {run.lines[i + 1]} "
                f"have the same time, {run.ts[i]}, in one run, and seem no replicates. "
                "Tell them apart with run=, backwards='split' or variable=, pass "
                "time_step= if the clock is coarse, or else replicates='mean'."
            )
    context.note("averaged the replicates at {lines} (see replicates=)", later)
    return _merged(run, context, "mean")


def _patterns(steps: np.ndarray, tied: np.ndarray) -> tuple[bool, bool]:
    """Whether the motion goes on through the ties, and whether their rows keep apart.

    Replicates differ by independent errors. Then a step within a tie is anticorrelated
    with the next step, and uncorrelated with the same step at the next time.
    """

    def correlation(a: np.ndarray, b: np.ndarray) -> float:
        values = np.sum(a * b, 0) / np.sqrt(np.sum(a * a, 0) * np.sum(b * b, 0))
        return float(np.median(np.nan_to_num(values))) if len(a) > 5 and a.size else 0.0

    near = tied[1:] | tied[:-1]
    # The points of a grid are smooth too, but jump back between times.
    jumps = np.mean(steps[~tied] ** 2, 0) > 25 * np.mean(steps[tied] ** 2, 0)
    smooth = correlation(steps[1:][near], steps[:-1][near]) > 0.5 and not jumps.any()
    first = steps[tied & ~np.r_[False, tied[:-1]]]
    return smooth, correlation(first[1:], first[:-1]) > 0.9


def _even_clock(ts: np.ndarray, smooth: bool) -> np.ndarray | None:
    """The line through the times against their index, if rounding explains the rest."""
    ticks, index, counts = np.unique(ts, return_inverse=True, return_counts=True)
    # Noise can hide the motion, but replicates are few, and their counts have no beat.
    many = counts.max() > max(20, 1.2 * min(counts[0], counts[-1]))
    beats = many or np.count_nonzero(np.diff(counts)) > 10
    if len(ticks) < 3 or not (smooth or beats):
        return None
    gaps = np.diff(ticks)
    resolution = np.maximum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])[index]
    mean = lambda x: np.sum(x / resolution**2) / np.sum(resolution**-2)
    k, elapsed = np.arange(len(ts)) - mean(np.arange(len(ts))), ts - ts[0]
    line = mean(elapsed) + k * mean(k * elapsed) / mean(k * k)
    return ts[0] + line if np.all(abs(line - elapsed) < 0.75 * resolution) else None


def _merged(run: Run, context: Context, how: str) -> Run:
    """One row for each time, or two where an input that is interpolated steps."""
    new = np.diff(run.ts, prepend=np.nan) != 0
    if "inputs" in run.values and not context.options.hold_inputs:
        steps = np.nan_to_num(np.diff(run.values["inputs"], axis=0)).any(axis=1)
        new[1:] |= steps & (run.ts[1:] > run.ts[0])
    groups: Any = lambda x: pd.DataFrame(x).groupby(np.cumsum(new))
    values = {role: groups(x).agg(how).to_numpy() for role, x in run.values.items()}
    if "inputs" in values:
        values["inputs"] = groups(run.values["inputs"]).last().to_numpy()
    if how == "mean" and "errors" in values:
        ys, sigma = run.values["states"], run.values["errors"]
        weights = np.where(np.isnan(ys), np.nan, sigma**-2.0)
        total = groups(weights).sum(min_count=1).to_numpy()
        values["states"] = groups(weights * ys).sum().to_numpy() / total
        values["errors"] = total**-0.5
    return Run(run.label, run.lines[new], run.ts[new], values)
