"""The runs that each table gives, and joining those of several."""

import logging
from typing import NamedTuple

import numpy as np

from ..._data._trajectories import Trajectories
from ._context import Context, listing
from ._guards import blame
from ._names import fold
from ._redundant import find_redundant
from ._roles import Roles, assign_roles
from ._runs import Run, group_rows, in_order, part_labels, settle_ties
from ._table import Column, Table

_logger = logging.getLogger("conserve")


class Part(NamedTuple):
    """What one table gave. `names` and `units` are those of each role's columns."""

    source: str
    short_name: str
    tag: str
    description: str
    names: dict[str, list[str]]
    units: dict[str, list[str]]
    runs: list[Run]
    context: Context

    def __str__(self) -> str:
        return f"{self.source}, run {self.tag!r}" if self.tag else self.source


def read_part(source: str, short_name: str, tag: str, table: Table) -> Part:
    roles, ts = assign_roles(table)
    context, runs = table.context, []
    columns: dict[str, list[Column]] = roles._asdict()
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
    return Part(source, short_name, tag, str(roles), names, units, runs, context)


def _align(part: Part, first: Part) -> list[int]:
    """Where `part` has each state of `first`."""
    wanted, names = first.names["states"], part.names["states"]
    # Case is ignored only where that keeps the names apart, unlike in "v" and "V".
    key = fold if len({*map(fold, wanted)}) == len(wanted) else str
    index = {key(name): j for j, name in enumerate(names)}
    order = [index.get(key(name), -1) for name in wanted]
    roles = ("states", "derivatives", "inputs")
    if -1 in order or any(len(part.names[k]) != len(first.names[k]) for k in roles):
        raise ValueError(
            f"{part} has the states {listing(names)}, but {first} has "
            f"{listing(wanted)}, or only one has derivatives. Choose the columns that "
            "they share with states= and derivatives=."
        )
    units = part.units | {"states": [part.units["states"][j] for j in order]}
    for role in ("time", "states", "inputs"):
        pairs = zip(first.names[role], units[role], first.units[role], strict=False)
        for name, a, b in pairs:
            if a and b and a != b:
                raise ValueError(
                    f"{part} gives {name!r} in {a!r}, but {first} in {b!r}."
                )
    return order


def combine(parts: list[Part], n_tables: int, hold_inputs: bool) -> Trajectories:
    first = parts[0]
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


def report(parts: list[Part], data: Trajectories) -> None:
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
