"""Runs side by side, with one clock or one each, become a table each."""

import dataclasses

import numpy as np

from ._guess import guess_time, may_be_clock
from ._names import is_time, may_be_temperature
from ._numbers import gaps, is_numeric, sample
from ._table import Table, listing
from ._tags import Grouping, groupings, short_tag

_Groups = dict[str, dict[int, str]]


def separate_runs(table: Table) -> dict[str, Table]:
    """The table of each run by its label, or else the table itself, under ""."""
    names = ["" if j in table.unnamed else x for j, x in enumerate(table.names)]
    found = list(groupings(names, table.captions))
    choice = table.options.side_by_side
    if choice == "states":
        if found:
            _as_states(table, found[0].groups)
        return {"": table}
    if choice == "runs":
        return _tables(table, found[0].groups if found else _one_column_each(table))
    for grouping in found:
        if not _chosen_singly(table, grouping.groups) and _are_runs(table, grouping):
            return _tables(table, grouping.groups)
    if found and table.options.states is None and _end_apart(table, found[0].groups):
        table.notes.append(
            f"the columns of {listing([*map(repr, found[0].groups)], 4)} end at "
            "different rows. If they are separate runs, pass side_by_side='runs'"
        )
    return {"": table}


def _chosen_singly(table: Table, groups: _Groups) -> bool:
    """Whether `states=` picks columns out of the groups, and not quantities."""
    tagged = {j for group in groups.values() for j in group}
    matches = map(table.matches, table.items("states"))
    return any(len(match) == 1 and match[0] in tagged for match in matches)


def _are_runs(table: Table, grouping: Grouping) -> bool:
    groups, says_run, vague = grouping
    if says_run:
        return True
    clocks = _own_clocks(table, groups)
    if not (clocks or vague):
        return False
    # Bodies that were recorded together have names, and their clocks agree.
    if clocks and (_differ(table, clocks) or all(map(str.isdecimal, groups))):
        return True
    columns = sorted(j for group in groups.values() for j in group)
    repeated = len({table.names[j] for j in columns}) < len(columns)
    raise ValueError(
        f"the columns {'named ' * repeated}{table.show(columns)} could be separate "
        "runs, or the states of one. Pass side_by_side='runs' or "
        "side_by_side='states', or choose some by position with states=."
    )


def _as_states(table: Table, groups: _Groups) -> None:
    """Tell the groups' columns apart by name, and keep one of their clocks."""
    if clocks := _own_clocks(table, groups):
        if _differ(table, clocks):
            raise ValueError(
                f"the times {table.show(clocks)} differ, so a row is no sample of one "
                "run. Pass side_by_side='runs', or write a long table."
            )
        table.spare |= dict.fromkeys(clocks, "the time again")
        if table.options.time is None and table.options.time_step is None:
            table.options = dataclasses.replace(table.options, time=clocks[0])
    if len({*table.names}) < len(table.names):
        for tag, group in groups.items():
            for j, quantity in group.items():
                table.names[j] = f"{tag}_{quantity}"


def _differ(table: Table, columns: list[int]) -> bool:
    first, *others = (table.columns[j].astype(str) for j in columns)
    return any(not np.array_equal(first, other) for other in others)


def _own_clocks(table: Table, groups: _Groups) -> list[int]:
    """A column of times from each group, or none unless all have one."""
    clocks = []
    for group in groups.values():
        named = [
            j for j, x in group.items() if is_time(x) and not may_be_temperature(x)
        ]
        named = [j for j in named if may_be_clock(table, j, [])]
        if not named or len(group) < 2:
            return []
        clocks.append(named[0])
    return clocks


def _filled(table: Table, columns: list[int]) -> np.ndarray:
    """Which rows have anything in these columns."""
    empty = [
        gaps(table, j) if x.dtype == object else np.isnan(x)
        for j, x in ((j, table.columns[j]) for j in columns)
    ]
    return ~np.all(empty, axis=0)


def _end_apart(table: Table, groups: _Groups) -> bool:
    last = table.select(np.array([-1]), range(len(table.names)))
    return not all(_filled(last, [*group])[0] for group in groups.values())


def _one_column_each(table: Table) -> _Groups:
    taken = table.find("time") + table.find("run")
    free = [j for j in range(len(table.names)) if j not in taken and sample(table, j)]
    if table.options.time is None and table.options.time_step is None:
        taken += guess_time(table, free, [])
    free = [j for j in free if j not in taken and is_numeric(table, j)]
    if len({table.names[j] for j in free}) < max(len(free), 2):
        raise ValueError(
            f"side_by_side='runs', but the columns {table.show(free)} form no groups. "
            "Name them like 'Run 1: x', 'Run 2: x'."
        )
    return {table.names[j]: {j: "value"} for j in free}


def _tables(table: Table, groups: _Groups) -> dict[str, Table]:
    quantities = {j: x for group in groups.values() for j, x in group.items()}
    shared = [j for j in range(len(table.names)) if j not in quantities]
    shared = [j for j in shared if j not in table.unnamed or sample(table, j)]
    names = {j: table.names[j] for j in shared} | quantities
    # A shared clock may be named in the row above the others' names.
    for row in table.captions:
        for j in table.unnamed.intersection(shared):
            names[j] = row[j] if j < len(row) and row[j] else names[j]
    options = dataclasses.replace(table.options, **_by_name(table, names))
    short = len({*map(short_tag, groups)}) == len(groups)
    tables, empty = {}, []
    for tag, group in groups.items():
        rows = np.flatnonzero(_filled(table, [*group]))
        if len(rows) == 0:
            empty.append(repr(tag))
            continue
        columns = sorted([*shared, *group])
        part = table.select(np.arange(rows[-1] + 1), columns)
        part.names, part.options = [names[j] for j in columns], options
        part.unnamed = {k for k in part.unnamed if part.names[k] == f"c{columns[k]}"}
        part.spare = {columns.index(j): "belongs to no run" for j in shared}
        tables[short_tag(tag) if short else tag] = part
    if not tables:
        raise ValueError(f"the runs {listing(empty)} are all empty.")
    notes = [f"read {listing([*map(repr, groups)], 4)} as runs side by side"]
    notes += [f"skipped {listing(empty, 4)} (empty)"] * bool(empty)
    next(iter(tables.values())).notes += table.notes + notes
    return tables


def _by_name(table: Table, names: dict[int, str]) -> dict[str, object]:
    """The options that name columns, in words that hold in each run's table."""
    changes = {}
    for option in (
        "time",
        "run",
        "states",
        "derivatives",
        "inputs",
        "variable",
        "value",
    ):
        items = []
        for item in table.items(option):
            match = table.matches(item)
            items.append(names.get(match[0], item) if len(match) == 1 else item)
        if items and option in ("time", "value"):
            changes[option] = items[0]
        elif items:
            changes[option] = list(dict.fromkeys(items))
    return changes
