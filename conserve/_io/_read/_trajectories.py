"""The reader's public function, which joins the runs that each table gives."""

import logging
import pathlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._data._trajectories import Trajectories
from ._context import Context, blame, checked, listing
from ._long import widen
from ._names import fold
from ._redundant import find_redundant
from ._roles import Roles, assign_roles
from ._runs import Run, group_rows, in_order, part_labels, settle_ties
from ._side_by_side import separate_runs
from ._sources import list_sources, read_tables
from ._table import Table

_logger = logging.getLogger("conserve")
# A name or a position, and one or several of those.
Column = str | int | np.integer
Columns = Column | Iterable[Column]


def read_trajectories(
    source: object,
    /,
    *more: object,
    time: Column | None = None,
    run: Columns | None = None,
    states: Columns | None = None,
    derivatives: Columns | None = None,
    errors: Columns | None = None,
    inputs: Columns | None = None,
    hold_inputs: bool = False,
    variable: Columns | None = None,
    value: Column | None = None,
    side_by_side: str | None = None,
    time_step: float | np.number | None = None,
    time_format: str | None = None,
    backwards: str | None = None,
    replicates: str | None = None,
    header: int | np.integer | None = None,
    skip_lines: int | str | Iterable[int | np.integer | str] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Columns | None = None,
) -> Trajectories:
    """Read runs from text tables, workbooks, files of arrays, or data frames.

    ```python
    data = conserve.read_trajectories("runs.csv", states="x,v", inputs="force")
    ```

    The formats are text, `.xlsx`, `.xls`, `.ods`, `.npy`, `.npz`, `.mat`, HDF5, netCDF,
    Parquet, `.xyz` and LAMMPS dumps. Runs may lie below each other or side by side, and
    a table may be long. The logger `"conserve"` warns of what was chosen or skipped.

    A column is given by its name, in any letter case, or by its position from 0.
    Several are a list, or one string with commas. Lines count from 1.

    Args:
        source: A path, a pattern like `"runs/*.csv"`, an open file, a data frame, or a
            list of these.
        *more: Further sources. A run never continues from one into the next.
        time: The column of times. Dates become seconds since the table's earliest.
        run: The column or columns that label the runs, or `[]` for none.
        states: The columns of states. The default is all other columns of numbers.
        derivatives: The column of each state's time derivative, in the same order.
        errors: The column of each state's standard deviation, or `[]` for none. By
            default they are found by name, like `x_err`.
        inputs: The columns of what drives the system from outside. They are never
            guessed, and need a value at every sample.
        hold_inputs: Whether an input keeps its value until the next sample, as a switch
            does. By default it is interpolated linearly.
        variable: In a long table, the column or columns that name each row's variable.
            The options above then choose among the variables.
        value: In a long table, the column of values.
        side_by_side: Whether groups of like columns, such as `x1, v1, x2, v2`, are
            separate `"runs"`, or the `"states"` of one.
        time_step: The interval between rows, where no column holds the time.
        time_format: The `strptime` format of the times, like `"%d/%m/%Y %H:%M"`.
        backwards: Where time goes back, `"split"` starts a new run, and `"sort"` puts
            the rows in order.
        replicates: Of rows at one time, take the `"mean"`, or `"keep"` them all. By
            default it is the mean, unless they seem to be something else.
        header: The line that names the columns, or 0 if none does.
        skip_lines: Lines to ignore, like `[3, 17]`, or `"1-20,90-"` with ranges.
        missing: Further words or numbers that mark a gap, like `-999`.
        delimiter: The character between cells, or `"tab"` or `"space"`.
        decimal: The decimal mark, `"."` or `","`.
        encoding: The text's encoding, like `"cp1251"`.
        sheet: The sheet or sheets of a workbook.

    Returns:
        The runs in order of first appearance, with their `names` and `labels`.

    Raises:
        ValueError: The content is wrong or ambiguous. The message is one line, and
            names the place and the option that settles it.
        OSError: A file cannot be opened.
    """
    given = dict(locals())
    options = checked({k: given[k] for k in given.keys() - {"source", "more"}})
    parts = []
    with np.errstate(all="ignore"):
        for name, item in list_sources(source, more).items():
            with blame(name):
                tables = read_tables(item, Context(options))
            for (kind, title), table in tables.items():
                where = f"{name}, {kind} {title!r}" if title else name
                short = title if len(tables) > 1 else pathlib.PurePath(name).stem
                with blame(where):
                    runs = separate_runs(table)
                for tag, columns in runs.items():
                    with blame(f"{where}, run {tag!r}" if tag else where):
                        parts.append(_read_part(where, short, tag, widen(columns)))
        data = _combine(parts, bool(hold_inputs))
        _report(parts, data)
    return data


class _Part(NamedTuple):
    """What one table gave. `names` and `units` are those of each role's columns."""

    source: str
    short_name: str
    tag: str
    description: str
    names: dict[str, list[str]]
    units: dict[str, list[str]]
    runs: list[Run]
    context: Context


