"""What every stage shares: the options, the notes for the user, and the limits."""

import contextlib
import dataclasses
import importlib
import math
import numbers
import re
import types
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

LIMITS = {"bytes": 1_000_000_000, "cells": 50_000_000, "columns": 20_000}
_TOO_LARGE = "it holds more than the limit of"
COLUMN_LISTS = ("run", "states", "derivatives", "errors", "inputs", "variable")
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
_CHOICES = {
    "hold_inputs": (True, False),
    "side_by_side": ("runs", "states"),
    "backwards": ("split", "sort"),
    "replicates": ("mean", "keep"),
    "decimal": (".", ","),
}


@dataclasses.dataclass
class Context:
    """The keywords of `read_trajectories`, and what was chosen or skipped so far."""

    options: types.SimpleNamespace
    # Each note, and what stands for its "{lines}" or "{names}".
    notes: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    word: str = "line"  # What messages call a row.

    def note(self, text: str, items: Iterable[Any] = ()) -> None:
        self.notes.setdefault(text, []).extend(items)

    def skip(self, lines: Iterable[Any], why: str) -> None:
        self.note(f"skipped {{lines}} ({why})", lines)

    def leave_out(self, names: Iterable[object], why: str) -> None:
        self.note(f"left out {{names}} ({why})", map(repr, names))

    def show_lines(self, lines: Any) -> str:
        return f"{self.word}{'s' * (len(lines) > 1)} {listing(sorted(lines), 5)}"

    def report(self) -> Iterator[str]:
        for text, items in self.notes.items():
            items = [*dict.fromkeys(items)]
            if items or not re.search(r"\{(?:lines|names)}", text):
                text = text.replace("{lines}", self.show_lines(items))
                yield text.replace("{names}", listing(items))

    def fork(self, word: str) -> "Context":
        """For a table of the source, which adds notes of its own."""
        return Context(self.options, {k: [*x] for k, x in self.notes.items()}, word)

    def with_options(self, **changes: object) -> "Context":
        options = types.SimpleNamespace(**vars(self.options) | changes)
        return dataclasses.replace(self, options=options)

    def skipped(self, size: int) -> np.ndarray:
        """Which of the lines below `size` are in `skip_lines=`."""
        mask = np.zeros(size, bool)
        for item in self.options.skip_lines:
            first, dash, last = item.partition("-")
            mask[int(first) : int(last or (size if dash else first)) + 1] = True
        return mask


def checked(given: dict[str, Any]) -> types.SimpleNamespace:
    """The keywords of `read_trajectories`, each in one form."""
    options = types.SimpleNamespace(**given)
    for name in (*COLUMN_LISTS, "sheet"):
        setattr(options, name, None if given[name] is None else _listed(given[name]))
    options.missing = [str(word).strip() for word in _listed(options.missing)]
    spans = ",".join(map(str, _listed(options.skip_lines))).replace(" ", "")
    options.skip_lines = spans.split(",") if spans else []
    delimiter = _DELIMITERS.get(str(options.delimiter), options.delimiter)
    step = options.time_step
    is_step = isinstance(step, numbers.Real) and 0 < float(step) < math.inf
    is_mark = isinstance(delimiter, str) and len(delimiter) == 1
    for name, ok, wanted in (
        *((k, given[k] in x, " or ".join(map(repr, x))) for k, x in _CHOICES.items()),
        ("time", isinstance(options.time, str | numbers.Integral), "one column"),
        ("value", isinstance(options.value, str | numbers.Integral), "one column"),
        ("states", options.states, "at least one column"),
        ("variable", options.variable, "at least one column"),
        ("sheet", options.sheet, "at least one sheet"),
        ("time_step", is_step, "a positive number"),
        ("time_format", "%" in str(options.time_format), "a format like '%d/%m/%Y'"),
        ("header", str(options.header).isdecimal(), "a line number, or 0 for none"),
        ("skip_lines", all(map(_is_span, options.skip_lines)), "lines like '1-5,9'"),
        ("delimiter", is_mark, "one character, 'tab' or 'space'"),
        ("encoding", _is_codec(options.encoding), "an encoding like 'cp1252'"),
    ):
        if not ok and given[name] is not None:
            raise ValueError(f"{name}= takes {wanted}, not {given[name]!r}.")
    if options.time is not None and step is not None:
        raise ValueError("Give either time= or time_step=, not both.")
    if options.hold_inputs and not options.inputs:
        raise ValueError("hold_inputs= applies to inputs. Name them with inputs=.")
    options.delimiter = delimiter
    options.header = None if options.header is None else int(options.header)
    return options


def listing(items: Any, most: int = 12) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def shorten(text: str) -> str:
    return repr(text if len(text) <= 50 else text[:47] + "...")


def _listed(x: Any) -> list[Any]:
    if x is None:
        return []
    return list(x) if isinstance(x, Iterable) and not isinstance(x, str) else [x]


def _is_span(text: str) -> bool:
    match = re.fullmatch(r"(\d+)(?:-(\d*))?", text)
    return match is not None and int(match[1]) <= int(match[2] or match[1])


def _is_codec(name: Any) -> bool:
    try:
        "".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True


def check_limit(**sizes: int) -> None:
    """Refuse a file before it can exhaust the memory."""
    for what, size in sizes.items():
        if size > LIMITS[what]:
            raise ValueError(
                f"{_TOO_LARGE} {LIMITS[what]:,} {what}. Thin or split it, or pass"
                " its arrays to conserve.Trajectories."
            )


def require(module: str, kind: str, extra: str) -> Any:
    """Import a module that comes with an extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"it is {kind} file, which needs {module.partition('.')[0]}. Install the "
            f"extra: pip install 'conserve-jax[{extra}]'."
        ) from None


@contextlib.contextmanager
def damaged(kind: str) -> Iterator[None]:
    """On a damaged file these libraries raise errors of any type. Make them one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        if str(error).startswith(_TOO_LARGE):
            raise
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"the {kind} is damaged or cut short ({cause}).") from None


@contextlib.contextmanager
def blame(place: str) -> Iterator[None]:
    """Begin a refusal with the file, sheet or run that it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(" ".join(f"{place}: {error}".splitlines())) from None
