"""From data frames, and from named arrays that may lie in groups, to tables."""

import collections
import io
import math
import operator
import re
from typing import Any

import numpy as np
import pandas as pd

from ._context import Context, blame, check_limit, damaged, listing, require
from ._names import is_run_tag, is_tag, is_time, sounds_like
from ._table import Table, make_table

Arrays = dict[str, np.ndarray]
DERIVATIVE = "a derivative"
_STATES = re.compile(r"ys?|states?|data|arr_0")
Path = tuple[str, ...]


def read_frame(frame: Any, context: Context) -> Table:
    if not isinstance(frame, pd.DataFrame):
        keys = getattr(frame, "columns", frame)
        frame = pd.DataFrame({key: np.asarray(frame[key]) for key in keys})
    check_limit(columns=frame.shape[1])
    numbered = list(frame.columns) == list(range(frame.shape[1]))
    pairs = [("" if numbered else name, column) for name, column in frame.items()]
    for k in reversed(range(frame.index.nlevels)):
        level = frame.index.get_level_values(k)
        counts_rows = frame.index.nlevels == 1 and level.dtype.kind in "iu"
        if level.name is not None or not counts_rows:
            pairs.insert(0, (level.name or "", pd.Series(level)))
    names = [" ".join(map(str, x)) if type(x) is tuple else str(x) for x, _ in pairs]
    columns = [_column(column) for _, column in pairs]
    return _table(names, columns, context)


def read_parquet(raw: bytes, context: Context) -> Table:
    parquet = require("pyarrow.parquet", "a Parquet", "parquet")
    with damaged("Parquet file"):
        metadata = parquet.read_metadata(io.BytesIO(raw))
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        columns = [metadata.schema.column(j) for j in range(metadata.num_columns)]
        rows = max(metadata.num_rows, sum(abs(group.num_rows) for group in groups))
        size = sum(abs(group.total_byte_size) for group in groups)
        nested = [x.path for x in columns if x.max_repetition_level > 0]
        words = [x.path for x in columns if x.physical_type == "BYTE_ARRAY"]
        width = sum(max(column.length or 0, 8) for column in columns)
    if nested:
        raise ValueError(
            f"column {nested[0].partition('.')[0]!r} holds lists. Give each sample a "
            "row, and each state a column."
        )
    check_limit(columns=len(columns), cells=rows * len(columns))
    check_limit(bytes=max(size, rows * width))
    with damaged("Parquet file"):
        # As a dictionary, a long text that is repeated takes its memory only once.
        file = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=words)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    return read_frame(frame, context)


def clocks_in(arrays: Arrays, context: Context) -> list[str]:
    clocks = [k for k in arrays if k in (context.options.time, "ts") or is_time(k)]
    return [key for key in clocks if arrays[key].ndim > 0]


def from_arrays(arrays: Arrays, context: Context, rows_are: str | None) -> Table:
    """`rows_are` what the format mostly keeps in the rows of a (k, times) array."""
    check_limit(bytes=8 * sum(array.size for array in arrays.values()))
    if len(arrays) == 1:
        (array,) = arrays.values()
        arrays = {name: array[name] for name in array.dtype.names or ()} or {"": array}
    # A link gives one array several names.
    arrays = {k: arrays[k] for k in {id(x): k for k, x in arrays.items()}.values()}
    given = arrays.pop("names", None)
    clocks = clocks_in(arrays, context)
    lead, context = _samples_shape(arrays, clocks, context, rows_are)
    inputs = re.split(", ?", ",".join(map(str, context.options.inputs or [])))
    names, cells, spans = [], [], {}
    for key, array in arrays.items():
        is_label = key == "labels" or sounds_like(key, "run")
        is_input = bool(key) and key in inputs
        if len(lead) == 2 and (is_label or is_input) and array.shape == lead[:1]:
            array = np.broadcast_to(array[:, None], lead)
        elif (key in clocks or is_input) and array.shape == lead[-1:]:
            array = np.broadcast_to(array, lead)
        if array.shape[: len(lead)] != lead or array.ndim > len(lead) + 1:
            if key in (*clocks, "dys", "derivatives") or is_input:
                raise ValueError(
                    f"the array {key!r} has shape {array.shape}, which does not fit "
                    f"the {lead} samples. States are (runs, times, states)."
                )
            context.note(f"left out the array {key!r} of shape {array.shape}")
            continue
        block = array.reshape(math.prod(lead), -1)
        check_limit(columns=(size := block.shape[1]))
        if given is not None and _STATES.fullmatch(key):
            if given.shape != (size,):
                raise ValueError(f"'names' has {given.size} entries for {size} states.")
            names += [*_column(given if given.dtype.kind == "S" else given.astype(str))]
        elif array.ndim == len(lead) or key in clocks:
            names += [{"ts": "t", "labels": "run"}.get(key, key)] * size
        else:
            prefix = {"ys": "y", "dys": "dy"}.get(key, key)
            names += [key and f"{prefix}{j}" for j in range(size)]
        if not (key in clocks or (is_label and size == 1)):
            spans[key] = slice(len(cells), len(names))
        cells += [_column(column) for column in block.T]
    if len(lead) == 2 and not any(sounds_like(name, "run") for name in names):
        names.append("run")
        cells.append(np.repeat(np.arange(lead[0], dtype=float), lead[1]))
    # The columns "traj0", "traj1" of one array are states, whatever they sound like.
    tagged = any(any(map(is_tag, names[span][1:2])) for span in spans.values())
    if tagged and context.options.side_by_side is None:
        context = context.with_options(side_by_side="states")
    if any(key in spans for key in filter(None, inputs)):
        listed = [names[spans.pop(key)] if key in spans else [key] for key in inputs]
        context = context.with_options(inputs=[x for span in listed for x in span])
    states = [names[spans[key]] for key in spans if _STATES.fullmatch(key)]
    if "errors" in spans and [len(names[spans["errors"]])] == [*map(len, states)]:
        names[spans.pop("errors")] = [f"error of {name}" for name in states[0]]
    table = _table(names, cells, context)
    # Beside `x`, or beside `x` and `y`, `dy` is one more state.
    paired = len(spans) == 2 and len(states) == 1
    for key in spans.keys() & {"dys", "derivatives", *["dy"] * paired}:
        for column in table.columns[spans[key]]:
            column.spare = DERIVATIVE
    return table