def _read_part(source: str, short_name: str, tag: str, table: Table) -> _Part:
    roles, ts = assign_roles(table)
    context, runs = table.context, []
    columns = roles._asdict()
    values = {
        role: np.stack([ts if x in roles.time else x.numbers for x in columns[role]], 1)
        for role in Roles._fields[2:]
        if columns[role]
    }
    for name, group in group_rows(table, roles.run, ts):
        parts = in_order(table, group, ts, bool(roles.run))
        for label, rows in zip(part_labels(name, len(parts)), parts, strict=True):
            own = {role: x[rows] for role, x in values.items()}
            run = Run(label, table.lines[rows], ts[rows], own)
            runs.append(settle_ties(run, context))
    for j, column in enumerate(roles.inputs):
        gaps = [run.lines[np.isnan(run.values["inputs"][:, j])] for run in runs]
        if len(gaps := np.concatenate(gaps)):
            raise ValueError(
                f"the input {column.name!r} has no value at {context.show_lines(gaps)}."
                " The motion depends on it, so fill it in, or see skip_lines=."
            )
    lone = [repr(run.label) for run in runs if len(run.ts) == 1]
    context.note("runs of only one row (check their labels): {names}", lone)
    if context.options.skip_lines:
        context.note(f"skipped {listing(context.options.skip_lines)} (skip_lines=)")
    names = {role: [x.name for x in xs] for role, xs in columns.items()}
    units = {role: [x.unit.strip("[]()") for x in xs] for role, xs in columns.items()}
    return _Part(source, short_name, tag, str(roles), names, units, runs, context)


def _align(part: _Part, first: _Part) -> list[int]:
    """Where `part` has each state of `first`."""
    here, there = (x.source + f", run {x.tag!r}" * bool(x.tag) for x in (part, first))
    wanted, names = first.names["states"], part.names["states"]
    # Case is ignored only where that keeps the names apart, unlike in "v" and "V".
    key = fold if len({*map(fold, wanted)}) == len(wanted) else str
    index = {key(name): j for j, name in enumerate(names)}
    order = [index.get(key(name), -1) for name in wanted]
    roles = ("states", "derivatives", "inputs")
    if -1 in order or any(len(part.names[k]) != len(first.names[k]) for k in roles):
        raise ValueError(
            f"{here} has the states {listing(names)}, but {there} has "
            f"{listing(wanted)}, or only one has derivatives. Choose the columns that "
            "they share with states= and derivatives=."
        )
    units = part.units | {"states": [part.units["states"][j] for j in order]}
    for role in ("time", "states", "inputs"):
        pairs = zip(first.names[role], units[role], first.units[role], strict=False)
        for name, a, b in pairs:
            if a and b and a != b:
                raise ValueError(f"{here} has {name!r} in {a!r}, but {there} in {b!r}.")
    return order


def _combine(parts: list[_Part], hold_inputs: bool) -> Trajectories:
    first, n_tables = parts[0], len({part.source for part in parts})
    distinct = len({part.short_name for part in parts}) == n_tables
    roles = [k for k in Roles._fields[2:] if all(part.names[k] for part in parts)]
    if "errors" not in roles and any(part.names["errors"] for part in parts):
        first.context.note("left out the errors, which not every run has")
    labels, ts, values = [], [], {role: [] for role in roles}
    for part in parts:
        order = _align(part, first)
        prefix = part.short_name if distinct else part.source
        for run in part.runs:
            label = "/".join(filter(None, (part.tag, run.label)))
            if n_tables > 1 or not label:
                label = f"{prefix}/{label}" if label else prefix
            labels.append(label)
            ts.append(run.ts)
            for role in roles:
                x = run.values[role]
                values[role].append(x if role == "inputs" else x[:, order])
    with blame(listing([*dict.fromkeys(part.source for part in parts)], 3)):
        seen = ~np.isnan(np.concatenate(values["states"])).all(axis=0)
        names = np.array(first.names["states"], object)
        if not seen.any():
            raise ValueError(f"the states {listing(names)} are empty. See states=.")
        first.context.leave_out(names[~seen], "empty")
        if max(map(len, ts)) < 2:
            raise ValueError(
                f"every run has only one row ({first.description}). Add rows, or "
                "choose other columns with run= and time=."
            )
        cells = lambda k: [x[:, seen] for x in values[k]] if k in values else None
        return Trajectories(
            ts,
            cells("states"),
            cells("derivatives"),
            names[seen],
            labels=labels,
            inputs=values.get("inputs"),
            input_names=first.names["inputs"] or None,
            hold_inputs=hold_inputs,
            errors=cells("errors"),
        )


def _report(parts: list[_Part], data: Trajectories) -> None:
    """Log each note once, however many files it holds for."""
    sources: dict[str, dict[str, None]] = {}
    redundant = find_redundant(np.concatenate(data.ys), data.names)
    for part in parts:
        for note in [part.description, *part.context.report(), *redundant]:
            sources.setdefault(note, {})[part.source] = None
    for note, where in sources.items():
        _logger.warning("%s: %s", listing([*where], 2), note)
    runs = f"{len(data)} run{'s' * (len(data) > 1)}"
    _logger.warning("Read %d samples in %s.", sum(map(len, data.ts)), runs)
