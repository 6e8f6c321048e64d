"""HDF5 files, and MATLAB's of version 7.3, which are such, through h5py."""

import io
import math
import re
from typing import Any

import numpy as np

from ._groups import Path, read_groups
from ._libraries import damaged, require
from ._limits import check_array, check_limit
from ._options import Options
from ._table import Table, listing

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(raw: bytes) -> bool:
    return raw.startswith(_SIGNATURE) or raw.startswith(_SIGNATURE, 512)


def read_hdf5(raw: bytes, options: Options, notes: list[str]) -> dict[str, Table]:
    h5py = require("h5py", "an HDF5", "hdf5")
    matlab = raw.startswith(b"MATLAB")
    with damaged("HDF5"):
        file = h5py.File(io.BytesIO(raw), "r")
    with file:
        with damaged("HDF5"):
            items = {}
            # This follows no link, and so none into another file.
            file.visititems(items.__setitem__)
            by_pandas = any("pandas_type" in item.attrs for item in items.values())
            items = {k: x for k, x in items.items() if isinstance(x, h5py.Dataset)}
            items = {str(k): x for k, x in items.items() if "#refs#" not in str(k)}
            datasets = {k: x for k, x in items.items() if _is_readable(h5py, x)}
            # A chunk is unpacked whole, however little of it the dataset covers.
            sizes = [
                (max(x.size, math.prod(x.chunks or ())), x.dtype.itemsize)
                for x in datasets.values()
            ]
            cells = sum(x.size * (len(x.dtype) or 1) for x in datasets.values())
        if by_pandas:
            raise ValueError(
                "pandas wrote it in a layout of its own. Open it with pandas.read_hdf, "
                "and pass the frame."
            )
        check_limit("cells", cells)
        check_array(sum(size * math.ceil(width / 8) for size, width in sizes), 8)
        arrays: dict[Path, np.ndarray] = {}
        with damaged("HDF5"):
            for name in sorted(datasets, key=_natural):
                path, x = tuple(name.split("/")), datasets[name]
                text = h5py.check_string_dtype(x.dtype) is not None
                array = np.asarray(x.asstr(errors="replace")[()] if text else x[()])
                array = array.T.squeeze() if matlab else array
                for field in array.dtype.names or ():
                    arrays[*path, field] = array[field]
                if not array.dtype.names:
                    arrays[path] = array
    if others := [repr(name) for name in items if name not in datasets]:
        notes.append(f"left out {listing(others, 5)} (not numbers in this file)")
    if any(path[-1] == "imag" for path in arrays):
        raise ValueError("it holds complex numbers. Split them into two real columns.")
    return read_groups(arrays, options, notes)


def _is_readable(h5py: Any, dataset: Any) -> bool:
    """Whether it holds numbers or words, and holds them itself."""
    if dataset.shape is None or dataset.external or dataset.is_virtual:
        return False
    if _overlaps(dataset.dtype):
        raise ValueError(f"the fields of {dataset.name!r} overlap")
    # MATLAB stores its text and its objects as integers.
    kind = dataset.attrs.get("MATLAB_class", b"double")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if not re.fullmatch(r"double|single|logical|u?int\d+", kind):
        return False
    if "MATLAB_empty" in dataset.attrs:
        return False
    return not dataset.dtype.hasobject or bool(h5py.check_string_dtype(dataset.dtype))


def _overlaps(dtype: np.dtype) -> bool:
    """h5py widens an odd float in place, and would then write past the array's end."""
    end = 0
    for field, offset, *_ in sorted(
        (dtype.base.fields or {}).values(), key=lambda x: x[1]
    ):
        if offset < end or _overlaps(field):
            return True
        end = offset + field.itemsize
    return end > dtype.base.itemsize


def _natural(name: str) -> list[str]:
    """A key that sorts "run2" before "run10"."""
    return [
        part.zfill(20) if part.isdecimal() else part
        for part in re.split(r"(\d+)", name)
    ]
