"""What every format is turned into."""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ._limits import check_limit
from ._options import Options


@dataclasses.dataclass
class Table:
    """Named columns of equal length.

    Attributes:
        names: The columns' names. A column with none is `c0`, `c1`, ... by position.
        columns: Arrays of float64, of datetime64, or of `str` objects as in the file.
        lines: Each row's number in the source.
        options: The user's options.
        notes: What the user is to be told. Every stage adds to it.
        line_word: What messages call a row.
        units: The cells of the units row, by column.
        derivatives: The columns that the format itself marks as derivatives.
        semicolons: Whether semicolons part the cells, a hint at decimal commas.
    """

    names: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray
    options: Options
    notes: list[str]
    line_word: str = "line"
    units: dict[int, str] = dataclasses.field(default_factory=dict)
    derivatives: list[int] = dataclasses.field(default_factory=list)
    semicolons: bool = False

    def __post_init__(self) -> None:
        check_limit("columns", len(self.names))
        if len(self.lines) == 0 or not self.names:
            raise ValueError("it holds no rows of numbers.")
        names = [" ".join(name.split()) for name in self.names]
        self.unnamed = {
            j for j, name in enumerate(names) if re.fullmatch(r"(Unnamed: \d+)?", name)
        }
        self.names = [f"c{j}" if j in self.unnamed else x for j, x in enumerate(names)]
        self.parsed: dict[int, np.ndarray] = {}
        self.decimal_marks: set[str] | None = None

    def line(self, i: Any) -> str:
        return f"{self.line_word} {self.lines[i]}"

    def cell(self, i: Any, j: int) -> str:
        """A cell's place and content, to begin a message with."""
        content = shorten(str(self.columns[j][i]).strip())
        return f"{self.line(i)}, column {self.names[j]!r}: {content!r}"

    def show(self, columns: Iterable[int]) -> str:
        return listing([repr(self.names[j]) for j in columns])

    def show_lines(self, rows: np.ndarray) -> str:
        return show_lines(self.lines[rows], self.line_word)


def shorten(text: str) -> str:
    return text if len(text) <= 50 else text[:47] + "..."


def listing(items: Any, most: int = 12) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def show_lines(lines: Any, word: str) -> str:
    return f"{word}{'s' * (len(lines) > 1)} {listing(lines, 5)}"
