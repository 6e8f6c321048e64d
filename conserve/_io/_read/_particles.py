"""Frames of particles, in XYZ files and LAMMPS dumps, with ASE."""

import io
import re
from typing import Any

import numpy as np

from ._arrays import Arrays, from_arrays
from ._context import Context, check_limit, damaged, require
from ._table import Table

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
_FRAME = re.compile(
    r"\s*(\d{1,9})[ \t\r]*\n"
    rf"(?:.*\b(?i:Properties)=|.*\n *(\S+)(?:[ \t]+{_NUMBER}){{3}})"
)
_TIME = re.compile(rf"(?i)(?<![\w.-])(?:time|(?-i:t)) *[=:] *\"?({_NUMBER})")
_PROPERTIES = re.compile(r'(?i)\bProperties="?([\w:.-]+)')
# The prefix of each vector that is a state. Momenta stay momenta, in the file's units.
_STATES = {"pos": "", "vel": "v", "velo": "v", "velocities": "v", "momenta": "p"}


def is_xyz(raw: bytes) -> bool:
    """Whether it begins with a count, a comment, so many particles, and the count."""
    match = _FRAME.match(raw[:10_000].decode("utf-8-sig", "replace"))
    if match is None:
        return False
    rest = raw.lstrip().split(b"\n", int(match[1]) + 3)[int(match[1]) + 2 :]
    if match[2] is None or (rest and rest[0].strip().isdigit()):
        return True
    return not any(map(bytes.strip, rest)) and match[2][0].isalpha()


def read_xyz(raw: bytes, context: Context) -> Table:
    """ASE parses the comments. Its `Atoms` would refuse a "Sun", and convert units."""
    extxyz = require("ase.io.extxyz", "an XYZ", "xyz")
    check_limit(cells=4 * raw.count(b"\n"))
    lines = raw.decode("utf-8-sig", "replace").strip().split("\n")
    size = int(lines[0])
    for at in range(0, len(lines), size + 2):
        if lines[at].strip() != lines[0].strip() or at + size + 2 > len(lines):
            raise ValueError(
                f"line {at + 1} does not begin a whole frame of {size} particles, as "
                "line 1 does. Every frame needs the same particles."
            )
    comments = lines[1 :: size + 2]
    fields, width = _fields(comments)
    rows = [line.split() for i, line in enumerate(lines) if i % (size + 2) > 1]
    if any(len(row) > width for row in rows):
        context.note("left out the numbers that no Properties= in the comments name")
    with damaged("XYZ file"):
        cells = np.array([row[:width] for row in rows], object)
        cells = cells.reshape(len(comments), size, width)
        if "id" in fields:
            order = np.argsort(cells[..., fields["id"].start].astype(float), axis=1)
            cells = np.take_along_axis(cells, order[..., None], axis=1)
        vectors = {k: cells[..., x] for k, x in fields.items() if k in _STATES}
        vectors = {k: _floats(x) for k, x in vectors.items() if x.shape[-1] == 3}
        infos = [extxyz.key_val_str_to_dict(x) for x in comments if "Lattice=" in x]
        lattices = np.zeros((len(comments), 3, 3))
        for k, info in enumerate(infos if len(infos) == len(comments) else ()):
            lattices[k] = (info["Lattice"] * np.array(info.get("pbc", True), bool)).T
    labels = [fields[key].start for key in ("species", "id") if key in fields] or [0]
    others = (cells[..., labels] != cells[0][:, labels]).any(axis=(1, 2))
    for k in np.flatnonzero(others):
        raise ValueError(
            f"the frame at line {k * (size + 2) + 1} lists other particles than the "
            "first, or in another order. Write them in one order, or give each an id."
        )
    unused = [k for k in fields if k not in (*vectors, "species", "id")]
    context.leave_out(unused, "no position, velocity or momentum")
    ts = _floats([m[1] for m in map(_TIME.search, comments) if m])
    return _table([*cells[0, :, labels[0]]], vectors, ts, lattices, context)


