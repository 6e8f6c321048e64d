"""Long tables, whose rows each hold one value and name its variable, become wide."""

import numpy as np
import pandas as pd

from ._context import check_limit
from ._names import is_time, stem
from ._roles import counts_rows, holds_labels, labels_runs, time_and_run
from ._runs import even_times, group_rows, in_order, join_labels, part_labels, split_by
from ._table import Column, Columns, Table, make_table, show
from ._times import holds_dates, times


def widen(table: Table) -> Table:
    """A table with a column for each variable if this one is long, or else itself."""
    if (found := _long_columns(table)) is None:
        return table
    variable, value = found
    context = table.context
    blank = (variable[0].labels[0] < 0) & np.isnan(value.numbers)
    if blank.any() and not blank.all():
        context.skip(table.lines[blank], "no variable")
        table = table.select(~blank, table.columns)
        *variable, value = (table.columns[x.position] for x in (*variable, value))
    codes, names = _variables(variable)
    # An input is one of the variables, or else a column of its own.
    beside = [x for x in table.items("inputs") if isinstance(x, str) and x not in names]
    beside = [x for item in beside for x in table.matches(item)[:1]]
    errors = [x for x in table.columns if x.named("error", "maybe error") and x.sample]
    errors = table.find("errors") if context.options.errors is not None else errors
    time, run, ts = _time_and_run(table, variable, [value, *beside, *errors], codes)
    beside = [x for x in beside if x not in time]
    errors = [x for x in errors if len(x.values) and x is not value][:1]
    labels, rows, runs = _series(table, run, ts, codes)
    # The k-th values of the variables at one time make its k-th row.
    keys = pd.DataFrame({"run": runs, "time": ts[rows], "variable": codes[rows]})
    keys["variable"] = keys.groupby(list(keys)).cumcount()
    _, first, place = np.unique(keys, True, True, axis=0)
    check_limit(cells=len(first) * len(names))
    blocks = np.full((1 + len(errors), len(names), len(first)), np.nan)
    blocks[:, codes[rows], place] = [x.numbers[rows] for x in (value, *errors)]
    context.note(f"a long table: {show(variable)} names what {value.name!r} holds")
    unused = table.without(variable, [value], time, run, beside, errors)
    context.leave_out((x.name for x in unused), "not the values")
    # The variables come first, so that a position in states= counts them.
    columns = [*zip(names, blocks[0], strict=True)]
    columns += [(x.name, _once_a_time(x, rows, place)) for x in beside]
    clock = len(columns)
    columns.append((time[0].name if time else "time", ts[rows[first]]))
    if any(labels):
        title = "/".join(x.name for x in run) or "run"
        columns.append((title, np.array(labels, object)[runs[first]]))
    context = context.with_options(
        time=clock,
        run=list(range(clock + 1, len(columns))),
        errors=None,
        time_step=None,
        time_format=None,
        # Under one condition, the values at one time can only be replicates.
        replicates=context.options.replicates or ("mean" if run else None),
    )
    for block in blocks[1:]:
        columns += zip([f"error of {x}" for x in names], block, strict=True)
    titles, cells = map(list, zip(*columns, strict=True))
    wide = make_table(titles, cells, table.lines[rows[first]], context)
    wide.columns[clock].unit = time[0].unit if time else ""
    for column in [x for x in unused if stem(x.name) in ("unit", "units")][:1]:
        _set_units(wide, column, codes)
    return wide


def _long_columns(table: Table) -> tuple[Columns, Column] | None:
    """The columns that name the variable, and the one of values."""
    variable, value = table.find("variable"), table.find("value")
    told = bool(variable or value)
    if not told and any(map(table.matches, table.items("states"))):
        return None
    inputs = [table.matches(str(item)) for item in table.items("inputs")]
    free = table.without(variable, value, *map(table.find, ("time", "run")), *inputs)
    keys = [x for x in free if x.named("variable") and _holds_names(x)]
    generic = [x for x in free if x.named("value") and x.is_numeric]
    if not (told or keys or generic):
        return None
    words = [x for x in free if _holds_names(x) and not _labels_runs(x)]
    words = [x for x in words if len(x.labels[1]) > 1]
    if not variable:
        hinted = [x for x in words if x.named("maybe variable") and (generic or value)]
        # One variable alone makes a long table only beside a column of "value"s.
        keys = [x for x in keys if x in words or generic or value]
        variable = keys or hinted or (words if value else [])
        if len(variable) > 1 or (value and not variable):
            raise ValueError(
                f"it is unclear which of {show(variable or free)} names the variables. "
                "Choose one or several with variable=."
            )
    if not variable:
        return None
    numeric = [x for x in free if x not in variable and _may_hold_values(x, table)]
    amounts = [x for x in numeric if x.named("maybe value")]
    value = value or generic or amounts or numeric
    if len(value) == 1:
        # Otherwise the words may only annotate the samples of a single state.
        sure = told or (keys and (generic or amounts))
        if sure or not _one_row_a_time(table, table.without(variable, value)):
            return variable, value[0]
        table.context.note(f"if {show(variable)} names variables, pass it as variable=")
    if told:
        raise ValueError(
            f"it is unclear which of {show(value or free)} holds values. Pass value=."
        )
    return None


