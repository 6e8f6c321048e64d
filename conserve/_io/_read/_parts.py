"""The runs that each table gives, and joining those of several."""

import contextlib
import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._data._trajectories import Trajectories
from ._columns import Roles, assign_roles, describe
from ._names import fold
from ._numbers import numbers
from ._redundant import find_redundant
from ._runs import split_runs
from ._table import Table, listing

_logger = logging.getLogger("conserve")


class Part(NamedTuple):
    """What one table gave. A run's values are its states, derivatives and inputs."""

    source: str
    short_name: str
    tag: str
    names: list[str]
    inputs: list[str]
    units: list[str]
    runs: list[tuple[str, np.ndarray, np.ndarray]]
    notes: list[str]

    @property
    def place(self) -> str:
        return f"{self.source}, run {self.tag!r}" if self.tag else self.source


@contextlib.contextmanager
def blame(source: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(" ".join(f"{source}: {error}".splitlines())) from None


def read_part(source: str, short_name: str, tag: str, table: Table) -> Part:
    roles, ts = assign_roles(table)
    columns = [numbers(table, j) for j in roles.states + roles.derivatives]
    values = np.stack(
        [*columns, *(_input(table, roles, j, ts) for j in roles.inputs)], 1
    )
    runs = split_runs(table, roles.run, ts, values)
    names = [table.names[j] for j in roles.states]
    inputs = [table.names[j] for j in roles.inputs]
    measured = (roles.time or [-1])[:1] + roles.states + roles.inputs
    units = [table.units.get(j, "") for j in measured]
    notes = [describe(table, roles), *table.notes]
    if lone := [repr(label) for label, times, _ in runs if len(times) == 1]:
        notes.append(f"runs of only one row (check their labels): {listing(lone, 5)}")
    if table.options.skip_lines:
        notes.append(f"skipped {listing(table.options.skip_lines)} (skip_lines=)")
    return Part(source, short_name, tag, names, inputs, units, runs, notes)


def _input(table: Table, roles: Roles, j: int, ts: np.ndarray | None) -> np.ndarray:
    values = ts if ts is not None and j in roles.time else numbers(table, j)
    gaps = np.isnan(values) & (ts is None or ~np.isnan(ts))
    if gaps.any():
        raise ValueError(
            f"the input {table.show([j])} has no value at {table.show_lines(gaps)}. "
            "The motion depends on it, so fill it in, or leave out those samples with "
            "skip_lines=."
        )
    return values


def _align(part: Part, first: Part) -> list[int]:
    """Where `part` has each state of `first`."""
    # Case is ignored only where that keeps the names apart, unlike in "v" and "V".
    key = fold if len({*map(fold, first.names)}) == len(first.names) else str
    index = {key(name): j for j, name in enumerate(part.names)}
    order = [index.get(key(name), -1) for name in first.names]
    widths = {p.runs[0][2].shape[1] for p in (part, first)}
    if -1 in order or len(widths) > 1:
        raise ValueError(
            f"{part.place} has the states {listing(part.names)}, but {first.place} "
            f"has {listing(first.names)}, or only one has derivatives. Choose the "
            "columns that they share with states= and derivatives=."
        )
    units = [part.units[0], *(part.units[1 + j] for j in order)]
    units += part.units[1 + len(order) :]
    names = ["time", *first.names, *first.inputs]
    for name, a, b in zip(names, units, first.units, strict=True):
        if a and b and a.strip("[]()") != b.strip("[]()"):
            raise ValueError(
                f"{part.place} gives {name!r} in {a!r}, but {first.place} in {b!r}. "
                "Convert one of them."
            )
    return order


def combine(parts: list[Part], n_tables: int, hold_inputs: bool) -> Trajectories:
    first = parts[0]
    distinct = len({part.short_name for part in parts}) == n_tables
    labels, ts, ys, dys, us = [], [], [], [], []
    for part in parts:
        order = np.array(_align(part, first))
        prefix = part.short_name if distinct else part.source
        for label, times, values in part.runs:
            label = "/".join(filter(None, (part.tag, label)))
            if n_tables > 1 or not label:
                label = f"{prefix}/{label}" if label else prefix
            labels.append(label)
            ts.append(times)
            ys.append(values[:, order])
            if first.inputs:
                us.append(values[:, -len(first.inputs) :])
            if values.shape[1] > len(order) + len(first.inputs):
                dys.append(values[:, len(order) + order])
    with blame(listing([*dict.fromkeys(part.source for part in parts)], 3)):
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
        return Trajectories(
            ts,
            ys,
            dys or None,
            names[seen],
            labels=labels,
            inputs=us or None,
            input_names=first.inputs or None,
            hold_inputs=hold_inputs,
        )


def report(parts: list[Part], data: Trajectories) -> None:
    """Log each note once, however many files it holds for."""
    sources: dict[str, dict[str, None]] = {}
    redundant = find_redundant(np.concatenate(data.ys), data.names)
    for part in parts:
        for note in part.notes + redundant:
            sources.setdefault(note, {})[part.source] = None
    for note, where in sources.items():
        _logger.warning("%s: %s", listing([*where], 2), note)
    runs = f"{len(data)} run{'s' * (len(data) > 1)}"
    _logger.warning("Read %d samples in %s.", sum(map(len, data.ts)), runs)