def read_lammps(raw: bytes, context: Context) -> Table:
    ase = require("ase.io", "a LAMMPS", "xyz")
    units = require("ase.calculators.lammps", "a LAMMPS", "xyz")
    check_limit(cells=4 * raw.count(b"\n"))
    text = raw.decode("utf-8", "replace")
    with damaged("LAMMPS dump"):
        sizes = {*map(int, re.findall(r"ITEM: NUMBER OF ATOMS.*\n(.*)", text))}
        if len(sizes) != 1:
            raise ValueError("its frames differ in their number of atoms")
        check_limit(columns=3 * max(sizes))
        frames = ase.read(io.StringIO(text), ":", "lammps-dump-text")
        vectors = {"pos": np.stack([frame.positions for frame in frames])}
        if frames[0].has("momenta"):
            velocities = np.stack([frame.get_velocities() for frame in frames])
            vectors["vel"] = units.convert(velocities, "velocity", "ASE", "metal")
    times = re.findall(rf"ITEM: TIME\s+({_NUMBER})", text)
    if not times and context.options.time_step is None:
        times = re.findall(r"ITEM: TIMESTEP\s+(\d+)", text)
        context.note("times count steps (time_step= gives the interval between frames)")
    kinds = [*frames[0].symbols] if " element" in text[:1000] else [""] * len(frames[0])
    lattices = np.stack([frame.cell.array * frame.pbc[:, None] for frame in frames])
    return _table(kinds, vectors, _floats(times), lattices, context)


def _fields(comments: list[str]) -> tuple[dict[str, slice], int]:
    """Where each field stands on a particle's line, and the line's width."""
    found = {m[1] if (m := _PROPERTIES.search(line)) else "" for line in comments}
    properties = max(found) or "species:S:1:pos:R:3"
    fields, width = {}, 0
    for name, size in re.findall(r"([\w.-]+):\w:(\d{1,6})(?::|$)", properties):
        fields[name] = slice(width, width := width + int(size))
    whole = 3 * len(fields) == properties.count(":") + 1
    if len(found) > 1 or not whole or not re.search(r"\bpos:R:3\b", properties):
        raise ValueError("every frame needs the same Properties, among them pos:R:3.")
    return fields, width


def _floats(cells: Any) -> np.ndarray:
    """Fortran writes the exponent of a double with a D."""
    numbers = [float(x.upper().replace("D", "E")) for x in np.ravel(cells).tolist()]
    return np.reshape(numbers, np.shape(cells))


def _table(
    kinds: list[str], vectors: Arrays, ts: np.ndarray, box: np.ndarray, context: Context
) -> Table:
    """`vectors` are (frames, particles, 3). `box` has periodic edges, or 0s."""
    check_limit(columns=3 * len(kinds))
    if len(positions := vectors["pos"]) < 2 or not kinds:
        raise ValueError("it holds one frame, or no particle. Motion needs several.")
    arrays = {"time": ts} if len(ts) == len(positions) else {}
    if not arrays and context.options.time_step is None:
        raise ValueError(
            "not every frame's comment gives a time, such as 'time=0.5'. Give the "
            "interval between frames with time_step=."
        )
    starts = np.flatnonzero(np.diff(ts) <= 0) + 1 if arrays else []
    runs = zip(np.split(positions, starts), np.split(box, starts), strict=True)
    vectors["pos"] = np.concatenate([_unwrapped(*run) for run in runs])
    if box.any():
        context.note("the cell is periodic, so positions that cross it are unwrapped")
    for key, values in vectors.items():
        for i, j in np.ndindex(len(kinds), 3):
            kind = kinds[i] if kinds[i][:1].isalpha() else "atom"
            arrays[f"{kind}{i + 1}_{_STATES[key]}{'xyz'[j]}"] = values[:, i, j]
    return from_arrays(arrays, context, None)


def _unwrapped(positions: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Continuous paths: each step leads to the nearest periodic image."""
    if len(positions) < 2 or not np.isfinite(positions).all():
        return positions
    steps = np.diff(positions, axis=0)
    if not cells.any():
        jumps = np.abs(steps) > 0.8 * np.ptp(positions, axis=(0, 1))
        if np.any(jumps & (np.abs(steps) > 10 * np.quantile(np.abs(steps), 0.9))):
            raise ValueError(
                "a particle jumps from one side to the other, as in a periodic cell. "
                'Unwrap the positions, or give Lattice="..." in each comment.'
            )
        return positions
    with damaged("periodic cell"):
        inverse = np.linalg.pinv(cells)
    # Paths that stray far beyond one cell are unwrapped already.
    wrapped = np.ptp(positions @ inverse, axis=(0, 1)) < 1.5
    fractions = (steps @ inverse[1:]) * wrapped
    images = np.round(fractions)
    if images.any() and np.abs(fractions - images).max() > 1 / 3:
        raise ValueError(
            "particles move too far between frames to be followed across the periodic "
            "cell. Write unwrapped positions, or more frames."
        )
    shifts = np.cumsum(images @ cells[1:], axis=0)
    return np.concatenate([positions[:1], positions[1:] - shifts])
