"""Arrays in groups, as HDF5 files and MATLAB's structs and cells hold them."""

import collections
import operator

import numpy as np

from ._arrays import Arrays, clocks_in, from_arrays
from ._context import Context, listing
from ._guards import blame
from ._names import is_time
from ._table import Table
from ._tags import is_run_tag

Path = tuple[str, ...]


def read_groups(
    found: dict[Path, np.ndarray], context: Context
) -> dict[tuple[str, str], Table]:
    """A table for each group if the groups are runs, or else one of all arrays."""
    scalars = ["/".join(path) for path, array in found.items() if array.size < 2]
    context.leave_out(scalars, "not arrays")
    groups: dict[Path, Arrays] = collections.defaultdict(dict)
    for path, array in found.items():
        if is_whole_run(path[-1], array) and context.options.side_by_side != "states":
            groups[path]["y"] = array
        elif array.size > 1:
            groups[path[:-1]][path[-1]] = array
    if not groups:
        notes = "; ".join(context.report())
        raise ValueError(f"it holds no arrays of numbers. {notes}".strip())
    runs = _alike(groups)
    if len(runs) < 2 or not _are_runs(runs, context):
        return {("", ""): from_arrays(_flatten(groups), context, None)}
    shared = _flatten({path: x for path, x in groups.items() if path not in runs})
    wanted = [*clocks_in(shared, context), "names", *(context.options.inputs or [])]
    context.leave_out((key for key in shared if key not in wanted), "belongs to no run")
    extra = ("/".join((*p, k)) for p in runs for k in groups[p] if k not in runs[p])
    context.leave_out(extra, "not in every run")
    shared = {key: array for key, array in shared.items() if key in wanted}
    tables, context = {}, context.with_options(side_by_side=None)
    for path, arrays in runs.items():
        with blame(f"group {(title := '/'.join(path))!r}"):
            table = from_arrays(shared | arrays, context.fork("row"), "states")
        tables["group", title] = table
    return tables


def is_whole_run(name: str, array: np.ndarray) -> bool:
    """Whether an array is the table of one run, such as `run2`."""
    return array.ndim == 2 and is_run_tag(name)


def _alike(groups: dict[Path, Arrays]) -> dict[Path, Arrays]:
    """The groups of one depth that have the most arrays in common, with just those."""
    best, most = {}, 0
    for depth, keys in dict.fromkeys((len(p), frozenset(x)) for p, x in groups.items()):
        paths = [p for p, x in groups.items() if len(p) == depth and keys <= x.keys()]
        # A link gives one group several names, of which a run's is the best.
        ranked = sorted(paths, key=lambda path: any(map(is_run_tag, path)))
        kept = {*{tuple(id(groups[p][k]) for k in keys): p for p in ranked}.values()}
        size = (len(kept) - 1) * sum(not is_time(key) for key in keys)
        if size > most:
            common = lambda x, keys=keys: {k: x[k] for k in x if k in keys}
            best, most = {p: common(groups[p]) for p in paths if p in kept}, size
    return best


def _are_runs(groups: dict[Path, Arrays], context: Context) -> bool:
    if context.options.side_by_side is not None:
        return context.options.side_by_side == "runs"
    paths, (first, *others) = list(groups), groups.values()
    if all(any(map(is_run_tag, path)) for path in paths):
        return True
    # As for columns: bodies that were recorded together have names, and one clock.
    for key in clocks_in(first, context)[:1]:
        differ = any(not np.array_equal(first[key], x[key]) for x in others)
        if differ or all(path[-1][-1:].isdecimal() for path in paths):
            return True
    raise ValueError(
        f"the groups {listing([repr('/'.join(path)) for path in paths], 4)} could be "
        "separate runs, or the states of one. Pass side_by_side='runs' or "
        "side_by_side='states'."
    )


def _flatten(groups: dict[Path, Arrays]) -> Arrays:
    """Each array by its own name, after its group's where others differ from it."""
    arrays, copies = {}, collections.defaultdict(list)
    for group in groups.values():
        for key, array in group.items():
            copies[key].append(array)
    for path, group in groups.items():
        for key, array in group.items():
            is_clock = key == "ts" or is_time(key)
            equal = np.array_equal if is_clock else operator.is_
            same = (equal(array, other) for other in copies[key])
            arrays[key if all(same) else "_".join((*path, key))] = array
    return arrays
