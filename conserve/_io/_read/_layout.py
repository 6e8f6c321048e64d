"""From the rows of a text file or a sheet to a table.

The table is the long regular block. Above it stand its header and a preamble of any
shape, and below it may stand a footer.
"""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from ._context import Context, check_limit
from ._header import Block, Row, find_header, names_in, read_header, stated_sampling
from ._names import fold, run_ends
from ._table import Table, is_missing, is_value, is_word, make_table

_COMMENT = re.compile(r"\s*(?:#+|%+|//)\s*")
_LONGEST_PREAMBLE = 1000
_SHORTEST_BLOCK = 3
Line = tuple[int, list[str]]  # Its number, and its cells.


class Rows:
    """Rows of any widths, end to end. A sheet has no `delimiter`."""

    def __init__(self, rows: Iterable[Line], delimiter: str | None) -> None:
        cells, lines, widths = [], [], []
        for line, row in rows:
            if row and (row[0].strip() or "".join(row).strip()):
                cells += row
                lines.append(line)
                widths.append(len(row))
                if len(lines) % 1024 == 1:
                    check_limit(columns=len(row), cells=len(cells))
        self.cells = np.array([*cells, ""], object)
        self.lines = np.array(lines, int)
        self.widths = np.array(widths, int)
        self.starts = np.cumsum(self.widths) - self.widths
        self.delimiter = delimiter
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
    return cell.lstrip().startswith(("#", "%", "//", "@")) and not is_missing(cell)


