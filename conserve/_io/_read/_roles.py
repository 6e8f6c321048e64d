"""Giving each column its role, by its name and else by the shape of its values."""

import collections
import contextlib
import itertools
import re
from typing import NamedTuple

import numpy as np

from ._arrays import DERIVATIVE
from ._names import ERROR, fold, is_surely_time, is_time, sounds_like, stem
from ._runs import even_times, is_even
from ._table import Column, Columns, Table, show
from ._times import holds_clock, holds_dates, times

_SHORTHAND = rf"^(?:e_|sig_?(?!ma))(\w+)|^u\((\w+)\)|(.+)\((?i:{ERROR})\)"
_JOINT = r"(?<=[a-z])(?=[A-Z])|(?i:(?=err|σ)|(?<=σ)|(?<=err)(?!or)|(?<=error)(?!s))"
_QUALIFIER = rf"\b(?:{ERROR}|(?:of|in)(?= )|mean|avg)\b"


class Roles(NamedTuple):
    time: Columns
    run: Columns
    states: Columns
    derivatives: Columns
    errors: Columns
    inputs: Columns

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
    unused = {x: _why_no_state(x, table, run) for x in free if x not in time + run}
    unused |= {x: "the time again" for x in unused if time and is_copy(x, time[0])}
    measured = [x for x in table.columns if x in states or unused.get(x) == ""]
    stated = _errors(measured, states, time) if options.errors is None else {}
    if not states:
        states = [x for x in measured if x not in stated]
        derivatives = marked if options.derivatives is None else derivatives
    own = {state: x for x, state in stated.items() if any(x.values > 0)}
    alike = lambda a, b: a in ("", "%", b) or not b
    if all(x in own and alike(own[x].stated_unit, x.stated_unit) for x in states):
        errors = [_deviations(own[x], x) for x in states]
    for column in filter(unused.__contains__, table.without(time, run, states, errors)):
        why = unused[column] or "errors, but not one for each state in its unit"
        context.leave_out([column.name], "not in states=" if options.states else why)
    guessed = options.run is None and run and not labels_runs(run[0])
    if guessed and len(states) == 1 and not run[0].is_numeric:
        context.note(f"if {show(run)} names variables, pass it as variable=")
    return _checked(Roles(time, run, states, derivatives, errors, inputs)), ts


def time_and_run(
    table: Table, free: Columns, chosen: Columns
) -> tuple[Columns, Columns, np.ndarray]:
    """Both, as given or else among `free`, and each row's time."""
    options, stated = table.context.options, table.sampling
    time, run = table.find("time"), table.find("run")
    if options.run is None:
        run = _one_grouping([x for x in free if labels_runs(x)])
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
    for x in free if time and not run and options.time is options.run is None else ():
        carries = sounds_like(f"{time[0].name} {x.name}", "carry")
        if carries and holds_labels(x) and any(np.diff(ts) < 0):
            raise ValueError(
                f"{show([x, *time])} seem to be parts of one time. Join them, or pass "
                f"time_step= and states=, or run={x.name!r} if that labels the runs."
            )
    counts = not time or (options.time is None and counts_rows(time[0], table))
    if stated and counts and stated.sure:
        table.context.note(f"the rows are {stated.step:.10g} apart, by {stated.text}")
        ts = stated.start + stated.step * (ts - ts.min())
    elif stated and counts:
        table.context.note(f"{show(time)} only counts the rows, and {offer}")
    if options.run is None and time and not run:
        run = guess_run([x for x in free if x not in time], time[0], ts)
    return time, run, ts


def _guess_time(table: Table, free: Columns, chosen: Columns, run: Columns) -> Columns:
    """The time, which choosing other columns as states or inputs must not change."""
    unaided, both = [], sorted(free + chosen, key=lambda x: x.position)
    with contextlib.suppress(ValueError):
        unaided = guess_time(table, both, run) if chosen else []
    if any(table.matches(item) == unaided != [] for item in table.items("inputs")):
        raise ValueError(
            f"inputs= names {show(unaided)}, which seems to be the time. Name the time "
            "with time=, even if it is also to be an input."
        )
    kept = unaided and set(unaided) <= set(free)
    return unaided if kept else guess_time(table, free, run)


def _why_no_state(column: Column, table: Table, run: Columns) -> str:
    if column.spare or not column.is_numeric:
        return column.spare or "not numbers"
    if counts_rows(column, table):
        return "numbers the rows"
    if labels_runs(column):
        return "named like a run"
    quantity = column.named("homonym") and not may_be_clock(column, run)
    if is_surely_time(column.name) and not quantity:
        return "named like a time"
    share = column.named("probability") and not any(abs(column.values - 0.5) > 0.5)
    return "describes the readings" if share or column.named("ancillary") else ""


def _errors(columns: Columns, states: Columns, time: Columns) -> dict[Column, Column]:
    """Each column of standard deviations, like `x_err` or `sd`, and what it is of."""
    plain = lambda x: re.sub(_SHORTHAND, r"sd \1\2\3", x.name)
    spaced = {x: stem(re.sub(_JOINT, " ", plain(x))) for x in time + columns}
    rest = {x: fold(re.sub(_QUALIFIER, "", name)) for x, name in spaced.items()}
    marked = {x for x in columns if re.search(rf"\b(?:{ERROR})\b", spaced[x])}
    known = {rest[x]: x for x in spaced if x not in marked and rest[x]}
    # Letter case may be all that tells two states apart.
    exact = {k: x for x in spaced for k in (f"error of {x.name}", f"{x.name}_err")}
    found = {}
    for before, column in itertools.pairwise(columns[1:2] + columns):
        state = exact.get(column.name) or known.get(rest[column])
        # A controller's error has both signs.
        if column in marked and column not in states and not any(column.values < 0):
            found |= {column: state or before} if state or column.named("error") else {}
    # "sigma" and "e_x" also name states, unless every column has one, and it is small.
    complete = {*found} < {*columns} <= {*found, *found.values()}
    size = lambda x: np.fmax.reduce(abs(x.values), initial=0)
    small = lambda x: complete and 2 * size(x) < size(found[x])
    sure = lambda x: plain(x) == x.name and not x.named("maybe error")
    return {x: y for x, y in found.items() if small(x) or (sure(x) and y not in time)}


