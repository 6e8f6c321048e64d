"""The reader's public function."""

import contextlib
import logging
import pathlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._data._trajectories import Trajectories
from ._columns import assign_roles, describe
from ._names import fold
from ._numbers import numbers
from ._options import Options
from ._runs import split_runs
from ._sources import list_sources, read_tables
from ._table import Table, listing

_logger = logging.getLogger("conserve")


class _Part(NamedTuple):
    """What one table gave. A run's values are its states, then any derivatives."""

    source: str
    short_name: str
    names: list[str]
    units: list[str]
    runs: list[tuple[str, np.ndarray, np.ndarray]]
    notes: list[str]


def read_trajectories(
    source: Any,
    /,
    *more: Any,
    time: Any = None,
    run: Any = None,
    states: Any = None,
    derivatives: Any = None,
    time_step: Any = None,
    time_format: Any = None,
    backwards: Any = None,
    header: Any = None,
    skip_lines: Any = None,
    missing: Any = None,
    delimiter: Any = None,
    decimal: Any = None,
    encoding: Any = None,
    sheet: Any = None,
) -> Trajectories:
    """Read runs from text tables, `.xlsx`, `.npy` or `.npz` files, or data frames.

    Each row is one sample. What was chosen or skipped is logged to the logger
    `"conserve"` as warnings, so it shows on stderr unless that is silenced.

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
        time_step: The interval between rows, where no column holds the time.
        time_format: The `strptime` format of the times, like `"%d/%m/%Y %H:%M"`.
        backwards: Where time goes back, `"split"` starts a new run, and `"sort"` puts
            the rows in order.
        header: The line that names the columns, or 0 if none does.
        skip_lines: Lines to ignore.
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
    options = Options(
        time=time,
        run=run,
        states=states,
        derivatives=derivatives,
        time_step=time_step,
        time_format=time_format,
        backwards=backwards,
        header=header,
        skip_lines=skip_lines,
        missing=missing,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    single = isinstance(source, str | bytes | Mapping) or any(
        hasattr(source, name) for name in ("read", "columns", "shape")
    )
    given = list(source) if isinstance(source, Iterable) and not single else [source]
    parts = []
    for name, item in list_sources([*given, *more]).items():
        with _blame(name):
            tables = read_tables(item, options)
        for title, table in tables.items():
            where = f"{name}, sheet {title!r}" if title else name
            short = title if len(tables) > 1 else pathlib.PurePath(name).stem
            with _blame(where):
                parts.append(_part(where, short, table))
    data = _combine(parts)
    _report(parts, data)
    return data


@contextlib.contextmanager
def _blame(source: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(" ".join(f"{source}: {error}".splitlines())) from None


def _part(source: str, short_name: str, table: Table) -> _Part:
    roles, ts = assign_roles(table)
    values = np.stack([numbers(table, j) for j in roles.states + roles.derivatives], 1)
    runs = split_runs(table, roles.run, ts, values)
    names = [table.names[j] for j in roles.states]
    units = [table.units.get(j, "") for j in (roles.time or [-1])[:1] + roles.states]
    notes = [describe(table, roles), *table.notes]
    if lone := [repr(label) for label, times, _ in runs if len(times) == 1]:
        notes.append(f"runs of only one row (check their labels): {listing(lone, 5)}")
    if table.options.skip_lines:
        notes.append(f"skipped {listing(table.options.skip_lines)} (skip_lines=)")
    return _Part(source, short_name, names, units, runs, notes)


def _align(part: _Part, first: _Part) -> list[int]:
    """Where `part` has each state of `first`."""
    # Case is ignored only where that keeps the names apart, unlike in "v" and "V".
    key = fold if len({*map(fold, first.names)}) == len(first.names) else str
    index = {key(name): j for j, name in enumerate(part.names)}
    order = [index.get(key(name), -1) for name in first.names]
    widths = {p.runs[0][2].shape[1] for p in (part, first)}
    if -1 in order or len(widths) > 1:
        raise ValueError(
            f"{part.source} has the states {listing(part.names)}, but {first.source} "
            f"has {listing(first.names)}, or only one has derivatives. Choose the "
            "columns that they share with states= and derivatives=."
        )
    units = [part.units[0], *(part.units[1 + j] for j in order)]
    for name, a, b in zip(["time", *first.names], units, first.units, strict=True):
        if a and b and a.strip("[]()") != b.strip("[]()"):
            raise ValueError(
                f"{part.source} gives {name!r} in {a!r}, but {first.source} in {b!r}. "
                "Convert one of them."
            )
    return order


def _combine(parts: list[_Part]) -> Trajectories:
    first = parts[0]
    distinct = len({part.short_name for part in parts}) == len(parts)
    labels, ts, ys, dys = [], [], [], []
    for part in parts:
        order = np.array(_align(part, first))
        prefix = part.short_name if distinct else part.source
        for label, times, values in part.runs:
            if len(parts) > 1 or not label:
                label = f"{prefix}/{label}" if label else prefix
            labels.append(label)
            ts.append(times)
            ys.append(values[:, order])
            if values.shape[1] > len(order):
                dys.append(values[:, len(order) + order])
    with _blame(listing([part.source for part in parts], 3)):
        seen = ~np.isnan(np.concatenate(ys)).all(axis=0)
        names = np.array(first.names, object)
        if not seen.any():
            raise ValueError(f"the states {listing(names)} are empty. See states=.")
        if not seen.all():
            first.notes.append(
                f"left out {listing([*map(repr, names[~seen])])} (empty)"
            )
            ys, dys = [y[:, seen] for y in ys], [dy[:, seen] for dy in dys]
        if max(map(len, ts)) < 2:
            raise ValueError(
                f"every run has only one row ({first.notes[0]}). Add rows, or choose "
                "other columns with run= and time=."
            )
        return Trajectories(ts, ys, dys or None, names[seen], labels=labels)


def _report(parts: list[_Part], data: Trajectories) -> None:
    """Log each note once, however many files it holds for."""
    sources: dict[str, list[str]] = {}
    for part in parts:
        for note in part.notes:
            sources.setdefault(note, []).append(part.source)
    for note, where in sources.items():
        _logger.warning("%s: %s", listing(where, 2), note)
    runs = f"{len(data)} run{'s' * (len(data) > 1)}"
    _logger.warning("Read %d samples in %s.", sum(map(len, data.ts)), runs)
