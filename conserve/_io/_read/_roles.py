"""Giving each column its role: time, run, state, derivative, error, input or none."""

import collections
import contextlib
import re
from typing import NamedTuple

import numpy as np

from ._arrays import DERIVATIVE
from ._column import Column, show
from ._guess import (
    counts_rows,
    guess_run,
    guess_time,
    is_copy,
    labels_runs,
    may_be_clock,
    named_run,
)
from ._names import ERROR, is_surely_time, sounds_like, stem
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
    free = [x for x in free if x not in time + run]
    unused = {x: _why_no_state(x, table, time, run) for x in free}
    measured = [x for x in table.columns if x in states or unused.get(x) == ""]
    stated = _stated_errors(measured, states) if options.errors is None else {}
    if not states:
        states = [x for x in measured if x not in stated]
        derivatives = marked if options.derivatives is None else derivatives
    own = {state: error for error, state in stated.items()}
    if stated and all(x in own and _covers(own[x], x) for x in states):
        errors = [own[x] for x in states]
    unused |= dict.fromkeys(stated, "errors, but not a positive one for each reading")
    left = collections.defaultdict(list)
    for column in table.without(time, run, states, derivatives, errors, inputs):
        if column in unused:
            left["not in states=" if options.states else unused[column]].append(
                column.name
            )
    for why, names in left.items():
        context.leave_out(names, why)
    guessed = options.run is None and run and not labels_runs(run[0])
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
        run = named_run(free)
    free = [x for x in free if x not in run]
    if options.time_step is not None:
        return [], run, even_times(table, run, float(options.time_step))
    time = time or _guess_time(table, free, chosen, run)
    offer = f"{stated.text} suggests time_step={stated.step:.10g}" if stated else ""
    if not time and not (stated and stated.sure):
        raise ValueError(
            f"none of the columns {show(free)} is clearly the time. Name it with time=, "
            "give the interval between rows with time_step=, or see header=."
            + f" The setting {offer}."
            * bool(stated)
        )
    ts = times(*time) if time else np.empty(0)
    counts = not time or (options.time is None and counts_rows(time[0], table.columns))
    if stated and counts and stated.sure:
        table.context.note(f"the rows are {stated.step:.10g} apart, by {stated.text}")
        ticks = ts - ts.min() if time else even_times(table, run, 1.0)
        ts = stated.start + stated.step * ticks
    elif stated and counts:
        table.context.note(f"{show(time)} only counts the rows, and {offer}")
    if options.run is None and time and not run:
        run = guess_run([x for x in free if x not in time], time[0], ts)
    return time, run, ts


def _guess_time(
    table: Table, free: list[Column], chosen: list[Column], run: list[Column]
) -> list[Column]:
    """The time, which choosing other columns as states or inputs must not change."""
    guess = lambda among: guess_time(among, run, table.columns, table.sampling)
    unaided = []
    with contextlib.suppress(ValueError):
        if chosen:
            unaided = guess(sorted(free + chosen, key=lambda x: x.position))
    if any(table.matches(item) == unaided != [] for item in table.items("inputs")):
        raise ValueError(
            f"inputs= names {show(unaided)}, which seems to be the time. Name the time "
            "with time=, even if it is also to be an input."
        )
    return unaided if unaided and set(unaided) <= set(free) else guess(free)


def _why_no_state(
    column: Column, table: Table, time: list[Column], run: list[Column]
) -> str:
    if column.spare or not column.is_numeric:
        return column.spare or "not numbers"
    if counts_rows(column, table.columns):
        return "numbers the rows"
    if labels_runs(column):
        return "named like a run"
    if is_surely_time(column.name) and (
        not column.named("homonym") or may_be_clock(column, run)
    ):
        return "named like a time"
    if time and is_copy(column, time[0]):
        return "the time again"
    is_share = column.named("probability") and not np.any(
        abs(column.values - 0.5) > 0.5
    )
    return "describes the readings" if is_share or column.named("ancillary") else ""


def _stated_errors(columns: list[Column], states: list[Column]) -> dict[Column, Column]:
    """Each column of standard deviations, like `x_err` or `sd`, and that of its values."""
    words = rf"\b(?:{ERROR}|of|mean|avg)\b"
    spaced = lambda x: re.sub(r"(err(?:ors?)?|σ)", r" \1 ", stem(x.name))
    rest = lambda x: " ".join(re.sub(words, "", spaced(x)).split())
    found, doubtful = {}, []
    marked = {
        x for x in columns if x.error_of or re.search(rf"\b(?:{ERROR})\b", spaced(x))
    }
    by_name = {x.name: x for x in columns}
    by_rest = {rest(x): x for x in columns if x not in marked}
    for before, column in zip([None, *columns], columns, strict=False):
        if column.error_of in by_name:
            found[column] = by_name[column.error_of]
        # A controller's error has both signs.
        elif column not in marked or column in states or np.any(column.values < 0):
            continue
        elif rest(column) and rest(column) in by_rest:
            found[column] = by_rest[rest(column)]
        elif before and column.named("error"):
            found[column] = before
            doubtful += [column] * column.named("maybe error")
    # "sigma" and "SE" also name states, unless all have one, and it is small.
    for column in doubtful:
        largest = np.fmax.reduce(column.values, initial=0)
        spread = np.ptp(np.nan_to_num(np.append(found[column].values, np.nan)))
        if 2 * len(found) != len(columns) or largest > spread / 2:
            del found[column]
    return found


def _covers(errors: Column, state: Column) -> bool:
    return len(errors.values) > 0 and bool(np.all((errors.values > 0) | state.gaps))


def _name_from_comment(table: Table) -> None:
    """Take names from a comment that leaves out the run, or the time as well."""
    names, columns = table.comment, []
    with contextlib.suppress(ValueError):
        free = [x for x in table.columns if x.sample]
        time, run, _ = time_and_run(table, free, []) if names else ([], free, None)
        columns = [x for x in free if not _why_no_state(x, table, time, run)]
        if not any(map(is_surely_time, names)):
            columns = [x for x in columns if x not in time + run]
        elif not any(sounds_like(name, "run") for name in names):
            columns = [x for x in columns if x not in run]
    if names and len(columns) == len(names):
        for column, name in zip(columns, names, strict=True):
            column.name = name
        table.context.note(f"a comment names {show(columns)}")
    else:
        table.context.note("no header, so the columns are c0, c1, ...")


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
