"""Finding the time and run columns, by name and else by the shape of their values."""

import contextlib

import numpy as np

from ._names import (
    is_counter,
    is_homonym,
    is_run,
    is_time,
    may_be_run,
    may_be_temperature,
    may_be_time,
    stem,
)
from ._numbers import is_numeric, numbers
from ._runs import is_even, labels
from ._table import Table
from ._times import holds_clock, holds_dates


def named_run(table: Table, free: list[int]) -> list[int]:
    return _one_grouping(table, [j for j in free if labels_runs(table, j)])


def labels_runs(table: Table, j: int) -> bool:
    """Whether a column is named like a run, and holds labels, not measurements."""
    if not is_run(table.names[j]):
        return False
    values = _values(table, j)
    values = values[~np.isnan(values)]
    return bool(np.all(values % 1 == 0) or 2 * len(np.unique(values)) <= len(values))


def may_be_clock(table: Table, j: int, run: list[int]) -> bool:
    """Whether the values allow a time: apart from ties they rise, or they are even."""
    values = _in_runs(table, j, run)
    values = values[np.diff(values, prepend=np.nan) != 0]
    return len(values) < 2 or _rises(values) or _is_clock(table, j, run)


def guess_time(table: Table, free: list[int], run: list[int]) -> list[int]:
    """One column, or one of dates and one of times of day."""
    named = [j for j in free if is_time(table.names[j])]
    sure = [j for j in named if not may_be_temperature(table.names[j])]
    if len(sure) > 1 or any(is_homonym(table.names[j]) for j in sure):
        clocks = [j for j in sure if may_be_clock(table, j, run)]
        sure = clocks or [j for j in sure if not is_homonym(table.names[j])]
    dates = [j for j in sure or free if holds_dates(table, j)]
    if len(dates) == 2 and all(j in dates for j in sure):
        day, clock = sorted(dates, key=lambda j: holds_clock(table, j))
        if holds_clock(table, clock) and not holds_clock(table, day):
            return [day, clock]
    found = [j for j in sure if j not in dates]
    if not sure:
        run = run or _leading_labels(table, free)
        found = [j for j in named if j not in sure and _is_clock(table, j, run)]
    found = found or dates or _by_shape(table, free, run)
    if len(found) > 1:
        raise ValueError(
            f"the columns {table.show(found)} could each be the time. Pass time=."
        )
    if not found:
        raise ValueError(
            f"none of the columns {table.show(free)} is clearly the time. Name it with "
            "time=, give the interval between rows with time_step=, or see header=."
        )
    return found


def guess_run(table: Table, free: list[int], time: int, ts: np.ndarray) -> list[int]:
    """A column of labels under each of which no time comes twice."""
    timed = ~np.isnan(ts)
    goes_back = np.any(np.diff(ts[timed]) <= 0)
    ticks = np.unique(ts, return_inverse=True)[1]
    repeated = lambda x: (len(x) - len(np.unique(x))) / len(x) if len(x) else np.nan
    found = []
    for j in free:
        hinted = may_be_run(table.names[j])
        if not (goes_back or hinted or j < time) or not holds_labels(table, j):
            continue
        codes, names = labels(table, j)
        if len(_values(table, j)) and not hinted:
            # Whole numbers may be a state, so they must lead or count the runs.
            values = np.unique(_values(table, j)[codes >= 0])
            counts = len(values) > 1 and values[0] <= 1 and np.all(np.diff(values) == 1)
            leads = j < time and (j in table.unnamed or len(names) > 1)
            if not (counts or leads) or not (goes_back or j in table.unnamed):
                continue
        known = timed & (codes >= 0)
        pairs = codes[known] * len(ts) + ticks[known]
        changes = np.count_nonzero(np.diff(codes[known]))
        # Labels that split the rows at random are no runs, unless times repeat.
        needed = repeated(ticks[known]) > 0.3 or hinted or j < time
        if repeated(pairs) < 0.05 and (changes < len(names) or needed):
            found.append(j)
    for j in found:
        if stem(table.names[j]) in ("variable", "var", "quantity", "channel"):
            raise ValueError(
                f"column {table.show([j])} seems to name states. Pass it as variable= "
                "and their values' column as value=, or as run= if it labels the runs."
            )
    hinted = [j for j in found if may_be_run(table.names[j])]
    words = [j for j in found if j < time or not is_numeric(table, j)]
    return _one_grouping(table, hinted or words or found)


