"""From what the user passed to tables. A file's format is told from its content."""

import glob
import gzip
import io
import os
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

from ._arrays import from_arrays, is_whole_run, read_frame, read_groups, read_parquet
from ._binary import is_hdf5, load_hdf5, load_matlab, load_netcdf3, load_numpy
from ._context import LIMITS, Context, check_limit, damaged
from ._excel import calamine_sheets, read_workbook, xlsx_sheets
from ._particles import is_xyz, read_lammps, read_xyz
from ._table import Table
from ._text import read_text

# A table's place in its source, such as ("sheet", "Run 2").
_Tables = dict[tuple[str, str], Table]


def list_sources(source: Any, more: tuple[Any, ...]) -> dict[str, Any]:
    """Each path, open file or frame, by the name that messages use for it."""
    single = isinstance(source, str | bytes) or _is_frame(source)
    single = single or hasattr(source, "read") or hasattr(source, "shape")
    given = list(source) if isinstance(source, Iterable) and not single else [source]
    found = []
    for item in [*given, *more]:
        if isinstance(item, str | os.PathLike):
            path = os.path.expanduser(os.fsdecode(item))
            matches = [] if os.path.exists(path) else sorted(glob.glob(path))
            found += matches or [path]
        elif _is_frame(item) or hasattr(item, "read"):
            found.append(item)
        else:
            raise ValueError(
                f"Expected a path, an open file or a data frame, got "
                f"{type(item).__name__}. For arrays, use conserve.Trajectories."
            )
    if not found:
        raise ValueError("No files were given.")
    sources, seen = {}, set()
    for i, item in enumerate(found):
        if isinstance(item, str):
            if os.path.realpath(item) in seen:
                raise ValueError(f"{item} is given twice. Give each file once.")
            seen.add(os.path.realpath(item))
            sources[item] = item
        else:
            kind = "frame" if _is_frame(item) else "file"
            sources[f"{kind} {i}" if len(found) > 1 else kind] = item
    return sources


def read_tables(source: Any, context: Context) -> _Tables:
    if _is_frame(source):
        return {("", ""): read_frame(source, context)}
    if isinstance(source, str):
        check_limit(bytes=os.stat(source).st_size)
        with open(source, "rb") as file:
            raw = _read(file)
    else:
        raw = _read(source)
    members = []
    with damaged("archive"):
        if raw.startswith(b"\x1f\x8b"):
            raw = _read(gzip.GzipFile(fileobj=io.BytesIO(raw)))
        if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    # zipfile never unpacks more than a member declares.
    check_limit(bytes=sum(member.file_size for member in members))
    names = {member.filename for member in members}
    if raw[:4] == b"\xd0\xcf\x11\xe0" or names & {"content.xml", "xl/workbook.bin"}:
        return read_workbook(calamine_sheets(raw), context)
    if any(name.startswith("xl/") for name in names):
        return read_workbook(xlsx_sheets(raw), context)
    if context.options.sheet is not None:
        raise ValueError("it is not a workbook. Leave sheet= out.")
    if members or raw.startswith(b"\x93NUMPY"):
        arrays = load_numpy(raw)
        if sum(is_whole_run(key, array) for key, array in arrays.items()) > 1:
            return read_groups({(k,): x for k, x in arrays.items()}, context)
        return {("", ""): from_arrays(arrays, context, "runs")}
    if is_hdf5(raw):
        return read_groups(load_hdf5(raw, context), context)
    if raw.startswith((b"CDF\x01", b"CDF\x02")):
        return read_groups(load_netcdf3(raw), context)
    if raw[:7] == b"MATLAB " and raw[126:128] in (b"IM", b"MI") and 0 in raw[124:126]:
        return read_groups(load_matlab(raw, context), context)
    if raw.startswith((b"\x80\x04", b"\x80\x05")):
        raise ValueError("it is a pickle. Save it as .csv, .xlsx or .npz.")
    if raw.startswith(b"PAR1") and b"\0" in raw:
        return {("", ""): read_parquet(raw, context)}
    if raw.startswith(b"ITEM: ") and b"ITEM: BOX" in raw[:1000]:
        return {("", ""): read_lammps(raw, context)}
    return {("", ""): (read_xyz if is_xyz(raw) else read_text)(raw, context)}


def _is_frame(source: Any) -> bool:
    return hasattr(source, "columns") or isinstance(source, Mapping)


def _read(file: Any) -> bytes:
    # In pieces, since a pipe or a compressed stream does not tell its size.
    pieces, size = [], 0
    while piece := file.read(min(1 << 24, LIMITS["bytes"])):
        pieces.append(piece.encode() if isinstance(piece, str) else piece)
        check_limit(bytes=(size := size + len(piece)))
    return b"".join(pieces)
