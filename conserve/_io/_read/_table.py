"""What every format is turned into."""

import dataclasses
import functools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ._column import Column, decimal_marks, show
from ._context import Context
from ._guards import check_limit
from ._header import Sampling
from ._names import fold, stem


@dataclasses.dataclass
class Table:
    """Columns of equal length.

    Attributes:
        lines: Each row's number in the source.
        captions: The rows of words just above and below the header.
        comment: The names in a comment above a table that has no header.
        sampling: The interval between rows, if the source states one.
    """

    columns: list[Column]
    lines: np.ndarray
    context: Context
    captions: list[list[str]] = dataclasses.field(default_factory=list)
    comment: list[str] = dataclasses.field(default_factory=list)
    sampling: Sampling | None = None

    def select(self, rows: Any, columns: Iterable[Column]) -> "Table":
        lines = self.lines[rows]
        columns = [dataclasses.replace(x, cells=x.cells[rows]) for x in columns]
        for j, column in enumerate(columns):
            column.lines, column.position = lines, j
        return dataclasses.replace(self, columns=columns, lines=lines)

    def without(self, *taken: list[Column]) -> list[Column]:
        others = set().union(*taken)
        return [column for column in self.columns if column not in others]

    def matches(self, item: Any) -> list[Column]:
        """The columns that fit a name, exactly or else loosely, or a position."""
        for form in (str, fold, stem) if isinstance(item, str) else ():
            wanted = form(item)
            if found := [x for x in self.columns if form(x.name) == wanted]:
                return found
        if str(item).isdecimal() and int(item) < len(self.columns):
            return [self.columns[int(item)]]
        return [x for x in self.columns if x.unnamed and item == f"c{x.position}"]

    def items(self, option: str) -> list[Any]:
        """What an option lists, with "x,v" as two unless a column is called that."""
        given = getattr(self.context.options, option)
        if not isinstance(given, list):
            return [] if given is None else [given]
        found = []
        for item in given:
            several = isinstance(item, str) and "," in item and not self.matches(item)
            found += [x.strip() for x in item.split(",")] if several else [item]
        return found

    def find(self, option: str) -> list[Column]:
        """The columns that an option names."""
        found = []
        for item in self.items(option):
            matches = self.matches(item)
            if len(matches) > 1:
                raise ValueError(
                    f"{option}= names {item!r}, which fits the columns at positions "
                    f"{[x.position for x in matches]}. Give the position instead."
                )
            if not matches:
                raise ValueError(
                    f"{option}= names {item!r}, but the columns are "
                    f"{show(self.columns)}."
                )
            found += matches
        return found


def make_table(
    names: list[str],
    cells: list[np.ndarray],
    lines: np.ndarray,
    context: Context,
    semicolons: bool = False,
) -> Table:
    """`semicolons` between the cells hint at decimal commas."""
    check_limit(columns=len(cells))
    if len(lines) == 0 or not cells:
        raise ValueError("it holds no rows of numbers.")

    @functools.cache
    def marks() -> set[str]:
        proved = [decimal_marks(x[:10_000]) for x in cells if x.dtype == object]
        return set().union(*proved) or (set() if semicolons else {"."})

    columns = []
    for j in range(len(cells)):
        name = " ".join(names[j].split()) if j < len(names) else ""
        unnamed = bool(re.fullmatch(r"(Unnamed: \d+)?", name))
        name = f"c{j}" if unnamed else name
        columns.append(Column(name, cells[j], lines, context, marks, j, unnamed))
    return Table(columns, lines, context)