def counts_rows(table: Table, j: int) -> bool:
    """Whether a column is a row number, by its name and its values."""
    if not (is_counter(table.names[j]) or j in table.unnamed):
        return False
    values = _values(table, j)
    if len(values) < 2 or np.any(values != np.round(values)):
        return False
    if j in table.unnamed and len(table.unnamed) >= len(table.names) - 1:
        return j == 0 and bool(np.all(np.diff(values) == 1))
    ticks = np.unique(values)
    counts = len(ticks) == len(values) or _rises(values)
    return (j == 0 and j in table.unnamed) or (counts and j not in table.unnamed)


def _values(table: Table, j: int) -> np.ndarray:
    """The column's numbers, or none if it holds anything else."""
    with contextlib.suppress(ValueError):
        if is_numeric(table, j):
            return numbers(table, j)
    return np.empty(0)


def holds_labels(table: Table, j: int) -> bool:
    if table.columns[j].dtype.kind == "M":
        return False
    values = _values(table, j)
    if np.any(np.nan_to_num(values) % 1 != 0):
        return False
    codes, names = labels(table, j)
    return 0 < 2 * len(names) <= len(codes) and bool(codes[0] >= 0)


def _leading_labels(table: Table, free: list[int]) -> list[int]:
    labelled = bool(free) and len(table.names) > 2 and holds_labels(table, free[0])
    return free[:1] if labelled and not _rises(_in_runs(table, free[0], [])) else []


def _one_grouping(table: Table, found: list[int]) -> list[int]:
    if len(found) > 1:
        codes = {j: labels(table, j)[0] for j in found}
        found = [j for j in found if codes[j].max() > 0] or found
        if any(np.any(codes[j] != codes[found[0]]) for j in found):
            raise ValueError(
                f"the columns {table.show(found)} could each label the runs. Choose "
                "one or several with run=."
            )
    return found[:1]


def _in_runs(table: Table, j: int, run: list[int]) -> np.ndarray:
    values = _values(table, j)
    if run and len(values):
        values = values[np.lexsort([labels(table, k)[0] for k in run])]
    return values[~np.isnan(values)]


def _rises(values: np.ndarray) -> bool:
    """Whether the values rise, but for single steps back to a new beginning."""
    steps = np.diff(values)
    back = steps <= 0
    if len(steps) == 0 or back.mean() > 0.4 or np.any(back[1:] & back[:-1]):
        return False
    return bool(np.all(-steps[back] > np.median(steps[~back])))


def _is_clock(table: Table, j: int, run: list[int]) -> bool:
    values = _in_runs(table, j, run)
    if _rises(values) or holds_dates(table, j):
        return True
    # Shuffled times are still evenly spaced, and none of them is much more common.
    ticks, counts = np.unique(values, return_counts=True)
    most = len(labels(table, run[0])[1]) if run else 1
    return is_even(ticks) and int(counts.max()) <= most


def _by_shape(table: Table, free: list[int], run: list[int]) -> list[int]:
    free = [j for j in free if j not in run and is_numeric(table, j)]
    rising = [j for j in free if _rises(_in_runs(table, j, run))]
    hinted = [j for j in rising if may_be_time(table.names[j])]
    counters = [j for j in rising if counts_rows(table, j)]
    first = [j for j in free if j not in counters][:1]
    even = [j for j in rising if is_even(_in_runs(table, j, run))]
    found = [j for j in rising if j not in counters and j in even]
    # Uneven and rising is also what a state may be, so it must lead an unnamed table.
    if first and first[0] in rising and first[0] in table.unnamed and not counters:
        found = sorted({*found, *first})
    return hinted or found or counters