def _one_row_a_time(table: Table, free: Columns) -> bool:
    """Whether time rises from each row to the next of its run."""
    try:
        _, run, ts = time_and_run(table, free, [])
        return all(np.all(np.diff(ts[x]) > 0) for _, x in group_rows(table, run, ts))
    except ValueError:
        return False


def _holds_names(column: Column) -> bool:
    """Whether a column repeats words, or numbers the channels of a logger."""
    if column.is_numeric:
        return stem(column.name) in ("channel", "variable") and holds_labels(column)
    if is_time(column.name) or holds_dates(column):
        return False
    codes, names = column.labels
    # Remarks on a few rows are no names.
    return max(len(names), len(codes) / 2) < int(np.count_nonzero(codes >= 0))


def _labels_runs(column: Column) -> bool:
    labels = labels_runs(column) or column.named("condition", "maybe run")
    return labels and not column.named("variable", "maybe variable")


def _may_hold_values(column: Column, table: Table) -> bool:
    if is_time(column.name) or column.named("maybe time", "error", "maybe error"):
        return False
    is_label = _labels_runs(column) or counts_rows(column, table)
    return not is_label and column.is_numeric and bool(column.sample)


def _variables(columns: Columns) -> tuple[np.ndarray, list[str]]:
    """Each row's variable, as an index into their names. Several columns are joined."""
    for column in columns:
        for i in np.flatnonzero(column.labels[0] < 0):
            raise ValueError(
                f"{column.cell(i)} names no variable. Fill it in, or leave it out with "
                "skip_lines=."
            )
    codes, names = join_labels([x.labels for x in columns], len(columns[0].cells), "_")
    check_limit(columns=len(names))
    # A number in states= would be taken for a position.
    return codes, [f"{columns[0].name}{x}" if x.isdecimal() else x for x in names]


def _time_and_run(
    table: Table, variable: Columns, taken: Columns, codes: np.ndarray
) -> tuple[Columns, Columns, np.ndarray]:
    """The rows of one variable are an ordinary table, in which these are guessed."""
    time, run, context = table.find("time"), table.find("run"), table.context
    if taken[0] in variable or {*time, *run} & {*variable, taken[0]}:
        raise ValueError("time=, run=, variable= and value= need different columns.")
    free = [x for x in table.without(variable, taken, time, run) if x.sample]
    if context.options.run is None:
        named = [x for x in free if labels_runs(x) or x.named("condition")]
        groups = np.zeros_like(codes)
        for column in named:
            if (finer := _refine(groups, column)).max() > groups.max():
                run, groups = [*run, column], finer
        run, free = run or named[:1], [x for x in free if x not in named]
    if (step := context.options.time_step) is not None:
        return [], run, even_times(table, run + variable, float(step))
    one = table.select(codes == np.bincount(codes).argmax(), table.columns)
    one.sampling, given = None, [x.position for x in run] or context.options.run
    one.context = context.fork(context.word).with_options(run=given)
    for column in one.columns:
        column.context = one.context
    # A column that the variable fixes, such as its unit, labels no runs.
    free = [x.position for x in free if _refine(codes, x).max() > codes.max()]
    found = time_and_run(one, [one.columns[j] for j in free], [])[:2]
    time, run = ([table.columns[x.position] for x in columns] for columns in found)
    return time, run, times(*time)


def _refine(codes: np.ndarray, column: Column) -> np.ndarray:
    """The groups in `codes`, split by the column's labels."""
    more, words = column.labels
    return pd.factorize(codes * (len(words) + 1) + more + 1)[0]


def _series(
    table: Table, run: Columns, ts: np.ndarray, codes: np.ndarray
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The runs' labels, the rows that they use, and each such row's run."""
    labels, runs = [], []
    for name, rows in group_rows(table, run, ts):
        parts = [in_order(table, x, ts, bool(run)) for x in split_by(codes[rows], rows)]
        if len({*map(len, parts)}) > 1:
            raise ValueError(
                "time starts again more often for some variables than for others. Add "
                "a column that labels the runs, and name it with run=."
            )
        labels += part_labels(name, len(parts[0]))
        runs += map(np.concatenate, zip(*parts, strict=True))
    return labels, np.concatenate(runs), np.repeat(range(len(runs)), [*map(len, runs)])


def _once_a_time(column: Column, rows: np.ndarray, place: np.ndarray) -> np.ndarray:
    """The column's value in each row of the wide table, which is `place` for `rows`."""
    values = column.numbers[rows]
    known = ~np.isnan(values)
    wide = np.full(place.max() + 1, np.nan)
    wide[place[known]] = values[known]
    for i in rows[known & (wide[place] != values)]:
        raise ValueError(
            f"{column.cell(i)} differs from another row of that time and run. An input "
            "has one value at a time."
        )
    return wide


def _set_units(wide: Table, units: Column, codes: np.ndarray) -> None:
    more, words = units.labels
    for code, unit in np.unique(np.c_[codes, more][more >= 0], axis=0).tolist():
        if (column := wide.columns[code]).unit:
            raise ValueError(
                f"{column.name!r} is given in {column.unit!r} and in {words[unit]!r}. "
                "Convert one of them."
            )
        column.unit = words[unit]
