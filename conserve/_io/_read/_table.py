"""What every format is turned into."""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ._limits import check_limit
from ._names import fold, stem
from ._options import Options

NO_HEADER = "no header, so the columns are c0, c1, ..."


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
        part_word: What messages call the table, if its file has several.
        captions: The rows of words just above and below the header.
        comment: The words of the last comment above a table that has no header.
        spare: Why a column is no state unless the user says so, by column.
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
    part_word: str = "sheet"
    captions: list[list[str]] = dataclasses.field(default_factory=list)
    comment: list[str] = dataclasses.field(default_factory=list)
    spare: dict[int, str] = dataclasses.field(default_factory=dict)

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

    def select(self, rows: np.ndarray, columns: Iterable[int]) -> "Table":
        """Some rows and columns, as a table with notes of its own."""
        place = {j: k for k, j in enumerate(columns)}
        part = dataclasses.replace(
            self,
            names=[self.names[j] for j in place],
            columns=[self.columns[j][rows] for j in place],
            lines=self.lines[rows],
            notes=[],
            units={place[j]: unit for j, unit in self.units.items() if j in place},
            derivatives=[place[j] for j in self.derivatives if j in place],
            captions=[],
            spare={place[j]: why for j, why in self.spare.items() if j in place},
        )
        part.unnamed = {place[j] for j in self.unnamed if j in place}
        part.decimal_marks = self.decimal_marks
        return part

    def matches(self, item: Any) -> list[int]:
        """The columns that fit a name, exactly or else loosely, or a position."""
        for form in (str, fold, stem) if isinstance(item, str) else ():
            wanted = form(item)
            if found := [j for j, x in enumerate(self.names) if form(x) == wanted]:
                return found
        if str(item).isdecimal() and int(item) < len(self.names):
            return [int(item)]
        return [j for j in self.unnamed if item == f"c{j}"]

    def items(self, option: str) -> list[Any]:
        """What an option lists, with "x,v" as two unless a column is called that."""
        given = getattr(self.options, option)
        if not isinstance(given, list):
            return [] if given is None else [given]
        found = []
        for item in given:
            several = isinstance(item, str) and "," in item and not self.matches(item)
            found += [x.strip() for x in item.split(",")] if several else [item]
        return found

    def find(self, option: str) -> list[int]:
        """The columns that an option names."""
        found = []
        for item in self.items(option):
            matches = self.matches(item)
            if len(matches) > 1:
                raise ValueError(
                    f"{option}= names {item!r}, which fits the columns at positions "
                    f"{matches}. Give the position instead."
                )
            if not matches:
                raise ValueError(
                    f"{option}= names {item!r}, but the columns are "
                    f"{self.show(range(len(self.names)))}."
                )
            found += matches
        return found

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
