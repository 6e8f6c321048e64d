"""Finding the time and run columns, by name and else by the shape of their values."""

import re

import numpy as np

from ._column import Column, show
from ._names import TIME_UNIT, is_surely_time, is_time, stem
from ._runs import is_even
from ._table import Table
from ._times import holds_clock, holds_dates


def named_run(free: list[Column]) -> list[Column]:
    return _one_grouping([x for x in free if labels_runs(x)])


def labels_runs(column: Column) -> bool:
    """Whether a column is named like a run, and holds labels, not measurements."""
    if not column.named("run"):
        return False
    values = _in_runs(column, [])
    return bool(np.all(values % 1 == 0) or 2 * len(np.unique(values)) <= len(values))


def holds_labels(column: Column) -> bool:
    if column.cells.dtype.kind == "M" or np.any(_in_runs(column, []) % 1 != 0):
        return False
    codes, names = column.labels
    return 0 < 2 * len(names) <= len(codes) and bool(codes[0] >= 0)


def may_be_clock(column: Column, run: list[Column]) -> bool:
    """Whether the values allow a time: apart from ties they rise, or they are even."""
    values = _in_runs(column, run)
    values = values[np.diff(values, prepend=np.nan) != 0]
    return len(values) < 2 or _rises(values) or _is_clock(column, run)


def counts_rows(column: Column, table: Table) -> bool:
    """Whether a column is a row number, by its name and its values."""
    leads = column.position == 0
    maybe = leads and (column.named("maybe counter") or stem(column.unit) == "sequence")
    if not (column.named("counter") or maybe or (leads and column.unnamed)):
        return False
    values = column.values
    if len(values) < 2 or np.any(values != np.round(values)):
        return False
    steps = np.diff(values)
    if column.unnamed:
        return sum(not x.unnamed for x in table.columns) > 1 or all(steps == 1)
    if maybe:
        return _rises(values) and bool(np.all(steps[steps > 0] == 1))
    return len(np.unique(values)) == len(values) or _rises(values)


def guess_time(table: Table, free: list[Column], run: list[Column]) -> list[Column]:
    """One column, or one of dates and one of times of day, or none."""
    named = [x for x in free if is_time(x.name)]
    sure = [x for x in named if is_surely_time(x.name)]
    if len(sure) > 1 or any(x.named("homonym") for x in sure):
        clocks = [x for x in sure if may_be_clock(x, run)]
        sure = clocks or [x for x in sure if not x.named("homonym")]
    dates = [x for x in sure or free if holds_dates(x)]
    if len(dates) == 2 and all(x in dates for x in sure):
        day, clock = sorted(dates, key=holds_clock)
        if holds_clock(clock) and not holds_clock(day):
            return [day, clock]
    found = [x for x in sure if x not in dates]
    if not sure:
        labelled = free and len(table.columns) > 2 and holds_labels(free[0])
        if not run and labelled and not _rises(_in_runs(free[0], [])):
            run = free[:1]
        found = [x for x in named if _is_clock(x, run)]
    found = found or dates or _by_shape(table, free, run)
    if not all(is_copy(x, found[0]) for x in found[1:]):
        raise ValueError(
            f"the columns {show(found)} could each be the time. Pass time=."
        )
    return found[:1]


def is_copy(column: Column, clock: Column) -> bool:
    """Whether a column repeats the clock, as it does if each channel has its own."""
    alike = column.name == clock.name or (column.unnamed and clock.unnamed)
    return alike and column.equals(clock)


