"""A document as a zip file of `model.json` and `.npy` members."""

import io
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._node import Node, damaged

FORMAT = "conserve-model"
VERSION = 2
LIMITS = {"bytes": 1_000_000_000, "bytes of JSON": 16_000_000, "members": 10_000}

_HEADER = "model.json"
_FOREIGN = (
    "it is not a model file. Pass one written by `conserve fit` or `conserve.save`."
)
_ZIP_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    UnicodeError,
)


Document = dict[str, Any]


def pack(document: Document, kind: str = FORMAT, version: int = VERSION) -> bytes:
    """The file's bytes. Each array becomes a member, named by its place."""
    members = {}

    def plain(value: Any, place: str) -> Any:
        if isinstance(value, dict):
            return {key: plain(x, f"{place}/{key}") for key, x in value.items()}
        if isinstance(value, list):
            return [plain(x, f"{place}/{i}") for i, x in enumerate(value)]
        if not isinstance(value, np.ndarray):
            return value
        np.lib.format.write_array(npy := io.BytesIO(), value, (1, 0), False)
        members[f"{place}.npy"] = npy.getvalue()
        return f"{place}.npy"

    header = plain({"format": kind, "version": version, **document}, "arrays")
    text = json.dumps(header, indent=1, allow_nan=False)
    with zipfile.ZipFile(raw := io.BytesIO(), "w") as archive:
        for name, content in {_HEADER: text, **members}.items():
            # A bare `ZipInfo` has a fixed date, so equal models give equal files.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return raw.getvalue()


def unpack(
    file: io.BufferedIOBase, kinds: Mapping[str, int] = {FORMAT: VERSION}
) -> Node:
    """The document in `file`, whose arrays are read when they are asked for.

    `kinds` are the formats that it may have, each with its newest version.
    """
    _check_limit("bytes", file.seek(0, os.SEEK_END))
    file.seek(0)
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise ValueError(_FOREIGN)
    try:
        archive = zipfile.ZipFile(file)
    except _ZIP_ERRORS:
        raise damaged("it is cut short") from None
    members = {member.filename: member for member in archive.infolist()}
    if _HEADER not in members:
        raise ValueError(_FOREIGN)
    _check_limit("members", len(members))
    _check_limit("bytes", sum(member.file_size for member in members.values()))
    _check_limit("bytes of JSON", members[_HEADER].file_size)

    def read(name: str) -> bytes:
        # Each member serves once, so the limits bound the model's size as well.
        if (member := members.pop(name, None)) is None:
            raise damaged(f"{name!r} is missing, or is used twice")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise damaged(f"{name!r} is neither stored nor deflated")
        try:
            with archive.open(member) as stream:
                return stream.read(member.file_size)
        except _ZIP_ERRORS as error:
            raise damaged(f"{name!r} cannot be unpacked: {error}") from None

    text = read(_HEADER)
    try:
        header = json.loads(text)
    except (ValueError, RecursionError):
        raise damaged(f"{_HEADER} is not JSON") from None
    if not isinstance(header, dict) or header.get("format") not in list(kinds):
        raise ValueError(_FOREIGN)
    newest = kinds[header["format"]]
    root = Node(header, "", lambda name: _array(read(name), name))
    if (version := root["version"].integer(1, math.inf)) > newest:
        raise ValueError(
            f"it has format version {version}, and this release reads up to version "
            f"{newest}. Upgrade conserve-jax."
        )
    return root


def _array(raw: bytes, name: str) -> np.ndarray:
    """Unlike `np.load`, this allocates nothing on the word of the header."""
    stream = io.BytesIO(raw)
    try:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
            if dtype.kind in "fi" and min(shape, default=0) >= 0:
                flat = np.frombuffer(raw, dtype, offset=stream.tell())
                array = flat.reshape(shape, order="F" if fortran else "C")
                return array.astype(dtype.newbyteorder("="))
    except (ValueError, TypeError, SyntaxError, OverflowError, tokenize.TokenError):
        pass
    raise damaged(f"{name!r} is not a whole array of numbers")


def _check_limit(what: str, size: int) -> None:
    if size > LIMITS[what]:
        raise ValueError(
            f"it holds more than a model file's limit of {LIMITS[what]:,} {what}."
        )
