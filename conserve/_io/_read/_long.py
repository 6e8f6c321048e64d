"""Long tables, whose rows each hold one value and name its variable, become wide."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ._guess import (
    guess_run,
    guess_time,
    labels_runs,
)
from ._limits import check_limit
from ._long_columns import long_columns
from ._names import (
    is_condition,
    is_uncertainty,
    stem,
)
from ._numbers import numbers, sample
from ._runs import (
    group_rows,
    in_order,
    join_labels,
    labels,
    note_events,
    part_labels,
    times_of,
)
from ._table import Table
from ._times import times


def widen(table: Table) -> Table:
    """A table with a column for each variable if this one is long, or else itself."""
    found = long_columns(table)
    if found is None:
        return table
    variable, value = found
    blank = (labels(table, variable[0])[0] < 0) & np.isnan(numbers(table, value))
    if blank.any() and not blank.all():
        notes = [*table.notes, f"skipped {table.show_lines(blank)} (no variable)"]
        table = table.select(np.flatnonzero(~blank), range(len(table.names)))
        table.notes = notes
    codes, names = _variables(table, variable)
    # An input is one of the variables, or else a column of its own.
    beside = [x for x in table.items("inputs") if isinstance(x, str) and x not in names]
    beside = [j for item in beside for j in table.matches(item)[:1]]
    time, run, ts = _time_and_run(table, variable, value, beside, codes)
    beside = [j for j in beside if j not in time]
    values = numbers(table, value)
    labelled, clocks, blocks, lines, size = [], [], [], [], 0
    for label, series in _series(table, run, ts, codes, values):
        rows = np.concatenate(series)
        at = np.concatenate([times_of(table, ts, part) for part in series])
        ticks, first, place = np.unique(at, return_index=True, return_inverse=True)
        check_limit("cells", size := size + len(ticks) * len(names))
        block = np.full((len(ticks), len(names)), np.nan)
        block[place, codes[rows]] = values[rows]
        inputs = [_once_a_time(table, j, rows, place) for j in beside]
        blocks.append(np.column_stack([block, *inputs]))
        labelled += [label] * len(ticks)
        clocks.append(ticks)
        lines.append(table.lines[rows[first]])
    table.notes.append(
        f"a long table: {table.show(variable)} names the variables, and "
        f"{table.show([value])} holds their values"
    )
    used = {*variable, value, *time, *run, *beside}
    if unused := [j for j in range(len(table.names)) if j not in used]:
        table.notes.append(f"left out {table.show(unused)} (not the values)")
    units = _units(table, codes, names, unused)
    names = [*names, *(table.names[j] for j in beside)]
    if time and time[0] in table.units:
        units[len(names)] = table.units[time[0]]
    # The variables come first, so that a position in states= counts them.
    columns = [*np.concatenate(blocks).T, np.concatenate(clocks)]
    names = [*names, table.names[time[0]] if time else "time"]
    if any(labelled):
        columns.append(np.array(labelled, object))
        names.append("/".join(table.names[j] for j in run) or "run")
    clock = blocks[0].shape[1]
    options = dataclasses.replace(
        table.options,
        time=clock,
        run=list(range(clock + 1, len(names))),
        time_step=None,
        time_format=None,
    )
    rows = np.concatenate(lines)
    return Table(names, columns, rows, options, table.notes, table.line_word, units)


def _variables(table: Table, columns: list[int]) -> tuple[np.ndarray, list[str]]:
    """Each row's variable, as an index into their names. Several columns are joined."""
    codes, names = np.zeros(len(table.lines), int), [""]
    for j in columns:
        more, words = labels(table, j)
        if np.any(more < 0):
            raise ValueError(
                f"{table.cell(np.argmax(more < 0), j)} names no variable. Fill it in, "
                "or leave it out with skip_lines=."
            )
        codes, names = join_labels((codes, names), (more, words), "_")
    check_limit("columns", len(names))
    # A number in states= would be taken for a position.
    prefix = table.names[columns[0]]
    return codes, [f"{prefix}{x}" if x.isdecimal() else x for x in names]


