"""From the rows of a text file or a sheet to a table: titles, units and comments."""

import collections
import itertools
import re
from collections.abc import Iterable

import numpy as np

from ._header import Row, census, find_header, is_units, names_in
from ._limits import check_limit
from ._names import fold
from ._numbers import is_date, is_missing, is_value, numbers
from ._options import Options
from ._table import NO_HEADER, Table, shorten, show_lines
from ._tags import run_ends

_COMMENT = re.compile(r"\s*(?:#+|%+|//)\s*")
_HEAD = 1000
# A spreadsheet shows a total to three digits or more.
_SHOWN = 5e-3


class NoTableError(ValueError):
    """The rows hold no column of numbers."""


class Rows:
    """Rows of any widths, end to end. A sheet has no `delimiter`."""

    def __init__(
        self, rows: Iterable[tuple[int, list[str]]], delimiter: str | None
    ) -> None:
        cells, lines, widths = [], [], []
        for line, row in rows:
            if row and (row[0].strip() or "".join(row).strip()):
                cells += row
                lines.append(line)
                widths.append(len(row))
                if len(lines) % 1024 == 1:
                    check_limit("columns", len(row))
                    check_limit("cells", len(cells))
        self.cells = np.array([*cells, ""], object)
        self.lines = np.array(lines, int)
        self.widths = np.array(widths, int)
        self.starts = np.cumsum(self.widths) - self.widths
        self.delimiter = delimiter
        self.word = "row" if delimiter is None else "line"
        first = self.column(0).tolist()
        self.comments = np.array([is_comment(cell) for cell in first], bool)
        # Where most rows begin with "#1" or "#2", these are labels.
        labels = [i for i in np.flatnonzero(self.comments) if first[i][1:].isdigit()]
        if 2 * len(labels) > len(first):
            self.comments[labels] = False

    def column(self, j: int) -> np.ndarray:
        return self.cells[np.where(j < self.widths, self.starts + j, -1)]

    def row(self, i: int | np.integer) -> Row:
        """A row's cells, trimmed, and without the mark of a comment."""
        start = self.starts[i]
        cells = [cell.strip() for cell in self.cells[start : start + self.widths[i]]]
        if self.comments[i]:
            cells[0] = _COMMENT.sub("", cells[0], count=1)
            if self.delimiter == " " and not cells[0]:
                del cells[0]
        return Row(int(self.lines[i]), cells, bool(self.comments[i]))


def is_comment(cell: str) -> bool:
    return cell.lstrip().startswith(("#", "%", "//")) and not is_missing(cell)


def to_table(rows: Rows, options: Options, notes: list[str]) -> Table:
    if options.header and options.header not in rows.lines:
        raise ValueError(f"header={options.header} is an empty or absent {rows.word}.")
    numeric, width = _numeric_columns(rows, options.header or 0)
    header = _header(rows, numeric, width, options.header)
    names = header.cells if header else [""] * width
    names = names + [""] * (width - len(names)) * (rows.delimiter is None)
    keep = ~rows.comments & (rows.lines > (header.line if header else 0))
    skipped = {"comment": rows.comments.copy()}
    skipped["above the header"] = ~keep & ~rows.comments
    units, captions = {}, []
    if header is not None and (i := np.searchsorted(rows.lines, header.line)) > 0:
        captions.append(rows.row(i - 1).cells)
    for i in np.flatnonzero(keep)[:_HEAD]:
        cells = rows.row(i).cells
        values, words = census(cells, numeric)
        if header and is_units(cells, numeric):
            units, why = dict(enumerate(cells)), "units"
        elif values == 0 and words > 0 and options.header != 0:
            why = "no numbers"
            captions.append(cells)
        else:
            break
        keep[i] = False
        notes.append(f"skipped {rows.word} {rows.lines[i]} ({why}): {_text(cells)}")
    for i, why in _interruptions(rows, keep, numeric, names):
        keep[i] = False
        skipped.setdefault(why, np.zeros_like(keep))[i] = True
    for why, mask in skipped.items():
        lines = rows.lines[mask & (rows.lines != (header.line if header else 0))]
        if len(lines):
            notes.append(f"skipped {show_lines(lines, rows.word)} ({why})")
    comment = []
    if header is None:
        notes.append(NO_HEADER)
        above = np.flatnonzero(rows.comments[: np.argmax(keep)])
        if len(above) and options.header is None:
            comment = names_in(rows.row(above[-1]))
    if rows.delimiter is not None:
        _check_widths(rows, keep, numeric, names)
    size = max(len(names), int(rows.widths[keep].max(initial=0)))
    check_limit("columns", size)
    check_limit("cells", size * int(keep.sum()))
    names = names + [""] * (size - len(names))
    columns = [rows.column(j)[keep] for j in range(size)]
    table = Table(names, columns, rows.lines[keep], options, notes, rows.word, units)
    if _ends_in_totals(table, numeric):
        notes.append(f"skipped {table.line(-1)} (the totals or means of the others)")
        table.columns, table.lines = [x[:-1] for x in columns], table.lines[:-1]
    table.captions, table.comment = captions, comment
    return table


