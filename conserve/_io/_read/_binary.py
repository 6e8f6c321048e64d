"""Files of arrays: NumPy's, MATLAB's, HDF5 (also netCDF-4, MATLAB 7.3) and netCDF-3."""

import io
import math
import posixpath
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._arrays import Path
from ._context import Context, check_limit, damaged, require
from ._isolated import isolated, matlab

_UNWRITTEN = 9.969209968386869e36  # netCDF's default fill value for floats.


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


def load_matlab(raw: bytes, context: Context) -> dict[Path, np.ndarray]:
    with damaged("MATLAB file"):
        found = dict(isolated(matlab, raw))
    others = ["/".join(path) for path, array in found.items() if array is None]
    context.leave_out(others, "a table, an object or a sparse matrix: see writetable")
    arrays = {path: array for path, array in found.items() if array is not None}
    check_limit(cells=sum(array.size for array in arrays.values()))
    return arrays


def is_hdf5(raw: bytes) -> bool:
    """The signature may follow a user block of 512, 1024, ... bytes."""
    starts = (0, *(512 << k for k in range(20)))
    return any(raw.startswith(b"\x89HDF\r\n\x1a\n", start) for start in starts)


def load_hdf5(raw: bytes, context: Context) -> dict[Path, np.ndarray]:
    h5py = require("h5py", "an HDF5", "hdf5")
    with damaged("HDF5 file"):
        file = h5py.File(io.BytesIO(raw), "r")
    with file:
        with damaged("HDF5 file"):
            items = _items(h5py, file)
            by_pandas = any(x and "pandas_type" in x.attrs for x in items.values())
            items = {k: x for k, x in items.items() if not isinstance(x, h5py.Group)}
            datasets = {x for x in items.values() if _is_readable(h5py, x)}
            cells = sum(x.size * (len(x.dtype) or 1) for x in datasets)
            # A chunk is unpacked whole, however little of it the dataset covers.
            size = sum(
                max(x.size, math.prod(x.chunks or ())) * max(x.dtype.itemsize, 8)
                for x in datasets
            )
        if by_pandas:
            raise ValueError(
                "pandas wrote it in a layout of its own. Open it with pandas.read_hdf, "
                "and pass the frame."
            )
        check_limit(cells=cells, bytes=size)
        loaded, arrays = {}, {}
        # "run2" comes before "run10".
        natural = lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name).split("/")
        with damaged("HDF5 file"):
            for x in datasets:
                text = h5py.check_string_dtype(x.dtype) is not None
                array = np.asarray(x.asstr(errors="replace")[()] if text else x[()])
                array = array.T.squeeze() if raw.startswith(b"MATLAB") else array
                loaded[x] = _unpacked(array, x.attrs, "DIMENSION_LIST" in x.attrs)
            for name in sorted((k for k in items if items[k] in loaded), key=natural):
                path, array = tuple(name.split("/")), loaded[items[name]]
                fields = {(*path, x): array[x] for x in array.dtype.names or ()}
                arrays |= fields or {path: array}
            others = [name for name, x in items.items() if x not in loaded]
    context.leave_out(others, "not real numbers in this file")
    return arrays


def load_netcdf3(raw: bytes) -> dict[Path, np.ndarray]:
    from scipy.io import netcdf_file

    with damaged("netCDF file"), netcdf_file(io.BytesIO(raw)) as file:
        variables = {k: x for k, x in file.variables.items() if x.typecode() != "c"}
        return {(k,): _unpacked(x.data, vars(x), True) for k, x in variables.items()}


def _unpacked(array: np.ndarray, attributes: Mapping, netcdf: bool) -> np.ndarray:
    """Gaps and packed numbers, by sections 2.5.1 and 8.1 of the CF conventions."""
    keys = [key for key in ("_FillValue", "missing_value") if key in attributes]
    packed = "scale_factor" in attributes or "add_offset" in attributes
    if array.dtype.kind not in "fiu" or not (keys or packed or netcdf):
        return array
    gaps = array.astype(float) == _UNWRITTEN
    for key in keys:
        gaps |= np.isin(array, np.asarray(attributes[key], float).astype(array.dtype))
    valid = np.ravel(attributes.get("valid_range", ""))
    low, high = valid if valid.size == 2 else (-np.inf, np.inf)
    if array.dtype.kind == "i" and "true" in str(attributes.get("_Unsigned")):
        array, low, high = array.view(array.dtype.str.replace("i", "u")), 0, np.inf
    scale = np.asarray(attributes.get("scale_factor", 1), float).item()
    offset = np.asarray(attributes.get("add_offset", 0), float).item()
    values = array.astype(float) * scale + offset
    # Some writers give the range of packed integers in the unpacked unit.
    stored = values if array.dtype.kind != "f" == valid.dtype.kind else array
    values = np.where(gaps | (stored < low) | (stored > high), np.nan, values)
    # A station's series keeps axes of length one, for its latitude and so on.
    return values.squeeze() if values.size == max(values.shape, default=1) else values


def _items(h5py: Any, file: Any) -> dict[str, Any]:
    """What each link leads to, or None. No link is followed into another file."""
    links, items, first = {}, {}, {}
    file.visititems_links(links.__setitem__)
    hard = {f"/{k}" for k, link in links.items() if isinstance(link, h5py.HardLink)}
    for name, link in links.items():
        path = f"/{name}"
        if isinstance(link, h5py.SoftLink):
            path = posixpath.normpath(posixpath.join(path, "..", link.path))
        if "#refs#" not in path:
            items[str(name)] = file[path] if path in hard else None
        if f"/{name}" in hard:
            first.setdefault(items.get(name), name)
    # A group's members are visited under only one of its names.
    for name, item in (visited := [*items.items()]):
        if isinstance(item, h5py.Group) and (real := first[item]) != name:
            inside = [(k, x) for k, x in visited if k.startswith(f"{real}/")]
            items |= {name + k.removeprefix(real): x for k, x in inside}
    return items


def _is_readable(h5py: Any, x: Any) -> bool:
    """Whether it is a dataset of real numbers or words, and holds them itself."""
    if not isinstance(x, h5py.Dataset) or x.shape is None or x.external or x.is_virtual:
        return False
    if _overlaps(x.dtype):
        raise ValueError(f"the fields of {x.name!r} overlap")
    # MATLAB stores its text and its objects as integers.
    kind = str(x.attrs.get("MATLAB_class", "double"))
    is_number = re.search(r"\b(?:double|single|logical|u?int\d+)\b", kind)
    empty = "MATLAB_empty" in x.attrs or "not a netCDF var" in str(x.attrs.get("NAME"))
    if empty or not is_number or "imag" in (x.dtype.names or ()):
        return False
    return not x.dtype.hasobject or bool(h5py.check_string_dtype(x.dtype))


def _overlaps(dtype: np.dtype) -> bool:
    """h5py widens an odd float in place, and would then write past the array's end."""
    end = 0
    fields = (dtype.base.fields or {}).values()
    for field, offset, *_ in sorted(fields, key=lambda x: x[1]):
        if offset < end or _overlaps(field):
            return True
        end = offset + field.itemsize
    return end > dtype.base.itemsize
