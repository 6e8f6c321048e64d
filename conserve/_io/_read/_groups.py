"""Arrays in groups, as HDF5 files and MATLAB's structs and cells hold them."""

import collections
import dataclasses

import numpy as np

from ._arrays import clocks_in, from_arrays
from ._names import is_time
from ._options import Options
from ._table import Table, listing
from ._tags import is_run_tag

Path = tuple[str, ...]
_Arrays = dict[str, np.ndarray]


def read_groups(
    found: dict[Path, np.ndarray], options: Options, notes: list[str]
) -> dict[str, Table]:
    """A table for each group if the groups are runs, or else one of all arrays."""
    if scalars := [path for path, array in found.items() if array.size < 2]:
        shown = listing([repr("/".join(path)) for path in scalars], 5)
        notes.append(f"left out {shown} (not arrays)")
    groups: dict[Path, _Arrays] = collections.defaultdict(dict)
    for path, array in found.items():
        if is_whole_run(path[-1], array) and options.side_by_side != "states":
            groups[path]["y"] = array
        elif array.size > 1:
            groups[path[:-1]][path[-1]] = array
    if not groups:
        raise ValueError(f"it holds no arrays of numbers. {'; '.join(notes)}".strip())
    alike = collections.defaultdict(list)
    for path, arrays in groups.items():
        alike[len(path), frozenset(arrays)].append(path)
    runs = max(alike.values(), key=len)
    if len(runs) < 2 or not _are_runs({path: groups[path] for path in runs}, options):
        return {"": _table(_flatten(groups), options, notes)}
    shared = _flatten({path: x for path, x in groups.items() if path not in runs})
    wanted = [*clocks_in(shared, options), "names", *(options.inputs or [])]
    if unused := [repr(key) for key in shared if key not in wanted]:
        notes.append(f"left out {listing(unused)} (belongs to no run)")
    shared = {key: array for key, array in shared.items() if key in wanted}
    tables, options = {}, dataclasses.replace(options, side_by_side=None)
    for path in runs:
        title = "/".join(path)
        try:
            tables[title] = _table(shared | groups[path], options, notes.copy())
        except ValueError as error:
            raise ValueError(f"group {title!r}: {error}") from None
    return tables


def is_whole_run(name: str, array: np.ndarray) -> bool:
    """Whether an array is the table of one run, such as `run2`."""
    return array.ndim == 2 and is_run_tag(name)


def _are_runs(groups: dict[Path, _Arrays], options: Options) -> bool:
    if options.side_by_side is not None:
        return options.side_by_side == "runs"
    paths, (first, *others) = list(groups), groups.values()
    if all(any(map(is_run_tag, path)) for path in paths):
        return True
    # As for columns: bodies that were recorded together have names, and one clock.
    for key in clocks_in(first, options)[:1]:
        differ = any(not np.array_equal(first[key], x[key]) for x in others)
        if differ or all(path[-1][-1:].isdecimal() for path in paths):
            return True
    raise ValueError(
        f"the groups {listing([repr('/'.join(path)) for path in paths], 4)} could be "
        "separate runs, or the states of one. Pass side_by_side='runs' or "
        "side_by_side='states'."
    )


def _flatten(groups: dict[Path, _Arrays]) -> _Arrays:
    """Each array by its own name, after its group's where others differ from it."""
    arrays = {}
    owners = collections.defaultdict(list)
    for path, group in groups.items():
        for key in group:
            owners[key].append(path)
    for path, group in groups.items():
        for key, array in group.items():
            copies = (groups[other][key] for other in owners[key])
            is_clock = key == "ts" or is_time(key)
            same = is_clock and all(np.array_equal(array, x) for x in copies)
            alone = same or len(owners[key]) == 1
            arrays[key if alone else "_".join((*path, key))] = array
    return arrays


def _table(arrays: _Arrays, options: Options, notes: list[str]) -> Table:
    clocks = clocks_in(arrays, options)
    others = [key for key in arrays if key not in (*clocks, "names", "labels")]
    if clocks and len(others) == 1 and others != ["y"]:
        array, clock = arrays[others[0]], arrays[clocks[0]].shape
        if array.ndim == 2 and clock == array.shape[1:] != array.shape[:1]:
            if options.side_by_side is None:
                raise ValueError(
                    f"the rows of {others[0]!r} could be separate runs, or the states "
                    "of one. Pass side_by_side='runs' or side_by_side='states'."
                )
            arrays = arrays | {others[0]: array.T}
    table = from_arrays(arrays, options, notes)
    table.part_word = "group"
    return table