def guess_run(free: list[Column], time: Column, ts: np.ndarray) -> list[Column]:
    """A column of labels under each of which no time comes twice."""
    timed = ~np.isnan(ts)
    goes_back = np.any(np.diff(ts[timed]) <= 0)
    ticks = np.unique(ts, return_inverse=True)[1]
    repeated = lambda x: (len(x) - len(np.unique(x))) / len(x) if len(x) else np.nan
    found = []
    for column in free:
        hinted, leads = column.named("maybe run"), column.position < time.position
        if not (goes_back or hinted or leads) or not holds_labels(column):
            continue
        codes, names = column.labels
        if len(column.values) and not hinted:
            # Whole numbers may be a state, so they must lead or count the runs.
            values = np.unique(column.values[codes >= 0])
            counts = len(values) > 1 and values[0] <= 1 and np.all(np.diff(values) == 1)
            labels = counts or (leads and (column.unnamed or len(names) > 1))
            if not labels or not (goes_back or column.unnamed):
                continue
        known = timed & (codes >= 0)
        pairs = codes[known] * len(ts) + ticks[known]
        changes = np.count_nonzero(np.diff(codes[known]))
        # Labels that split the rows at random are no runs, unless times repeat.
        needed = repeated(ticks[known]) > 0.3 or hinted or leads
        if repeated(pairs) < 0.05 and (changes < len(names) or needed):
            found.append(column)
    for column in found:
        if stem(column.name) in ("variable", "var", "quantity", "channel"):
            raise ValueError(
                f"column {column.name!r} seems to name states. Pass it as variable= "
                "and their values' column as value=, or as run= if it labels the runs."
            )
    hinted = [x for x in found if x.named("maybe run")]
    words = [x for x in found if x.position < time.position or not x.is_numeric]
    return _one_grouping(hinted or words or found)


def _one_grouping(found: list[Column]) -> list[Column]:
    if len(found) > 1:
        found = [x for x in found if x.labels[0].max() > 0] or found
        if any(np.any(x.labels[0] != found[0].labels[0]) for x in found):
            raise ValueError(
                f"the columns {show(found)} could each label the runs. Choose one or "
                "several with run=."
            )
    return found[:1]


def _in_runs(column: Column, run: list[Column]) -> np.ndarray:
    values = column.values
    if run and len(values):
        values = values[np.lexsort([x.labels[0] for x in run])]
    return values[~np.isnan(values)]


def _rises(values: np.ndarray) -> bool:
    """Whether the values rise, but for single steps back to a new beginning."""
    steps = np.diff(values)
    back = steps <= 0
    if len(steps) == 0 or back.mean() > 0.4 or np.any(back[1:] & back[:-1]):
        return False
    return bool(np.all(-steps[back] > np.median(steps[~back])))


def _is_clock(column: Column, run: list[Column]) -> bool:
    values = _in_runs(column, run)
    if _rises(values) or holds_dates(column):
        return True
    # Shuffled times are still evenly spaced, and none of them is much more common.
    ticks, counts = np.unique(values, return_counts=True)
    return is_even(ticks) and int(counts.max()) <= (len(run[0].labels[1]) if run else 1)


def _by_shape(table: Table, free: list[Column], run: list[Column]) -> list[Column]:
    values = {x: _in_runs(x, run) for x in free if x not in run and x.is_numeric}
    empty = any(x.named("maybe time") and not x.sample for x in values)
    if not values or (empty and table.sampling):
        return []
    rising = [x for x in values if _rises(values[x])]
    hinted = [x for x in rising if x.named("maybe time")]
    counters = [x for x in rising if counts_rows(x, table)]
    found = [x for x in rising if x not in counters and is_even(values[x])]
    first, ts = next(iter(values.items()))
    # Uneven and rising is also what a state may be, so it must lead an unnamed table,
    # and keep to any stated interval, in a unit that may differ by thousands.
    if first.unnamed and first in rising and first not in found and not counters:
        ratio = np.median(np.diff(ts)) / table.sampling.step if table.sampling else 1
        found += [first] * bool(abs((np.log10(ratio) + 1.5) % 3 - 1.5) < 0.3)
    # Times that were rounded until they collide still never fall.
    timed = re.fullmatch(TIME_UNIT, first.unit) or first.named("maybe time")
    tied = (timed or (first.unnamed and any(ts % 1))) and all(np.diff(ts) >= 0)
    return hinted or found or counters or [first] * bool(tied and len({*ts}) > 10)