def _ends_in_totals(table: Table, numeric: list[int]) -> bool:
    """Whether the last row starts with a word of its own, and sums up the columns.

    It would pass for a sample of a new run, or in a long table of a new variable.
    """
    *above, word = table.columns[0]
    if len(above) < 3 or is_value(word) or is_missing(word) or word in above:
        return False
    last = {j: table.columns[j][-1] for j in numeric}
    filled = [j for j, cell in last.items() if is_value(cell) and not is_date(cell)]
    if len(filled) < 2:
        return False
    part = table.select(np.arange(len(table.lines)), filled)
    try:
        values = np.stack([numbers(part, j) for j in range(len(filled))], axis=1)
    except ValueError:
        return False
    with np.errstate(all="ignore"):
        sums, counts = np.nansum(values[:-1], 0), np.isfinite(values[:-1]).sum(0)
        return any(np.allclose(values[-1], x, _SHOWN, 0) for x in (sums, sums / counts))


def _text(cells: list[str]) -> str:
    return repr(shorten(" ".join(cells).strip()))


def _numeric_columns(rows: Rows, after: int) -> tuple[list[int], int]:
    """The columns that hold numbers in the body of the file, and the body's width."""
    body = np.flatnonzero(~rows.comments & (rows.lines > after))
    found = [rows.row(i).cells for i in body[:: len(body) // 100 + 1]]
    counts = [sum(map(is_value, cells)) for cells in found]
    most = max(counts, default=0)
    if most == 0:
        raise NoTableError(
            "it holds no rows of numbers. If it should, pass delimiter= or encoding=."
        )
    found = [cells for cells, n in zip(found, counts, strict=True) if 2 * n > most]
    widths = collections.Counter(map(len, found))
    width = max(widths) if rows.delimiter is None else widths.most_common(1)[0][0]
    # Rows only ever get shorter where runs side by side end.
    if len(found) > 1 and len(found[1]) == max(widths):
        shrinks = all(len(a) >= len(b) for a, b in itertools.pairwise(found))
        width = max(widths) if shrinks else width
    numeric = []
    for j in range(width):
        filled = [c[j] for c in found if j < len(c) and not is_missing(c[j])]
        if filled and 2 * sum(map(is_value, filled)) >= len(filled):
            numeric.append(j)
    if not numeric:
        raise NoTableError("no column holds numbers. If one should, pass delimiter=.")
    return numeric, width


def _header(rows: Rows, numeric: list[int], width: int, line: int | None) -> Row | None:
    if line is None:
        head = map(rows.row, range(min(len(rows.lines), _HEAD)))
        return find_header(head, numeric, width, rows.word)
    if line == 0:
        return None
    return rows.row(np.argmax(rows.lines == line))


def _interruptions(
    rows: Rows, keep: np.ndarray, numeric: list[int], names: list[str]
) -> Iterable[tuple[int, str]]:
    """Rows among the numbers that repeat the header or hold a remark."""
    plain = np.ones_like(keep)
    for j in {numeric[0], numeric[-1]}:
        plain &= [c.lstrip(" +-.")[:1].isdigit() for c in rows.column(j).tolist()]
    last = np.flatnonzero(keep & plain).max(initial=len(keep) if keep.any() else 0)
    header = [fold(name) for name in names if name]
    for i in np.flatnonzero(keep & ~plain).tolist():
        raw = rows.cells[rows.starts[i] : rows.starts[i] + rows.widths[i]]
        cells = [cell for cell in raw if cell.strip()]
        if header and fold(cells[0]) == header[0] and [*map(fold, cells)] == header:
            yield i, "the header again"
        elif len(cells) == 1 or i > last:
            values, _ = census(list(raw), numeric)
            if values == 0 and not all(map(is_missing, cells)):
                yield i, "no numbers"


def _check_widths(
    rows: Rows, keep: np.ndarray, numeric: list[int], names: list[str]
) -> None:
    """A cell too few or too many shifts those after it into the wrong columns."""
    width = len(names)
    wrong = keep & (rows.widths <= max(numeric))
    if wrong.any() and np.all(np.diff(rows.widths[keep]) <= 0):
        wrong &= ~np.isin(rows.widths, run_ends(names))
    if rows.delimiter == " ":
        wrong |= keep & (rows.widths != width)
    for j in range(width, rows.widths[keep].max(initial=0)):
        wrong |= keep & [bool(cell.strip()) for cell in rows.column(j)]
        if wrong.any():
            break
    if wrong.any():
        i = np.argmax(wrong)
        raise ValueError(
            f"line {rows.lines[i]} has {rows.widths[i]} cells, but the table has "
            f"{width} columns. Correct it (NA marks a gap), leave it out with "
            f"skip_lines={rows.lines[i]}, or pass delimiter= or header=."
        )
