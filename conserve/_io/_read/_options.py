"""The user's options, checked and in one form."""

import codecs
import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
_SIDES = ("runs", "states")


@dataclasses.dataclass
class Options:
    """See `read_trajectories`. Options that take several values become lists."""

    time: Any
    run: Any
    states: Any
    derivatives: Any
    inputs: Any
    hold_inputs: Any
    variable: Any
    value: Any
    side_by_side: Any
    time_step: Any
    time_format: Any
    backwards: Any
    header: Any
    skip_lines: Any
    missing: Any
    delimiter: Any
    decimal: Any
    encoding: Any
    sheet: Any

    def __post_init__(self) -> None:
        for name in ("run", "states", "derivatives", "inputs", "variable", "sheet"):
            if getattr(self, name) is not None:
                setattr(self, name, _listed(getattr(self, name)))
        self.missing = [str(word).strip() for word in _listed(self.missing)]
        self.skip_lines = _listed(self.skip_lines)
        self.delimiter = _DELIMITERS.get(str(self.delimiter), self.delimiter)
        is_line = lambda x: str(x).isdecimal()
        step = self.time_step
        is_step = isinstance(step, numbers.Real) and 0 < float(step) < math.inf
        is_mark = isinstance(self.delimiter, str) and len(self.delimiter) == 1
        for name, ok, wanted in (
            ("time", isinstance(self.time, str | numbers.Integral), "one column"),
            ("states", bool(self.states), "at least one column"),
            ("hold_inputs", self.hold_inputs in (True, False), "True or False"),
            ("variable", bool(self.variable), "at least one column"),
            ("value", isinstance(self.value, str | numbers.Integral), "one column"),
            ("side_by_side", self.side_by_side in _SIDES, "'runs' or 'states'"),
            ("sheet", bool(self.sheet), "at least one sheet"),
            ("time_step", is_step, "a positive number"),
            ("time_format", "%" in str(self.time_format), "a format like '%d/%m/%Y'"),
            ("backwards", self.backwards in ("split", "sort"), "'split' or 'sort'"),
            ("header", is_line(self.header), "a line number, or 0 for no header"),
            ("skip_lines", all(map(is_line, self.skip_lines)), "line numbers"),
            ("delimiter", is_mark, "one character, 'tab' or 'space'"),
            ("decimal", self.decimal in (".", ","), "'.' or ','"),
            ("encoding", _is_codec(self.encoding), "an encoding like 'cp1252'"),
        ):
            if not ok and (value := getattr(self, name)) is not None:
                raise ValueError(f"{name}= takes {wanted}, not {value!r}.")
        if self.time is not None and step is not None:
            raise ValueError("Give either time= or time_step=, not both.")
        if self.hold_inputs and not self.inputs:
            raise ValueError("hold_inputs= applies to inputs. Name them with inputs=.")
        self.header = None if self.header is None else int(self.header)
        self.skip_lines = [int(line) for line in self.skip_lines]


def _listed(x: Any) -> list[Any]:
    if x is None:
        return []
    return list(x) if isinstance(x, Iterable) and not isinstance(x, str) else [x]


def _is_codec(name: Any) -> bool:
    try:
        "".encode(codecs.lookup(name).name)
    except (LookupError, TypeError):
        return False
    return True
