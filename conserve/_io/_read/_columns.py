"""Giving each column its role: time, run, state, derivative, input or none."""

import collections
import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from ._guess import (
    counts_rows,
    guess_run,
    guess_time,
    labels_runs,
    may_be_clock,
    named_run,
)
from ._names import is_homonym, is_run, is_time, may_be_temperature
from ._numbers import is_numeric, sample
from ._table import NO_HEADER, Table
from ._times import times


class Roles(NamedTuple):
    time: list[int]
    run: list[int]
    states: list[int]
    derivatives: list[int]
    inputs: list[int]


def assign_roles(table: Table) -> tuple[Roles, np.ndarray | None]:
    """The roles, and the times if a column holds them."""
    options = table.options
    if table.comment:
        _name_from_comment(table)
    time, run, states, derivatives, inputs = map(table.find, Roles._fields)
    # Only a user who names the time as both makes it an input.
    chosen = time + run + states + derivatives + [j for j in inputs if j not in time]
    for j, count in collections.Counter(chosen).items():
        if count > 1:
            raise ValueError(
                f"column {table.names[j]!r} is named twice in time=, run=, states=, "
                "derivatives= and inputs=. Give each column one role."
            )
    blank = [j for j in table.unnamed if not sample(table, j)]

    def free() -> list[int]:
        taken = {
            *time,
            *run,
            *states,
            *derivatives,
            *inputs,
            *table.derivatives,
            *blank,
        }
        return [j for j in range(len(table.names)) if j not in taken]

    if options.run is None:
        run = named_run(table, free())
    ts = None
    if options.time_step is None:
        time = time or _guess_time(table, free(), states + derivatives, inputs, run)
        ts = times(table, time)
        if options.run is None and not run:
            run = guess_run(table, free(), time[0], ts)
    unused = {
        j: "not in states=" if states else _why_no_state(table, j, run) for j in free()
    }
    if not states:
        states = [j for j, why in unused.items() if why is None]
        if options.derivatives is None:
            derivatives = table.derivatives
    for why in dict.fromkeys(filter(None, unused.values())):
        columns = [j for j in unused if unused[j] == why]
        table.notes.append(f"left out {table.show(columns)} ({why})")
    guessed = options.run is None and run and not labels_runs(table, run[0])
    if guessed and len(states) == 1 and not is_numeric(table, run[0]):
        table.notes.append(
            f"if {table.show(run)} names variables, pass it as variable="
        )
    roles = Roles(time, run, states, derivatives, inputs)
    _check(table, roles)
    return roles, ts


def describe(table: Table, roles: Roles) -> str:
    parts = zip(Roles._fields, roles, strict=True)
    return "; ".join(f"{role} {table.show(js)}" for role, js in parts if js)


def _why_no_state(table: Table, j: int, run: list[int]) -> str | None:
    name = table.names[j]
    if j in table.spare:
        return table.spare[j]
    if not is_numeric(table, j):
        return "not numbers"
    if counts_rows(table, j):
        return "numbers the rows"
    if labels_runs(table, j):
        return "named like a run"
    if is_time(name) and not may_be_temperature(name):
        is_state = is_homonym(name) and not may_be_clock(table, j, run)
        return None if is_state else "named like a time"
    return None


def _guess_time(
    table: Table, free: list[int], states: list[int], inputs: list[int], run: list[int]
) -> list[int]:
    """The time, which choosing other columns as states or inputs must not change."""
    unaided = []
    if states or inputs:
        with contextlib.suppress(ValueError):
            unaided = guess_time(table, sorted(free + states + inputs), run)
    if set(unaided) & set(inputs):
        raise ValueError(
            f"inputs= names {table.show(unaided)}, which seems to be the time. Name "
            "the time with time=, even if it is also to be an input."
        )
    try:
        return guess_time(table, free, run)
    except ValueError:
        if unaided and set(unaided) <= set(free):
            return unaided
        raise


def _name_from_comment(table: Table) -> None:
    """Take names from a comment that leaves out the run, or the time as well."""
    names, table.comment = table.comment, []
    trial = table.select(np.arange(len(table.lines)), range(len(table.names)))
    trial.options = dataclasses.replace(
        table.options, states=None, derivatives=None, inputs=None, hold_inputs=False
    )
    try:
        roles, _ = assign_roles(trial)
    except ValueError:
        return
    columns = roles.states
    if any(is_time(name) and not may_be_temperature(name) for name in names):
        columns = columns + roles.time + (roles.run if any(map(is_run, names)) else [])
    if len(columns) == len(names):
        for j, name in zip(sorted(columns), names, strict=True):
            table.names[j] = name
        table.notes.remove(NO_HEADER)
        table.notes.append(f"a comment names {table.show(sorted(columns))}")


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
        table.names[j] for j in roles.states + roles.inputs
    ).items():
        if count > 1:
            raise ValueError(
                f"{count} columns are named {name!r}. Rename them, or choose by "
                "position with states=."
            )