def to_table(rows: Rows, context: Context) -> Table:
    given = context.options.header
    if given and given not in rows.lines:
        raise ValueError(f"header={given} is an empty or absent {context.word}.")
    body = np.flatnonzero(~rows.comments & (rows.lines > (given or 0)))
    sample = [rows.row(i).cells for i in body[:: len(body) // 100 + 1]]
    block = Block.of(sample, rows.delimiter)
    head = _head(rows, block, body)
    header = find_header(head, block, context)
    line = header.line if header else 0
    start = _first_sample(rows, head, block, line)
    preamble = [row for row in head if row.line < start]
    context.skip({*rows.lines[rows.comments]} - {line}, "comment")
    for row in (row for row in preamble if not row.comment and row.line != line):
        why = "above the header" if row.line < line else "above the table"
        context.skip([row.line], "units" if block.is_units(row.cells) else why)
    names, units, captions = read_header(preamble, header, block, context)
    keep = ~rows.comments & (rows.lines >= start)
    for which, why in _interruptions(rows, keep, block, preamble, line):
        keep[which] = False
        context.skip(rows.lines[which], why)
    if rows.delimiter is not None:
        keep[cut := _cut_off(rows, keep, block, names)] = False
        context.skip(rows.lines[cut], "cut short")
    size = max(len(names), int(rows.widths[keep].max(initial=0)))
    check_limit(columns=size, cells=size * int(keep.sum()))
    cells = [rows.column(j)[keep] for j in range(size)]
    table = _without_totals(make_table(names, cells, rows.lines[keep], context))
    for column, unit in zip(table.columns, units, strict=False):
        column.unit = unit
    table.captions = captions
    table.sampling = stated_sampling(preamble + _settings_beside(table))
    table.comment = names_in(preamble) if given is None else []
    return table


def _head(rows: Rows, block: Block, body: np.ndarray) -> list[Row]:
    """The rows down to the first few that are regular."""
    body, streak, ends = body[:_LONGEST_PREAMBLE], 0, []
    for i in body:
        streak = streak + 1 if block.is_regular(rows.row(i)) else 0
        if streak == _SHORTEST_BLOCK:
            return [rows.row(k) for k in range(i + 1)]
        ends += [i] * (streak > 0)
    return [rows.row(k) for k in range(min(ends, default=body[-1]) + 1)]


def _first_sample(rows: Rows, head: list[Row], block: Block, header: int) -> int:
    """The line of the first row below the header that is no caption or setting."""
    head = [row for row in head if row.line > header and not row.comment]
    # Rows of numbers that are too many to be settings must not be lost for their width.
    several = sum(block.is_full(x) and not block.fits(x.cells) for x in head)
    for line, cells, _ in head:
        values, words = block.census(cells)
        if header:
            fits = len(cells) > 1 or block.fits(cells)
        else:
            fits = block.fits(cells) or (several >= _SHORTEST_BLOCK and not words)
            fits = fits and (any(cells[1:]) or block.width == 1)
        in_numbers = block.numeric[0] == 0 and is_word(cells[0])
        setting = in_numbers and np.count_nonzero(rows.column(0) == cells[0]) < 2
        if fits and (values or not words) and not (setting or block.is_units(cells)):
            return line
    return max([header, *(row.line for row in head)]) + 1


def _interruptions(
    rows: Rows, keep: np.ndarray, block: Block, top: list[Row], line: int
) -> Iterator[tuple[list[int], str]]:
    """The footer, remarks, and repeats of the header at `line`, among `keep`."""

    def is_remark(cells: list[str]) -> bool:
        return block.census(cells)[0] == 0 and not all(map(is_missing, cells))

    tail, footer = [], 0
    for i in np.flatnonzero(keep)[::-1].tolist():
        values, words = block.census((row := rows.row(i)).cells)
        if block.is_full(row) or (values > words and block.fits(row.cells)):
            break
        tail.append(i)
        prose = is_word(row.cells[0]) > block.labelled and not block.fits(row.cells)
        footer = len(tail) if prose or is_remark(row.cells) else footer
    yield tail[:footer], "below the table"
    plain = np.ones_like(keep)
    for j in {block.numeric[0], block.numeric[-1]}:
        plain &= [c.lstrip(" +-.")[:1].isdigit() for c in rows.column(j).tolist()]
    names = [fold(x) for row in top if row.line == line for x in row.cells if x]
    # The settings come again with the header, unless their labels may be those of runs.
    labels = {x for row in top for x in row.cells[:1] if is_word(x) > block.labelled}
    is_setting = lambda k: str(rows.cells[rows.starts[k]]).strip() in labels
    for i in np.flatnonzero(keep & ~plain).tolist():
        cells = rows.cells[rows.starts[i] : rows.starts[i] + rows.widths[i]].tolist()
        filled = [cell for cell in cells if cell.strip()]
        if names and fold(filled[0]) == names[0] and [*map(fold, filled)] == names:
            again = [*itertools.takewhile(is_setting, range(i - 1, 0, -1))]
            again += itertools.takewhile(is_setting, range(i + 1, len(keep)))
            yield [i, *again], "the header again"
        elif len(filled) == 1 and is_remark(cells):
            yield [i], "no numbers"


def _cut_off(rows: Rows, keep: np.ndarray, block: Block, names: list[str]) -> list[int]:
    """The last row, if a log was stopped within it. Other rows must have every cell."""
    width, widths = len(names), rows.widths[keep]
    wrong = widths <= block.numeric[-1]
    if wrong.any() and np.all(np.diff(widths) <= 0):
        wrong &= ~np.isin(widths, run_ends(names))
    if rows.delimiter == " ":
        wrong |= widths != width
    for j in range(width, widths.max(initial=0)):
        wrong |= [bool(cell.strip()) for cell in rows.column(j)[keep]]
        if wrong.any():
            break
    if not np.any(wrong[:-1]) and not np.any(widths[wrong] > width):
        return np.flatnonzero(keep)[wrong].tolist()
    cycle = rows.widths[np.argmax(keep) :]
    for span in range(2, min(len(cycle) // 2 + 1, 30)):
        if np.ptp(cycle) and np.array_equal(cycle[span:], cycle[:-span]):
            raise ValueError(
                f"its records seem to span {span} lines each. Write each sample on one "
                "line, or pass the arrays to conserve.Trajectories."
            )
    line = rows.lines[keep][np.argmax(wrong)]
    raise ValueError(
        f"line {line} has {widths[np.argmax(wrong)]} cells, but the table has {width} "
        "columns. Correct it (NA marks a gap), leave it out with "
        f"skip_lines={line}, or pass delimiter= or header=."
    )


def _without_totals(table: Table) -> Table:
    """Drop a last row that starts with a word of its own, and sums up the columns.

    It would pass for a sample of a new run, or in a long table of a new variable.
    """
    *above, word = table.columns[0].cells
    if len(above) < 3 or not is_word(word) or word in above:
        return table
    values = [x.values for x in table.columns if is_value(x.cells[-1])]
    values = [x for x in values if len(x)]
    if len(values) < 2:
        return table
    values = np.stack(values, axis=1)
    sums, counts = np.nansum(values[:-1], 0), np.isfinite(values[:-1]).sum(0)
    # A spreadsheet shows a total to three digits or more.
    if not any(np.allclose(values[-1], x, 5e-3, 0) for x in (sums, sums / counts)):
        return table
    table.context.skip(table.lines[-1:], "the totals or means of the others")
    return table.select(slice(-1), table.columns)


def _settings_beside(table: Table) -> list[Row]:
    """Empty the unnamed columns that list settings beside the first rows."""
    settings, half = [], len(table.lines) // 2
    blank = lambda cells: not "".join(cells[:: half // 100 + 1]).strip()
    ends_early = lambda x: bool(x.unnamed and x.sample and blank(x.cells[half:]))
    for early, (key, *values) in itertools.groupby(table.columns, ends_early):
        if early and values and all(map(is_word, key.sample)):
            for i in np.flatnonzero(~key.gaps):
                settings.append(Row(0, [x.cells[i] for x in (key, *values)], False))
            for column in (key, *values):
                table.context.leave_out([column.name], "settings")
                column.cells[:half], column.sample = "", []
    return settings
