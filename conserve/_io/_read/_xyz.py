"""Frames of particles in plain or extended XYZ, through ASE."""

import io
import re
from typing import Any

import numpy as np

from ._arrays import from_arrays
from ._libraries import damaged, require
from ._limits import check_limit
from ._options import Options
from ._table import Table, listing

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_FRAME = re.compile(rf"\s*(\d{{1,9}})[ \t\r]*\n.*\n *(\S+)(?:[ \t]+{_NUMBER}){{3}}")
_TIME = re.compile(rf"(?i)(?<![\w.-])(?:time|(?-i:t)) *[=:] *\"?({_NUMBER})")
_PROPERTIES = re.compile(r'(?i)\bProperties="?([\w:.-]+)')
_PERIODIC = re.compile(r'(?i)\bpbc="[^"]*T|^(?!.*\bpbc=).*\bLattice=')
# The prefix of each vector that is a state. Momenta stay momenta, in the file's units.
_STATES = {"pos": "", "vel": "v", "velo": "v", "velocities": "v", "momenta": "p"}


def is_xyz(raw: bytes) -> bool:
    """Whether it begins with a count, a comment, so many particles, and the count."""
    match = _FRAME.match(raw[:10_000].decode("utf-8-sig", "replace"))
    if match is None:
        return False
    rest = raw.lstrip().split(b"\n", int(match[1]) + 3)[int(match[1]) + 2 :]
    if rest and rest[0].strip().isdigit():
        return True
    return not any(map(bytes.strip, rest)) and match[2][0].isalpha()


def read_xyz(raw: bytes, options: Options, notes: list[str]) -> Table:
    extxyz = require("ase.io.extxyz", "an XYZ", "xyz")
    check_limit("cells", 4 * raw.count(b"\n"))
    lines = raw.decode("utf-8-sig", "replace").strip().split("\n")
    size = int(lines[0])
    check_limit("columns", 3 * size)
    comments = _comments(lines, size)
    fields = _fields(comments, lines[2], notes)
    check_limit("cells", size * len(comments) * sum(int(n) for _, _, n in fields))
    # Under other names, ASE neither converts a field nor asks for chemical elements.
    properties = ":".join(f"f{k}:{kind}:{n}" for k, (_, kind, n) in enumerate(fields))
    properties = properties.replace("f0:S:1:f1:", "f0:S:1:pos:")
    parse: Any = lambda _: {"Properties": properties}
    lines[1 :: size + 2] = ["frame"] * len(comments)
    with damaged("XYZ"):
        frames = extxyz.read_xyz(io.StringIO("\n".join(lines)), slice(None), parse)
        frames = [frame.arrays | {"f1": frame.positions} for frame in frames]
    kinds = frames[0]["f0"]
    for k, frame in enumerate(frames):
        if not np.array_equal(frame["f0"], kinds):
            raise ValueError(
                f"the frame at line {k * (size + 2) + 1} lists other particles than "
                "the first, or in another order. Write them in one order."
            )
    arrays = _times(comments)
    particles = [
        f"{x if x[0].isalpha() else 'atom'}{i}" for i, x in enumerate(kinds, 1)
    ]
    states = [
        k for k, (name, _, n) in enumerate(fields) if name in _STATES and n == "3"
    ]
    for k in states:
        values = np.stack([frame[f"f{k}"] for frame in frames])
        for i, j in np.ndindex(size, 3):
            arrays[f"{particles[i]}_{_STATES[fields[k][0]]}{'xyz'[j]}"] = values[
                :, i, j
            ]
    if others := [repr(x[0]) for k, x in enumerate(fields) if k not in (0, *states)]:
        notes.append(f"left out {listing(others)} (no position, velocity or momentum)")
    if _PERIODIC.search(comments[0]):
        notes.append("the cell is periodic: positions must not be wrapped into it")
    if "time" not in arrays and options.time_step is None:
        raise ValueError(
            "not every frame's comment gives a time, such as 'time=0.5'. Give the "
            "interval between frames with time_step=."
        )
    table = from_arrays(arrays, options, notes)
    table.line_word = "frame"
    return table


def _comments(lines: list[str], size: int) -> list[str]:
    for at in range(0, len(lines), size + 2):
        if lines[at].strip() != lines[0].strip() or at + size + 2 > len(lines):
            raise ValueError(
                f"line {at + 1} does not begin a whole frame of {size} particles, as "
                "line 1 does. Every frame needs the same particles."
            )
    if len(lines) == size + 2:
        raise ValueError("it is an XYZ file of one frame. Motion needs several.")
    return lines[1 :: size + 2]


def _fields(
    comments: list[str], particle: str, notes: list[str]
) -> list[tuple[str, str, str]]:
    """The name, the type and the width of each field on a particle's line."""
    found = {m[1] if (m := _PROPERTIES.search(line)) else "" for line in comments}
    words = (max(found) or "species:S:1:pos:R:3").split(":")
    fields = list(zip(words[::3], words[1::3], words[2::3], strict=False))
    widths = [int(n) if re.fullmatch(r"\d{1,9}", n) else -1 for _, _, n in fields]
    leads = [x[1:] for x in fields[:2]] == [("S", "1"), ("R", "3")]
    if len(found) > 1 or not leads or min(widths) < 1 or fields[1][0] != "pos":
        raise ValueError(
            "every frame needs the same Properties, which begin species:S:1:pos:R:3."
        )
    if sum(widths) < len(particle.split()):
        notes.append(
            "left out the numbers after each position (name them in the comments, as "
            "Properties=species:S:1:pos:R:3:vel:R:3 does)"
        )
    return fields


def _times(comments: list[str]) -> dict[str, np.ndarray]:
    found = [float(m[1]) for m in map(_TIME.search, comments) if m]
    return {"time": np.array(found)} if len(found) == len(comments) else {}
