"""Giving each column its role: time, run, state, derivative, error, input or none."""

import collections
import contextlib
import itertools
import re
from typing import NamedTuple

import numpy as np

from . import _guess
from ._arrays import DERIVATIVE
from ._column import Column, show
from ._names import ERROR, fold, is_surely_time, sounds_like, stem
from ._runs import even_times
from ._table import Table
from ._times import times


class Roles(NamedTuple):
    time: list[Column]
    run: list[Column]
    states: list[Column]
    derivatives: list[Column]
    errors: list[Column]
    inputs: list[Column]

    def __str__(self) -> str:
        return "; ".join(f"{k} {show(x)}" for k, x in self._asdict().items() if x)


def assign_roles(table: Table) -> tuple[Roles, np.ndarray]:
    """The roles, and each row's time."""
    context, options = table.context, table.context.options
    if all(x.unnamed for x in table.columns):
        _name_from_comment(table)
    time, run, states, derivatives, errors, inputs = map(table.find, Roles._fields)
    chosen = states + derivatives + errors + inputs
    # Only a user who names the time as both makes it an input.
    given = time + run + [x for x in chosen if x not in time or x not in inputs]
    for column, count in collections.Counter(given).items():
        if count > 1:
            raise ValueError(
                f"column {column.name!r} is named twice in time=, run=, states=, "
                "derivatives=, errors= and inputs=. Give each column one role."
            )
    marked = [x for x in table.columns if x.spare == DERIVATIVE]
    free = [x for x in table.without(given, marked) if x.sample or not x.unnamed]
    time, run, ts = time_and_run(table, free, chosen)
    unused = {x: _why_no_state(x, table, time, run) for x in free}
    measured = [x for x in table.columns if x in states or unused.get(x) == ""]
    stated = _stated_errors(measured, states) if options.errors is None else {}
    if not states:
        states = [x for x in measured if x not in stated]
        derivatives = marked if options.derivatives is None else derivatives
    own = {state: x for x, state in stated.items() if len(x.values)}
    if all(x in own and np.all((own[x].values > 0) | x.gaps) for x in states):
        errors = [own[x] for x in states]
    for column in filter(unused.__contains__, table.without(time, run, states, errors)):
        why = unused[column] or "errors, but not a positive one for each reading"
        context.leave_out([column.name], "not in states=" if options.states else why)
    guessed = options.run is None and run and not _guess.labels_runs(run[0])
    if guessed and len(states) == 1 and not run[0].is_numeric:
        context.note(f"if {show(run)} names variables, pass it as variable=")
    roles = Roles(time, run, states, derivatives, errors, inputs)
    _check(roles)
    return roles, ts


def time_and_run(
    table: Table, free: list[Column], chosen: list[Column]
) -> tuple[list[Column], list[Column], np.ndarray]:
    """Both, as given or else among `free`, and each row's time."""
    options, stated = table.context.options, table.sampling
    time, run = table.find("time"), table.find("run")
    if options.run is None:
        run = _guess.named_run(free)
    free = [x for x in free if x not in run]
    if options.time_step is not None:
        return [], run, even_times(table, run, float(options.time_step))
    time = time or _guess_time(table, free, chosen, run)
    offer = f"{stated.text} suggests time_step={stated.step:.10g}" if stated else ""
    if not time and not (stated and stated.sure):
        raise ValueError(
            f"none of the columns {show(free)} is clearly the time. Name it with time=,"
            f" give the rows' interval with time_step=, or see header=. {offer}".strip()
        )
    ts = times(*time) if time else even_times(table, run, 1.0)
    counts = not time or (options.time is None and _guess.counts_rows(time[0], table))
    if stated and counts and stated.sure:
        table.context.note(f"the rows are {stated.step:.10g} apart, by {stated.text}")
        ts = stated.start + stated.step * (ts - ts.min())
    elif stated and counts:
        table.context.note(f"{show(time)} only counts the rows, and {offer}")
    if options.run is None and time and not run:
        run = _guess.guess_run([x for x in free if x not in time], time[0], ts)
    return time, run, ts


