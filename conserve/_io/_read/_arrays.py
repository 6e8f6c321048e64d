"""Named arrays, NumPy files and data frames."""

import dataclasses
import io
import re
from typing import Any

import numpy as np
import pandas as pd

from ._limits import check_array, check_limit
from ._names import is_run, is_time
from ._options import Options
from ._table import Table
from ._tags import is_tag

_STATES = re.compile(r"ys?|states?|data|arr_0")
_DERIVATIVES = re.compile(r"dys?|derivatives")


def read_frame(frame: Any, options: Options, notes: list[str]) -> Table:
    if not isinstance(frame, pd.DataFrame):
        keys = getattr(frame, "columns", frame)
        frame = pd.DataFrame({key: np.asarray(frame[key]) for key in keys})
    check_limit("columns", frame.shape[1])
    numbered = list(frame.columns) == list(range(frame.shape[1]))
    pairs = [("" if numbered else name, column) for name, column in frame.items()]
    for k in reversed(range(frame.index.nlevels)):
        level = frame.index.get_level_values(k)
        counts_rows = frame.index.nlevels == 1 and level.dtype.kind in "iu"
        if level.name is not None or not counts_rows:
            pairs.insert(0, (level.name or "", pd.Series(level)))
    names = [" ".join(map(str, x)) if type(x) is tuple else str(x) for x, _ in pairs]
    columns = [_column(column) for _, column in pairs]
    return _table(names, columns, options, notes)


def load_numpy(raw: bytes) -> dict[str, np.ndarray]:
    try:
        loaded = np.load(io.BytesIO(raw), allow_pickle=False)
        arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        for array in arrays.values():
            _check_text(np.asarray(array))
    except Exception as error:
        if "pickle" in str(error):
            raise ValueError(
                "it holds pickled objects, which could run code and are never loaded. "
                "Save arrays of numbers, with NaN to pad shorter runs."
            ) from None
        raise ValueError(f"the NumPy file is damaged ({error}).") from None
    if not arrays or not all(isinstance(x, np.ndarray) for x in arrays.values()):
        raise ValueError("it is an archive, but not .npz or .xlsx. Unpack it first.")
    return arrays


def _check_text(array: np.ndarray) -> None:
    """NumPy takes any four bytes for a character. Python and pandas fail on some."""
    for name in array.dtype.names or ():
        _check_text(array[name])
    if array.dtype.kind == "U":
        array.astype(array.dtype.newbyteorder("<")).tobytes().decode("utf-32-le")


def clocks_in(arrays: dict[str, np.ndarray], options: Options) -> list[str]:
    clocks = [k for k in arrays if k in (options.time, "ts") or is_time(k)]
    return [key for key in clocks if arrays[key].ndim > 0]


def from_arrays(
    arrays: dict[str, np.ndarray], options: Options, notes: list[str]
) -> Table:
    check_array(sum(array.size for array in arrays.values()), 8)
    if len(arrays) == 1:
        (array,) = arrays.values()
        arrays = {"": array}
        if array.dtype.names:
            arrays = {name: array[name] for name in array.dtype.names}
    arrays = dict(arrays)
    given = arrays.pop("names", None)
    clocks = clocks_in(arrays, options)
    lead = _samples_shape(arrays, clocks, notes)
    names, columns, derivatives, spans = [], [], [], {}
    inputs = ",".join(map(str, options.inputs or [])).replace(", ", ",").split(",")
    for key, array in arrays.items():
        is_label = key == "labels" or is_run(key)
        is_input = bool(key) and key in inputs
        if len(lead) == 2 and (is_label or is_input) and array.shape == lead[:1]:
            array = np.broadcast_to(array[:, None], lead)
        elif (key in clocks or is_input) and array.shape == lead[-1:]:
            array = np.broadcast_to(array, lead)
        if array.shape[: len(lead)] != lead or array.ndim > len(lead) + 1:
            if key in clocks or is_input or _DERIVATIVES.fullmatch(key):
                raise ValueError(
                    f"the array {key!r} has shape {array.shape}, which does not fit "
                    f"the {lead} samples. States are (runs, times, states)."
                )
            notes.append(f"left out the array {key!r} of shape {array.shape}")
            continue
        block = array.reshape(int(np.prod(lead)), -1)
        size = block.shape[1]
        check_limit("columns", size)
        if _DERIVATIVES.fullmatch(key):
            derivatives += range(len(names), len(names) + size)
        if given is not None and _STATES.fullmatch(key):
            if given.shape != (size,):
                raise ValueError(f"'names' has {given.size} entries for {size} states.")
            names += list(
                _column(given) if given.dtype.kind == "S" else given.astype(str)
            )
        elif array.ndim == len(lead) or key in clocks:
            names += [{"ts": "t", "labels": "run"}.get(key, key)] * size
        else:
            prefix = {"ys": "y", "dys": "dy"}.get(key, key)
            names += [key and f"{prefix}{j}" for j in range(size)]
        spans[key] = names[len(columns) :]
        columns += [_column(column) for column in block.T]
    if len(lead) == 2 and not any(map(is_run, names)):
        names.append("run")
        columns.append(np.repeat(np.arange(lead[0], dtype=float), lead[1]))
    # The columns "traj0", "traj1" of one array are states, whatever they sound like.
    if options.side_by_side is None and any(
        len(span) > 1 and is_tag(span[0]) for span in spans.values()
    ):
        options = dataclasses.replace(options, side_by_side="states")
    if any(key in spans for key in filter(None, inputs)):
        inputs = [name for key in inputs for name in spans.get(key, [key])]
        options = dataclasses.replace(options, inputs=inputs)
    table = _table(names, columns, options, notes)
    table.derivatives = derivatives
    return table


def _samples_shape(
    arrays: dict[str, np.ndarray], clocks: list[str], notes: list[str]
) -> tuple[int, ...]:
    """`(runs, times)`, or `(rows,)` for a long table."""
    others = [key for key in arrays if key not in clocks] or list(arrays)
    if not others:
        raise ValueError("it holds no arrays of numbers.")
    key = max(others, key=lambda key: arrays[key].size)
    shape = arrays[key].shape
    if not 1 <= len(shape) <= 3 or 0 in shape:
        raise ValueError(
            f"an array has shape {shape}, not (rows, columns) or (runs, times, states)."
        )
    clock = arrays[clocks[0]].shape if clocks else None
    if len(shape) == 2 and clock == shape[1:] != shape[:1] and key == "y":
        notes.append("read 'y' as (states, times), as SciPy's solve_ivp returns it")
        arrays[key] = arrays[key].T
        return shape[1:]
    by_run = len(shape) == 2 and (clock == shape or clock == shape[1:] != shape[:1])
    return shape[:2] if len(shape) == 3 or by_run else shape[:1]


def _column(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray) and values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        # A signalling NaN would raise a warning in every later step.
        with np.errstate(all="ignore"):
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


def _table(
    names: list[str], columns: list[np.ndarray], options: Options, notes: list[str]
) -> Table:
    rows = np.arange(len(columns[0]) if columns else 0)
    keep = ~np.isin(rows, options.skip_lines)
    return Table(names, [c[keep] for c in columns], rows[keep], options, notes, "row")