def _samples_shape(
    arrays: Arrays, clocks: list[str], context: Context, rows_are: str | None
) -> tuple[tuple[int, ...], Context]:
    """`(runs, times)` or `(rows,)`. It drops and turns `arrays` to fit that."""
    others = [key for key in arrays if key not in clocks] or list(arrays)
    if not others:
        raise ValueError("it holds no arrays of numbers.")
    if real := [key for key in others if arrays[key].dtype.kind != "c"]:
        context.leave_out([key for key in others if key not in real], "complex")
        for key in {*others} - {*real}:
            del arrays[key]
    clock = arrays[clocks[0]].shape if clocks else ()
    # The largest array gives the shape, unless it has nothing to do with the clock.
    timed = [k for k in real if _STATES.fullmatch(k) or {*clock} & {*arrays[k].shape}]
    key = max((timed if clock else []) or real or others, key=lambda k: arrays[k].size)
    shape = arrays[key].shape
    if not 1 <= len(shape) <= 3 or 0 in shape:
        raise ValueError(
            f"an array has shape {shape}, not (rows, columns) or (runs, times, states)."
        )
    if len(shape) != 2 or not clock == shape[1:] != shape[:1]:
        return shape[: 1 + (len(shape) == 3 or clock == shape)], context
    turned = [k for k in real if arrays[k].ndim == 2 and arrays[k].shape[1:] == clock]
    choice = context.options.side_by_side
    # Up to three rows may be the components of a vector.
    vectors = rows_are != "runs" or any(sounds_like(k, "vector") for k in turned)
    alone = rows_are != "runs" and len({*real} - {"labels"}) == 1
    if key == "y":
        context.note("read 'y' as (states, times), as SciPy's solve_ivp returns it")
        turned = [k for k in turned if k in (key, "errors")]
    elif choice is None and (alone or (vectors and 1 < shape[0] <= 3)):
        if rows_are != "states":
            raise ValueError(
                f"the rows of {key!r} could be separate runs, or the states of one. "
                "Pass side_by_side='runs' or side_by_side='states'."
            )
    elif choice != "states" and not alone:
        context.note(f"read the rows of {key!r} as runs (see side_by_side=)")
        return shape, context.with_options(side_by_side=None)
    arrays |= {key: arrays[key].T for key in turned}
    return clock, context


def _column(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray) and values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        # A signalling NaN would raise a warning in every later step.
        values = np.where(np.isnan(values), np.nan, values).astype(np.float64)
    series: Any = pd.Series(values)
    kind = series.dtype.kind
    if kind == "c":
        raise ValueError("it holds complex numbers. Split them into two real columns.")
    if kind == "M":
        return pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy()
    if kind == "m":
        return (series / pd.Timedelta(seconds=1)).to_numpy(np.float64)
    if kind in "fiu" and not (kind != "f" and series.abs().gt(2**53).any()):
        return series.to_numpy(np.float64, na_value=np.nan)
    cells = zip(series.tolist(), series.isna().tolist(), strict=True)
    return np.array(["" if gap else str(cell) for cell, gap in cells], object)


def _table(names: list[str], cells: list[np.ndarray], context: Context) -> Table:
    rows = np.flatnonzero(~context.skipped(len(cells[0]) if cells else 0))
    return make_table(names, [x[rows] for x in cells], rows, context.fork("row"))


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