def _time_and_run(
    table: Table, variable: list[int], value: int, inputs: list[int], codes: np.ndarray
) -> tuple[list[int], list[int], np.ndarray | None]:
    """The rows of one variable are an ordinary table, in which these are guessed."""
    time, run = table.find("time"), table.find("run")
    if value in variable or {*time, *run} & {*variable, value}:
        raise ValueError("time=, run=, variable= and value= need different columns.")
    taken = {*variable, value, *time, *run, *inputs}
    free = [j for j in range(len(table.names)) if j not in taken and sample(table, j)]
    free = [j for j in free if not is_uncertainty(table.names[j])]
    if table.options.run is None:
        named = [
            j for j in free if labels_runs(table, j) or is_condition(table.names[j])
        ]
        groups = np.zeros_like(codes)
        for j in named:
            if (finer := _refine(table, groups, j)).max() > groups.max():
                run, groups = [*run, j], finer
        run = run or named[:1]
        free = [j for j in free if j not in named]
    if table.options.time_step is not None:
        return [], run, None
    rows = np.flatnonzero(codes == np.bincount(codes).argmax())
    one = table.select(rows, range(len(table.names)))
    time = time or guess_time(one, free, run)
    ts = times(table, time)
    if table.options.run is None and not run:
        # A column that the variable fixes, such as its unit, labels no runs.
        free = [j for j in free if _refine(table, codes, j).max() > codes.max()]
        run = guess_run(one, [j for j in free if j not in time], time[0], ts[rows])
    return time, run, ts


def _refine(table: Table, codes: np.ndarray, j: int) -> np.ndarray:
    """The groups in `codes`, split by the labels in column `j`."""
    more, words = labels(table, j)
    return pd.factorize(codes * (len(words) + 1) + more + 1)[0]


def _series(
    table: Table,
    run: list[int],
    ts: np.ndarray | None,
    codes: np.ndarray,
    values: np.ndarray,
) -> list[tuple[str, tuple[np.ndarray, ...]]]:
    """Each run's label, and the rows of each of its variables in order of time."""
    runs, events = [], dict[str, list[Any]]()
    for name, rows in group_rows(table, run, ts):
        rows = rows[np.argsort(codes[rows], kind="stable")]
        each = np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1)
        parts = [
            in_order(table, x, ts, values[:, None], bool(run), events) for x in each
        ]
        if len({*map(len, parts)}) > 1:
            raise ValueError(
                "time starts again more often for some variables than for others. Add "
                "a column that labels the runs, and name it with run=."
            )
        series = zip(*parts, strict=True)
        runs += zip(part_labels(name, len(parts[0])), series, strict=True)
    note_events(table, events)
    return runs


def _once_a_time(
    table: Table, j: int, rows: np.ndarray, place: np.ndarray
) -> np.ndarray:
    """Column `j` at each time of a run, where `place` is each row's time."""
    values = numbers(table, j)[rows]
    known = ~np.isnan(values)
    column = np.full(place.max() + 1, np.nan)
    column[place[known]] = values[known]
    if np.any(differs := known & (column[place] != values)):
        raise ValueError(
            f"{table.cell(rows[np.argmax(differs)], j)} differs from another row of "
            "that time and run. An input has one value at a time."
        )
    return column


def _units(
    table: Table, codes: np.ndarray, names: list[str], unused: list[int]
) -> dict[int, str]:
    units = {}
    for j in [j for j in unused if stem(table.names[j]) in ("unit", "units")][:1]:
        more, words = labels(table, j)
        for code, unit in np.unique(np.c_[codes, more][more >= 0], axis=0).tolist():
            if units.setdefault(code, words[unit]) != words[unit]:
                raise ValueError(
                    f"{names[code]!r} is given in {units[code]!r} and in "
                    f"{words[unit]!r}. Convert one of them."
                )
    return units
