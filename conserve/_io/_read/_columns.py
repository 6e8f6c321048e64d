"""Giving each column its role: time, run, state, derivative or none."""

import collections
from typing import Any, NamedTuple

import numpy as np

from ._guess import counts_rows, guess_run, guess_time, named_run
from ._names import fold, is_run, is_time, may_be_temperature, stem
from ._numbers import is_numeric, sample
from ._table import Table
from ._times import times


class Roles(NamedTuple):
    time: list[int]
    run: list[int]
    states: list[int]
    derivatives: list[int]


def assign_roles(table: Table) -> tuple[Roles, np.ndarray | None]:
    """The roles, and the times if a column holds them."""
    options = table.options
    time = _find(table, "time", None if options.time is None else [options.time])
    run, states, derivatives = (
        _find(table, option, getattr(options, option))
        for option in ("run", "states", "derivatives")
    )
    chosen = time + run + states + derivatives
    for j, count in collections.Counter(chosen).items():
        if count > 1:
            raise ValueError(
                f"column {table.names[j]!r} is named twice in time=, run=, states= and "
                "derivatives=. Give each column one role."
            )
    blank = [j for j in table.unnamed if not sample(table, j)]

    def free() -> list[int]:
        taken = {*time, *run, *states, *derivatives, *table.derivatives, *blank}
        return [j for j in range(len(table.names)) if j not in taken]

    if options.run is None:
        run = named_run(table, free())
    ts = None
    if options.time_step is None:
        time = time or guess_time(table, free(), run)
        ts = times(table, time)
        if options.run is None and not run:
            run = guess_run(table, free(), time[0], ts)
    unused = {
        j: "not in states=" if states else _why_no_state(table, j) for j in free()
    }
    if not states:
        states = [j for j, why in unused.items() if why is None]
        if options.derivatives is None:
            derivatives = table.derivatives
    for why in dict.fromkeys(filter(None, unused.values())):
        columns = [j for j in unused if unused[j] == why]
        table.notes.append(f"left out {table.show(columns)} ({why})")
    roles = Roles(time, run, states, derivatives)
    _check(table, roles)
    return roles, ts


def describe(table: Table, roles: Roles) -> str:
    parts = zip(("time", "run", "states", "derivatives"), roles, strict=True)
    return "; ".join(f"{role} {table.show(js)}" for role, js in parts if js)


def _why_no_state(table: Table, j: int) -> str | None:
    name = table.names[j]
    if not is_numeric(table, j):
        return "not numbers"
    if counts_rows(table, j):
        return "numbers the rows"
    if is_run(name):
        return "named like a run"
    if is_time(name) and not may_be_temperature(name):
        return "named like a time"
    return None


def _find(table: Table, option: str, wanted: list[Any] | None) -> list[int]:
    """The columns that an option names: exactly, loosely, or by position."""
    found = []
    for item in wanted or []:
        matches = []
        for form in (str, fold, stem) if isinstance(item, str) else ():
            matches = matches or [
                j for j, name in enumerate(table.names) if form(name) == form(item)
            ]
        if not matches and str(item).isdecimal() and int(item) < len(table.names):
            matches = [int(item)]
        if len(matches) == 1:
            found += matches
        elif matches:
            raise ValueError(
                f"{option}= names {item!r}, which fits the columns at positions "
                f"{matches}. Give the position instead."
            )
        elif isinstance(item, str) and "," in item and option != "time":
            found += _find(table, option, [x.strip() for x in item.split(",")])
        else:
            raise ValueError(
                f"{option}= names {item!r}, but the columns are "
                f"{table.show(range(len(table.names)))}."
            )
    return found


def _check(table: Table, roles: Roles) -> None:
    if not roles.states:
        raise ValueError(
            f"no column is left for the states ({describe(table, roles)}). Choose them "
            "with states=, or pass time_step= if no column is the time."
        )
    if roles.derivatives and len(roles.derivatives) != len(roles.states):
        raise ValueError(
            f"the states are {table.show(roles.states)}, but the derivatives are "
            f"{table.show(roles.derivatives)}. Give derivatives= one column for each "
            "in states=, in the same order."
        )
    for name, count in collections.Counter(
        table.names[j] for j in roles.states
    ).items():
        if count > 1:
            raise ValueError(
                f"{count} columns are named {name!r}. Rename them, or choose by "
                "position with states=."
            )
