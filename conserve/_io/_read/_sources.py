"""From what the user passed to tables. A file's format is told from its content."""

import glob
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

from ._arrays import read_frame, read_numpy
from ._excel import read_workbook
from ._limits import LIMITS, check_limit
from ._options import Options
from ._table import Table
from ._text import read_text

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB ": "a MATLAB file",
    b"PAR1": "a Parquet file",
    b"\x80\x04": "a pickle",
    b"\x80\x05": "a pickle",
}


def list_sources(given: Iterable[Any]) -> dict[str, Any]:
    """Each path, open file or frame, by the name that messages use for it."""
    found = []
    for source in given:
        if isinstance(source, str | os.PathLike):
            path = os.path.expanduser(os.fsdecode(source))
            matches = [] if os.path.exists(path) else sorted(glob.glob(path))
            found += matches or [path]
        elif _is_frame(source) or hasattr(source, "read"):
            found.append(source)
        else:
            raise ValueError(
                f"Expected a path, an open file or a data frame, got "
                f"{type(source).__name__}. For arrays, use conserve.Trajectories."
            )
    if not found:
        raise ValueError("No files were given.")
    sources, seen = {}, set()
    for i, source in enumerate(found):
        if isinstance(source, str):
            if os.path.realpath(source) in seen:
                raise ValueError(f"{source} is given twice. Give each file once.")
            seen.add(os.path.realpath(source))
            sources[source] = source
        else:
            kind = "frame" if _is_frame(source) else "file"
            sources[f"{kind} {i}" if len(found) > 1 else kind] = source
    return sources


def read_tables(source: Any, options: Options) -> dict[str, Table]:
    """The source's tables by sheet. Only a workbook names them, or has several."""
    notes = []
    if _is_frame(source):
        return {"": read_frame(source, options, notes)}
    if isinstance(source, str):
        check_limit("bytes", os.stat(source).st_size)
        with open(source, "rb") as file:
            raw = _read(file)
    else:
        raw = _read(source)
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = _read(gzip.GzipFile(fileobj=io.BytesIO(raw)))
        members = []
        if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise ValueError(f"the archive is damaged or cut short ({error}).") from None
    # zipfile never unpacks more than a member declares.
    check_limit("bytes", sum(member.file_size for member in members))
    if any(member.filename.startswith("xl/") for member in members):
        return read_workbook(raw, options, notes)
    if options.sheet is not None:
        raise ValueError("it is not a workbook. Leave sheet= out.")
    if members or raw.startswith(b"\x93NUMPY"):
        return {"": read_numpy(raw, options, notes)}
    for magic, kind in _FOREIGN.items():
        if raw.startswith(magic):
            raise ValueError(f"it is {kind}. Save it as .csv, .xlsx or .npz.")
    return {"": read_text(raw, options, notes)}


def _is_frame(source: Any) -> bool:
    return hasattr(source, "columns") or isinstance(source, Mapping)


def _read(file: Any) -> bytes:
    # In pieces, since a pipe or a compressed stream does not tell its size.
    pieces, size = [], 0
    while piece := file.read(min(1 << 24, LIMITS["bytes"])):
        pieces.append(piece.encode() if isinstance(piece, str) else piece)
        size += len(piece)
        check_limit("bytes", size)
    return b"".join(pieces)