def _guess_time(
    table: Table, free: list[Column], chosen: list[Column], run: list[Column]
) -> list[Column]:
    """The time, which choosing other columns as states or inputs must not change."""
    unaided, both = [], sorted(free + chosen, key=lambda x: x.position)
    with contextlib.suppress(ValueError):
        unaided = _guess.guess_time(table, both, run) if chosen else []
    if any(table.matches(item) == unaided != [] for item in table.items("inputs")):
        raise ValueError(
            f"inputs= names {show(unaided)}, which seems to be the time. Name the time "
            "with time=, even if it is also to be an input."
        )
    kept = unaided and set(unaided) <= set(free)
    return unaided if kept else _guess.guess_time(table, free, run)


def _why_no_state(
    column: Column, table: Table, time: list[Column], run: list[Column]
) -> str:
    if column in time + run:
        return "the time or the run"
    if column.spare or not column.is_numeric:
        return column.spare or "not numbers"
    if _guess.counts_rows(column, table):
        return "numbers the rows"
    if _guess.labels_runs(column):
        return "named like a run"
    quantity = column.named("homonym") and not _guess.may_be_clock(column, run)
    if is_surely_time(column.name) and not quantity:
        return "named like a time"
    if time and _guess.is_copy(column, time[0]):
        return "the time again"
    share = column.named("probability") and not any(abs(column.values - 0.5) > 0.5)
    return "describes the readings" if share or column.named("ancillary") else ""


def _stated_errors(columns: list[Column], states: list[Column]) -> dict[Column, Column]:
    """Each column of standard deviations, like `x_err` or `sd`, and what it is of."""
    spaced = {x: re.sub(r"(err(?:ors?)?|σ)", r" \1 ", stem(x.name)) for x in columns}
    marked = {x for x in columns if re.search(rf"\b(?:{ERROR})\b", spaced[x])}
    rest = lambda x: fold(re.sub(rf"\b(?:{ERROR}|of|mean|avg)\b", "", spaced[x]))
    known = {rest(x): x for x in columns if x not in marked and rest(x)}
    known |= {f"error of {x.name}": x for x in columns}
    found = {}
    for before, column in itertools.pairwise(columns):
        state = known.get(column.name) or known.get(rest(column))
        # A controller's error has both signs.
        if column in marked and column not in states and not any(column.values < 0):
            found |= {column: state or before} if state or column.named("error") else {}
    # "sigma" and "SE" also name states, unless every column has one, and it is small.
    complete = 2 * len(found) == len(columns)
    size = lambda x: np.fmax.reduce(abs(x.values), initial=0)
    sure = lambda x: (
        not x.named("maybe error") or (complete and 2 * size(x) < size(found[x]))
    )
    return {x: state for x, state in found.items() if sure(x)}


def _name_from_comment(table: Table) -> None:
    """Take names from a comment that leaves out the run, or the time as well."""
    names, columns = table.comment, []
    with contextlib.suppress(ValueError):
        if names:
            free = [x for x in table.columns if x.sample]
            time, run, _ = time_and_run(table, free, [])
            columns = [x for x in free if not _why_no_state(x, table, time, run)]
            if any(map(is_surely_time, names)):
                columns += time + run * any(sounds_like(x, "run") for x in names)
    if not names or len(columns) != len(names):
        return table.context.note("no header, so the columns are c0, c1, ...")
    for column, name in zip(
        sorted(columns, key=lambda x: x.position), names, strict=True
    ):
        column.name = name
    table.context.note("a comment names {names}", map(repr, names))


def _check(roles: Roles) -> None:
    if not roles.states:
        raise ValueError(
            f"no column is left for the states ({roles}). Choose them with states=, or "
            "pass time_step= if no column is the time."
        )
    for role, columns in (("derivatives", roles.derivatives), ("errors", roles.errors)):
        if columns and len(columns) != len(roles.states):
            raise ValueError(
                f"the states are {show(roles.states)}, but the {role} are "
                f"{show(columns)}. Give {role}= one column for each in states=, in the "
                "same order."
            )
    names = collections.Counter(x.name for x in roles.states + roles.inputs)
    for name, count in names.items():
        if count > 1:
            raise ValueError(
                f"{count} columns are named {name!r}. Rename them, or choose by "
                "position with states=."
            )