def _deviations(errors: Column, state: Column) -> Column:
    """The column, with a positive number in the state's unit for each reading."""
    relative = errors.stated_unit == "%" != state.stated_unit
    sigma = errors.values * (abs(state.numbers) / 100 if relative else 1)
    absent = ~(sigma > 0) & ~np.isnan(state.numbers)
    errors.numbers = np.where(absent, np.fmax.reduce(sigma), sigma)
    note = f"{errors.name!r} is 0 or empty at {{lines}}, so its largest value is used"
    errors.context.note(note, errors.lines[absent])
    return errors


def _name_from_comment(table: Table) -> None:
    """Take names from a comment that leaves out the run, or the time as well."""
    names, columns = table.comment, []
    with contextlib.suppress(ValueError):
        if names:
            free = [x for x in table.columns if x.sample]
            time, run, _ = time_and_run(table, free, [])
            free = [x for x in free if x not in time + run]
            columns = [x for x in free if not _why_no_state(x, table, run)]
            if any(map(is_surely_time, names)):
                columns += time + run * any(sounds_like(x, "run") for x in names)
    if not names or len(columns) != len(names):
        return table.context.note("no header, so the columns are c0, c1, ...")
    columns.sort(key=lambda x: x.position)
    for column, name in zip(columns, names, strict=True):
        column.name = name
    table.context.note("a comment names {names}", map(repr, names))


def _checked(roles: Roles) -> Roles:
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
    return roles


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


def may_be_clock(column: Column, run: Columns) -> bool:
    """Whether the values allow a time: apart from ties they rise, or they are even."""
    values = _in_runs(column, run)
    values = values[np.diff(values, prepend=np.nan) != 0]
    return len(values) < 2 or _rises(values) or _is_clock(column, run)


def counts_rows(column: Column, table: Table) -> bool:
    """Whether a column is a row number, by its name and its values."""
    leads = column.position == 0
    maybe = column.named("maybe counter") or stem(column.unit) == "sequence"
    if not (column.named("counter") or maybe or (leads and column.unnamed)):
        return False
    values = column.values
    if len(values) < 2 or np.any(values != np.round(values)):
        return False
    steps = np.diff(values)
    if column.unnamed:
        return sum(not x.unnamed for x in table.columns) > 1 or all(steps == 1)
    if maybe:
        by_one = _rises(values) and all(steps[steps > 0] == 1)
        return by_one and (leads or (len(values) > 20 and all(steps == 1)))
    return len(np.unique(values)) == len(values) or _rises(values)


def guess_time(table: Table, free: Columns, run: Columns) -> Columns:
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


def guess_run(free: Columns, time: Column, ts: np.ndarray) -> Columns:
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


def _one_grouping(found: Columns) -> Columns:
    if len(found) > 1:
        found = [x for x in found if x.labels[0].max() > 0] or found
        if any(np.any(x.labels[0] != found[0].labels[0]) for x in found):
            raise ValueError(
                f"the columns {show(found)} could each label the runs. Choose one or "
                "several with run=."
            )
    return found[:1]


def _in_runs(column: Column, run: Columns) -> np.ndarray:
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


def _is_clock(column: Column, run: Columns) -> bool:
    values = _in_runs(column, run)
    if _rises(values) or holds_dates(column):
        return True
    # Shuffled times are still evenly spaced, and none of them is much more common.
    ticks, counts = np.unique(values, return_counts=True)
    return is_even(ticks) and int(counts.max()) <= (len(run[0].labels[1]) if run else 1)


def _by_shape(table: Table, free: Columns, run: Columns) -> Columns:
    values = {x: _in_runs(x, run) for x in free if x not in run and x.is_numeric}
    empty = any(x.named("maybe time") and not x.sample for x in values)
    if not values or (empty and table.sampling):
        return []
    rising = [x for x in values if _rises(values[x])]
    hinted = [x for x in rising if x.named("maybe time")]
    counters = [x for x in rising if counts_rows(x, table)]
    found = [x for x in rising if x not in counters and is_even(values[x])]
    first, ts = next(iter(values.items()))
    steps, stated = np.diff(ts), table.sampling
    # An uneven first column must keep to any stated interval, but for a unit's prefix.
    step = np.median(steps[steps > 0]) if any(steps > 0) else np.nan
    ratio = step / stated.step if stated else 1
    agrees = abs((np.log10(ratio) + 1.5) % 3 - 1.5) < 0.3
    # Uneven and rising is also what a state may be, so it must lead an unnamed table.
    if first.unnamed and first in rising and agrees and not counters:
        found = [*dict.fromkeys([first, *found])]
    # Times that were rounded until they collide still never fall.
    timed = re.fullmatch(r"[mu]?s|sec\w*|t|x value", stem(first.unit or first.name))
    timed = timed or (first.unnamed and agrees and any(ts % 1))
    tied = timed and len({*ts}) > 10 and steps.min() == 0
    named = [x for x in counters if not x.unnamed]
    return hinted or found or named or counters or [first] * bool(tied)
