"""From what the user passed to tables. A file's format is told from its content."""

import glob
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

from ._arrays import from_arrays, load_numpy, read_frame
from ._excel import read_workbook
from ._groups import is_whole_run, read_groups
from ._hdf5 import is_hdf5, read_hdf5
from ._limits import LIMITS, check_limit
from ._matlab import read_matlab
from ._options import Options
from ._parquet import read_parquet
from ._table import Table
from ._text import read_text
from ._xyz import is_xyz, read_xyz

_ARCHIVE_ERRORS = (
    EOFError,
    NotImplementedError,
    UnicodeError,
    zlib.error,
    gzip.BadGzipFile,
    zipfile.BadZipFile,
)
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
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
    """The source's tables by the name of their sheet or group, if any."""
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
    except _ARCHIVE_ERRORS as error:
        raise ValueError(f"the archive is damaged or cut short ({error}).") from None
    # zipfile never unpacks more than a member declares.
    check_limit("bytes", sum(member.file_size for member in members))
    if any(member.filename.startswith("xl/") for member in members):
        return read_workbook(raw, options, notes)
    if options.sheet is not None:
        raise ValueError("it is not a workbook. Leave sheet= out.")
    if members or raw.startswith(b"\x93NUMPY"):
        arrays = load_numpy(raw)
        if sum(is_whole_run(key, array) for key, array in arrays.items()) > 1:
            return read_groups({(k,): x for k, x in arrays.items()}, options, notes)
        return {"": from_arrays(arrays, options, notes)}
    if is_hdf5(raw):
        return read_hdf5(raw, options, notes)
    if (
        raw.startswith(b"MATLAB ")
        and raw[126:128] in (b"IM", b"MI")
        and 0 in raw[124:126]
    ):
        return read_matlab(raw, options, notes)
    if raw.startswith(b"PAR1") and b"\0" in raw:
        return {"": read_parquet(raw, options, notes)}
    if is_xyz(raw):
        return {"": read_xyz(raw, options, notes)}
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
