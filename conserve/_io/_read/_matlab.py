"""MATLAB files of versions 5 to 7, through SciPy.

`loadmat` trusts the sizes and types that a file declares, and a false one can exhaust
the memory or crash the interpreter. So it gets only variables whose elements were
checked against the MAT-File Format (MathWorks), chapter 1.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from ._context import Context, listing
from ._groups import Path
from ._guards import check_limit, damaged

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _TEXT, _NUMBERS = 1, 2, 4, range(6, 16)
_COMPLEX = 0x800
_DEEPEST = 20
_PIECE = 1 << 12  # zlib unpacks so many bytes to at most 4 MB.


def load_matlab(raw: bytes, context: Context) -> dict[Path, np.ndarray]:
    from scipy.io import loadmat

    order = "<" if raw[126:128] == b"IM" else ">"
    with damaged("MATLAB file"):
        elements = list(_elements(memoryview(raw)[_HEADER:], order))
    size = 0
    for kind, body in elements:
        for piece in _unpack(body) if kind == _COMPRESSED else [body]:
            check_limit(bytes=(size := size + len(piece)))
    checked, others = [], []
    for kind, body in elements:
        if kind == _COMPRESSED:
            body = memoryview(b"".join(_unpack(body)))
        with damaged("MATLAB file"):
            if kind == _COMPRESSED:
                kind, body = next(_elements(body, order))
            plain, cells = _prune(body, order, (), others)
        checked += [(plain, cells)] * bool(cells)
    cells = sum(cells for _, cells in checked)
    check_limit(cells=cells, bytes=8 * cells)
    with damaged("MATLAB file"):
        stream = io.BytesIO(b"".join([raw[:_HEADER], *(x for x, _ in checked)]))
        variables = loadmat(stream) if checked else {}
    if others:
        context.note(
            f"left out {listing(others, 5)} (a table, an object or a sparse matrix: "
            "save its numbers as plain arrays, or use writetable)"
        )
    arrays = {}
    for name, value in variables.items():
        if not name.startswith("__"):
            arrays |= _arrays(value, (), name)
    return arrays


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each element."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        start, step = at + 8, 8 + size + (kind != _COMPRESSED) * (-size % 8)
        if kind >> 16:  # Up to four bytes share eight with their tag.
            kind, size, start, step = kind & 0xFFFF, kind >> 16, at + 4, 8
        if start + size > min(len(data), at + step):
            raise ValueError("an element is longer than what holds it")
        yield kind, data[start : start + size]
        at += step


def _unpack(body: memoryview) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    for at in range(0, len(body), _PIECE):
        with damaged("MATLAB file"):
            piece = stream.decompress(body[at : at + _PIECE])
        yield piece


def _pack(kind: int, body: bytes | memoryview, order: str) -> bytes:
    return struct.pack(f"{order}II", kind, len(body)) + body + bytes(-len(body) % 8)


def _prune(
    body: memoryview, order: str, path: Path, others: list[str]
) -> tuple[bytes, int]:
    """A matrix, checked and with its objects emptied, and how many numbers it has."""
    if len(body) == 0:
        return _pack(_MATRIX, b"", order), 0
    parts = list(_elements(body, order))
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    kind = flags & 0xFF
    # An object of a class, such as a table, has no dimensions before its name.
    name = bytes(parts[1 if parts[1][0] == 1 else 2][1]).decode("latin-1")
    path = (*path, name)
    if kind not in (_CELL, _STRUCT, _TEXT, *_NUMBERS) or not path[0]:
        where = repr(path[0]) if len(path) == 1 else f"part of {path[0]!r}"
        others += [where] * bool(path[0] and where not in others)
        return _pack(_MATRIX, b"", order), 0
    shape = np.frombuffer(parts[1][1], f"{order}u4").tolist()
    size = math.prod(shape)
    n_data = {_CELL: 3, _STRUCT: 5, _TEXT: 4}.get(kind, 4 + bool(flags & _COMPLEX))
    n_matrices = size * (kind == _CELL)
    if kind == _STRUCT:
        (length,) = struct.unpack(f"{order}I", parts[3][1])
        n_matrices = size * (len(parts[4][1]) // length)
    kinds = [kind for kind, _ in parts]
    if (
        len(parts) != n_data + n_matrices
        or not {*kinds[:n_data]} <= _DATA_TYPES
        or not {*kinds[n_data:]} <= {_MATRIX}
        or len(shape) < 2
        or max(size, *shape) > len(body)
        or len(path) > _DEEPEST
    ):
        raise ValueError(f"{path[0]!r} does not hold what it declares")
    inner = [_prune(part, order, path, others) for _, part in parts[n_data:]]
    pieces = [_pack(*part, order) for part in parts[:n_data]] + [x for x, _ in inner]
    cells = sum(n for _, n in inner) if inner else size
    return _pack(_MATRIX, b"".join(pieces), order), cells


def _arrays(value: np.ndarray, group: Path, name: str) -> dict[Path, np.ndarray]:
    """The arrays in a variable. The k-th of several cells or structs is in group k."""
    if value.dtype.kind == "U":
        return {(*group, name): np.char.strip(value).squeeze()}
    if not value.dtype.hasobject:
        return {(*group, name): value.squeeze()}
    items = value.ravel("F")
    if all(getattr(x, "dtype", value.dtype).kind == "U" and x.size == 1 for x in items):
        return {(*group, name): np.array([x.item() for x in items], object)}
    arrays = {}
    for k, item in enumerate(items, 1):
        number = (str(k),) * (len(items) > 1)
        for field in value.dtype.names or ():
            arrays |= _arrays(item[field], (*group, name, *number), field)
        if isinstance(item, np.ndarray):
            arrays |= _arrays(item, (*group, *number), name)
    return arrays
