"""What the command writes to stdout and stderr."""

import contextlib
import json
import math
import re
import sys
from collections.abc import Iterable
from typing import Any

from ._arguments import READER, flag

_KEYWORDS = "|".join(
    [
        *READER,
        "n_invariants",
        "noise",
        "structure",
        "latent_size",
        "hidden",
        "effort",
        "checkpoint",
    ]
)
_IN_PYTHON = {
    '`hidden="auto"`': "--hidden auto",
    "structure=None": "--structure none",
    "`terms=`": "`terms=` in Python",
    "`data.with_velocities()`": "--velocities",
}


def with_flags(message: str, paths: Iterable[str] = ()) -> str:
    """A message of the library, with flags in place of its keywords.

    Quoted text and `paths` are the user's own, and stay as they are.
    """
    own = [r"(?<!\w)'[^']*'", *(re.escape(path) for path in paths if "=" in path)]
    pattern = (
        rf"{'|'.join(own)}|`(?P<quoted>{_KEYWORDS})=?`"
        rf"|{'|'.join(map(re.escape, _IN_PYTHON))}"
        rf"|(?<![\w/\\-])(?P<bare>{_KEYWORDS})=(?P<value>(?=[\w']))?"
    )

    def replace(match: re.Match) -> str:
        if keyword := match["quoted"] or match["bare"]:
            return flag(keyword) + " " * (match["value"] is not None)
        return str(_IN_PYTHON.get(match[0], match[0]))

    return re.sub(pattern, replace, message)


def printable(text: str) -> str:
    """`text` without the control characters that a terminal would obey."""
    return re.sub(r"[\0-\t\v-\x1f\x7f-\x9f]", lambda m: repr(m[0])[1:-1], text)


def say(message: str) -> None:
    """Write one line to stderr. If nobody reads that, the work goes on."""
    with contextlib.suppress(OSError):
        if sys.stderr is not None:
            line = printable(" ".join(message.splitlines()))
            print(line, file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Print a report, even where the terminal lacks some of its letters."""
    encoding = sys.stdout.encoding or "utf-8"
    for call, words in _IN_PYTHON.items():
        text = text.replace(call, words)
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding))


def show_json(value: Any) -> None:
    """Print strict JSON, with null for each number that is not finite."""
    print(json.dumps(_strict(value), allow_nan=False))


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def cell(text: str) -> str:
    """`text`, after an apostrophe if a spreadsheet would take it for a formula."""
    number = re.fullmatch(r"[-+]?[\d.]+", text)
    formula = text.lstrip().startswith(tuple("=+-@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if formula and not number else text
