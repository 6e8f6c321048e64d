"""Runs side by side, with one clock or one each, become a table each."""

import numpy as np

from ._context import COLUMN_LISTS, listing
from ._names import groupings, is_surely_time, short_tag
from ._roles import may_be_clock, time_and_run
from ._table import Column, Columns, Table, show

# For each tag, the quantity in each of its columns.
_Groups = dict[str, dict[Column, str]]


def separate_runs(table: Table) -> dict[str, Table]:
    """The table of each run by its label, or else the table itself, under ""."""
    names = ["" if x.unnamed else x.name for x in table.columns]
    choice, first = table.context.options.side_by_side, None
    for places, says_run, vague in groupings(names, table.captions):
        groups = {k: {table.columns[j]: x[j] for j in x} for k, x in places.items()}
        first = first or groups
        if choice == "states":
            return {"": _as_states(table, groups)}
        if choice == "runs" or _are_runs(table, groups, says_run, vague):
            return _tables(table, groups)
    if choice == "runs":
        return _tables(table, _one_column_each(table))
    if first and not table.items("states"):
        last = table.select([-1], table.columns).columns
        if any(all(last[x.position].gaps[0] for x in xs) for xs in first.values()):
            table.context.note(
                f"the columns of {listing([*map(repr, first)], 4)} end at different "
                "rows. If they are separate runs, pass side_by_side='runs'"
            )
    return {"": table}


def _are_runs(table: Table, groups: _Groups, says_run: bool, vague: bool) -> bool:
    columns = sorted(set().union(*groups.values()), key=lambda x: x.position)
    # `states=` may pick columns out of the groups, and not quantities.
    picked = map(table.matches, table.items("states"))
    if any(len(match) == 1 and match[0] in columns for match in picked):
        return False
    if says_run:
        return True
    clocks = _own_clocks(groups)
    # Each channel may have its own column of errors, or its own copy of the clock.
    lone = vague and len(columns) == len(groups)
    if lone and (columns[0].named("error") or not _differ(columns)):
        return False
    if not (clocks or vague):
        return False
    # Bodies that were recorded together have names, and their clocks agree.
    if clocks and (_differ(clocks) or all(map(str.isdecimal, groups))):
        return True
    repeated = len({x.name for x in columns}) < len(columns)
    raise ValueError(
        f"the columns {'named ' * repeated}{show(columns)} could be separate runs, or "
        "the states of one. Pass side_by_side='runs' or side_by_side='states', or "
        "choose some by position with states=."
    )


def _as_states(table: Table, groups: _Groups) -> Table:
    """Tell the groups' columns apart by name, and keep one of their clocks."""
    if clocks := _own_clocks(groups):
        if _differ(clocks):
            raise ValueError(
                f"the times {show(clocks)} differ, so a row is no sample of one run. "
                "Pass side_by_side='runs', or write a long table."
            )
        for column in clocks:
            column.spare = "the time again"
        if not table.items("time") and table.context.options.time_step is None:
            table.context = table.context.with_options(time=clocks[0].position)
    if len({x.name for x in table.columns}) < len(table.columns):
        for tag, group in groups.items():
            for column, quantity in group.items():
                column.name = f"{tag}_{quantity}"
    return table


def _differ(columns: Columns) -> bool:
    return not all(map(columns[0].equals, columns[1:]))


def _own_clocks(groups: _Groups) -> Columns:
    """A column of times from each group, or none unless all have one."""
    clocks = []
    for group in groups.values():
        named = [x for x in group if is_surely_time(group[x]) and may_be_clock(x, [])]
        if not named or len(group) < 2:
            return []
        clocks.append(named[0])
    return clocks


def _one_column_each(table: Table) -> _Groups:
    free = [x for x in table.without(table.find("time"), table.find("run")) if x.sample]
    table.context = table.context.with_options(run=table.items("run"))
    time, _, _ = time_and_run(table, free, [])
    free = [x for x in free if x not in time and x.is_numeric]
    if len({x.name for x in free}) < max(len(free), 2):
        raise ValueError(
            f"side_by_side='runs', but the columns {show(free)} form no groups. Name "
            "them like 'Run 1: x', 'Run 2: x'."
        )
    return {x.name: {x: "value"} for x in free}


def _tables(table: Table, groups: _Groups) -> dict[str, Table]:
    names = {x: name for group in groups.values() for x, name in group.items()}
    shared = [x for x in table.without([*names]) if x.sample or not x.unnamed]
    for x in shared:
        # A shared clock may be named in the row above the others' names.
        above = [row[x.position] for row in table.captions if x.position < len(row)]
        names[x] = next(filter(None, above[::-1] * x.unnamed), x.name)
        x.spare = "belongs to no run"
    # The options must name columns in words that hold in each run's table.
    changes = {}
    for option in filter(table.items, ("time", "value", *COLUMN_LISTS)):
        found = [(item, table.matches(item)) for item in table.items(option)]
        items = [names.get(x[0], item) if len(x) == 1 else item for item, x in found]
        items = [*dict.fromkeys(items)]
        changes[option] = items if option in COLUMN_LISTS else items[0]
    context = table.context = table.context.with_options(**changes)
    context.note(f"read {listing([*map(repr, groups)], 4)} as runs side by side")
    for column, name in names.items():
        column.name, column.unnamed = name, column.unnamed and name == column.name
    short = len({*map(short_tag, groups)}) == len(groups)
    tables = {}
    for tag, group in groups.items():
        rows = np.flatnonzero(~np.all([x.gaps for x in group], axis=0))
        context.leave_out([tag] * (len(rows) == 0), "empty")
        columns = sorted([*shared, *group], key=lambda x: x.position)
        for end in rows[-1:] + 1:
            tables[short_tag(tag) if short else tag] = table.select(slice(end), columns)
    if not tables:
        raise ValueError(f"the runs {listing([*map(repr, groups)])} are all empty.")
    return tables
