"""Whether a table is long, and which columns then hold its variables and values."""

import numpy as np

from ._guess import counts_rows, guess_time, holds_labels, labels_runs, named_run
from ._names import (
    is_condition,
    is_time,
    is_uncertainty,
    is_value_name,
    is_variable,
    may_be_run,
    may_be_time,
    may_be_value,
    may_be_variable,
    stem,
)
from ._numbers import is_numeric, sample
from ._runs import group_rows, labels
from ._table import Table
from ._times import holds_dates, times


def long_columns(table: Table) -> tuple[list[int], int] | None:
    """The columns that name the variable, and the one of values."""
    variable, value = table.find("variable"), table.find("value")
    told = bool(variable or value)
    if not told and any(map(table.matches, table.items("states"))):
        return None
    taken = {*variable, *value, *table.find("time"), *table.find("run")}
    taken |= {j for item in table.items("inputs") for j in table.matches(str(item))}
    free = [j for j in range(len(table.names)) if j not in taken]
    named = lambda test, js: [j for j in js if test(table.names[j])]
    keys = [j for j in named(is_variable, free) if _holds_names(table, j)]
    generic = [j for j in named(is_value_name, free) if is_numeric(table, j)]
    if not (told or keys or generic):
        return None
    words = [j for j in free if _holds_names(table, j) and not _labels_runs(table, j)]
    words = [j for j in words if len(labels(table, j)[1]) > 1]
    if not variable:
        hinted = named(may_be_variable, words) if generic or value else []
        # One variable alone makes a long table only beside a column of "value"s.
        keys = [j for j in keys if j in words or generic or value]
        variable = keys or hinted or (words if value else [])
        if len(variable) > 1 or (value and not variable):
            raise ValueError(
                f"it is unclear which of {table.show(variable or free)} names the "
                "variables. Choose one or several with variable=."
            )
    if not variable:
        return None
    if not value:
        numeric = [j for j in free if j not in variable and _may_hold_values(table, j)]
        value = generic or named(may_be_value, numeric) or numeric
    if len(value) == 1:
        # Otherwise the words may only annotate the samples of a single state.
        sure = told or (keys and (generic or named(may_be_value, value)))
        if sure or not _one_row_a_time(table, [*variable, *value]):
            return variable, value[0]
        table.notes.append(
            f"if {table.show(variable)} names variables, pass it as variable="
        )
    if told:
        raise ValueError(
            f"it is unclear which of {table.show(value or free)} holds the values. "
            "Choose one with value=."
        )
    return None


def _one_row_a_time(table: Table, taken: list[int]) -> bool:
    """Whether time rises from each row to the next of its run."""
    trial = table.select(np.arange(len(table.lines)), range(len(table.names)))
    free = [j for j in range(len(table.names)) if j not in taken]
    if table.options.time_step is not None:
        return True
    try:
        run = trial.find("run") or named_run(trial, free)
        free = [j for j in free if j not in run]
        ts = times(trial, trial.find("time") or guess_time(trial, free, run))
        groups = group_rows(trial, run, ts)
    except ValueError:
        return False
    return all(np.all(np.diff(ts[rows]) > 0) for _, rows in groups)


def _holds_names(table: Table, j: int) -> bool:
    """Whether a column repeats words, or numbers the channels of a logger."""
    if is_numeric(table, j):
        numbered = stem(table.names[j]) in ("channel", "variable")
        return numbered and holds_labels(table, j)
    if is_time(table.names[j]) or holds_dates(table, j):
        return False
    codes, names = labels(table, j)
    # Remarks on a few rows are no names.
    return max(len(names), len(codes) / 2) < int(np.count_nonzero(codes >= 0))


def _labels_runs(table: Table, j: int) -> bool:
    name = table.names[j]
    if is_variable(name) or may_be_variable(name):
        return False
    return labels_runs(table, j) or is_condition(name) or may_be_run(name)


def _may_hold_values(table: Table, j: int) -> bool:
    name = table.names[j]
    if is_time(name) or may_be_time(name) or is_uncertainty(name):
        return False
    if _labels_runs(table, j) or counts_rows(table, j):
        return False
    return is_numeric(table, j) and bool(sample(table, j))
