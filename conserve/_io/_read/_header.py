"""The long regular block of a file, and the row above it that names its columns."""

import collections
import itertools
import re
from typing import NamedTuple

from ._column import is_missing, is_value, is_word
from ._names import fold, is_time, is_unit, sounds_like
from ._tags import is_run_tag, is_tag

_PROSE = re.compile(
    r"^\s*[A-Z][a-z]{2,}(?: +[a-z]{2,})+\s*$"
    r"|(?i:\b(?:the|of|from|by|with|and|for|data|results?|output|file|test)\b)"
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


class Block(NamedTuple):
    """The shape that most rows of numbers have. A sheet has no `delimiter`."""

    numeric: list[int]
    width: int
    labelled: bool
    delimiter: str | None

    def census(self, cells: list[str]) -> tuple[int, int]:
        """How many values and how many words a row has in the columns of numbers."""
        cells = [cells[j] for j in self.numeric if j < len(cells)]
        return sum(map(is_value, cells)), sum(map(is_word, cells))

    def is_units(self, cells: list[str]) -> bool:
        values, words = self.census(cells)
        filled = [cells[j] for j in self.numeric if j < len(cells) and cells[j]]
        known = sum(map(is_unit, filled))
        return words > 0 and values == filled.count("1") and 2 * known > len(filled)

    def fits(self, cells: list[str]) -> bool:
        if self.delimiter in (None, " "):
            return self.delimiter is None or len(cells) == self.width
        return len(cells) > self.numeric[-1] and not any(cells[self.width :])

    def is_full(self, row: Row) -> bool:
        values, words = self.census(row.cells)
        return not row.comment and words == 0 and 2 * values > len(self.numeric)

    def is_regular(self, row: Row) -> bool:
        fits = self.is_full(row) and self.fits(row.cells)
        return fits and (self.labelled or not is_word(row.cells[0]))


def find_block(sample: list[list[str]], delimiter: str | None) -> Block | None:
    """Rows of one width that begin alike, with a word or not, compete as a block."""
    shapes = collections.defaultdict(list)
    for cells in sample:
        if count := sum(map(is_value, cells)):
            shapes[delimiter and len(cells), is_word(cells[0])].append((count, cells))
    if not shapes:
        return None
    # A word and one number are more often a setting than a sample.
    size = lambda key: sum(count - 0.9 * key[1] for count, _ in shapes[key])
    key = max(shapes, key=lambda key: len(shapes[key]) * size(key))
    most = max(count for count, _ in shapes[key])
    rows = [cells for count, cells in shapes[key] if 2 * count > most]
    columns, numeric = list(itertools.zip_longest(*rows, fillvalue="")), []
    for j, cells in enumerate(columns):
        filled = [cell for cell in cells if not is_missing(cell)]
        if filled and 2 * sum(map(is_value, filled)) >= len(filled):
            numeric.append(j)
    return Block(numeric, len(columns), key[1], delimiter) if numeric else None


def find_header(head: list[Row], block: Block, word: str) -> Row | None:
    """The row of names, among those down to the first of the block."""
    candidates, setting, sampled = [], 0, False
    for row, below in zip(head, [*head[1:], head[-1]], strict=True):
        if block.is_regular(row):
            if not (candidates or sampled) and _counts_columns(row, word):
                return row
            sampled = True
        elif row.comment and (sampled or len(row.cells) != block.width):
            continue
        elif _may_be_names(row.cells, below.cells, block):
            candidates.append(row)
        elif not (row.comment or block.is_units(row.cells)):
            setting = row.line if block.census(row.cells)[0] else setting
    # A later, equal row is a repeat.
    candidates = sorted({fold(str(x.cells)): x for x in candidates[::-1]}.values())
    lines = {row.line for row in head}
    blank = max((line for line in lines if line - 1 not in lines), default=0)
    for prefer in (
        lambda row: len(row.cells) >= block.width,
        lambda row: not any(re.search(r"[:=]$", cell) for cell in row.cells),
        lambda row: row.line > setting,
        lambda row: any(map(is_time, row.cells)),
        lambda row: not block.is_units(row.cells),
        lambda row: not any(row.cells[block.width :]),
        lambda row: not row.comment,
        lambda row: not any(map(is_run_tag, row.cells)),
        lambda row: len(row.cells) == block.width,
        lambda row: block.census(row.cells)[0] == 0,
        lambda row: all(row.cells[j] for j in block.numeric if j < len(row.cells)),
        lambda row: not any(a == b != "" for a, b in itertools.pairwise(row.cells)),
        lambda row: row.line >= blank,
    ):
        candidates = list(filter(prefer, candidates)) or candidates
    if len(candidates) > 1 and not candidates[-1].comment:
        first, second = (row.line for row in candidates[-2:])
        raise ValueError(
            f"{word} {first} and {word} {second} could each name the columns. Pass "
            f"header={first} or header={second}."
        )
    return candidates[-1] if candidates else None


def names_in(comment: Row) -> list[str]:
    """The names that a comment lists, unless it reads as a title or a setting."""
    text = re.sub(r"(?i)^(?:columns?|states?|variables?):", "", " ".join(comment.cells))
    name = r"[^\W\d][\w']*(?: ?[(\[][^)\]]*[)\]])?"
    names = re.findall(name, text)
    listed = not re.sub(name, "", text).strip(" ,;\t") and len({*names}) == len(names)
    return names if listed and not _PROSE.search(text) else []


def name_points(stack: list[list[str]], width: int) -> list[str] | None:
    """Names like `tip_x`, if a header's last row repeats axes below points' names."""
    *above, last = ((row + [""] * width)[:width] for row in stack)
    names = [re.sub(r"(?i)^([xyz])\d+$", r"\1", cell) for cell in last]
    x = next(
        (j for j in range(width) if fold("|".join(names[j : j + 2])) == "x|y"), None
    )
    cells = [cell for row in above for cell in row]
    if x is None or any(map(is_tag, cells)) or sum(map(is_time, names)) > 1:
        return None
    if all(last[: x + 1]) and len({*last}) == width:
        return None
    for j in range(x):
        names[j] = next((row[j] for row in (last, *above[::-1]) if row[j]), "")
    for row in above:
        # A merged cell is saved as its text and then blanks.
        points = list(itertools.accumulate(row[x:], lambda a, b: b or a))
        pairs = zip(points, names[x:], strict=True)
        finer = [axis and f"{point}_{axis}" for point, axis in pairs]
        if points[0] == points[1] != "" and len({*finer}) > len({*names[x:]}):
            names[x:] = finer
    filled = [name for name in names if name]
    return names if len({*filled}) == len(filled) else None


def _may_be_names(cells: list[str], below: list[str], block: Block) -> bool:
    values, words = block.census(cells)
    role = any(is_time(cell) or sounds_like(cell, "run") for cell in cells)
    # Names may be numbers, such as positions along a rod or a scope's channels.
    above_units = block.is_units(below) and len({*below}) < len(below)
    if words <= values and not (words and (role or above_units)):
        return False
    # Too few or too many names are an error to report, or else a title.
    if role and values == 0 and words > 1:
        return True
    if any(cells[block.width :]):
        return block.delimiter != " " and not any(map(is_value, cells))
    filled = sum(cells[j] != "" for j in block.numeric if j < len(cells))
    # Decimal commas between commas double the cells, and leave only whole numbers.
    split = block.delimiter == "," and all(x.lstrip("-").isdigit() for x in below)
    return 2 * filled > len(block.numeric) and (role or split or block.fits(cells))


def _counts_columns(row: Row, word: str) -> bool:
    """Whether the row is the header that pandas writes for a bare array."""
    cells = row.cells[1:] if row.cells[0] == "" else row.cells
    if len(cells) < 2 or cells != [str(j) for j in range(len(cells))]:
        return False
    if row.cells[0] != "" and len(cells) > 2:
        raise ValueError(
            f"{word} {row.line} could be numbers or the names of the columns. Pass "
            f"header={row.line} if it names them, or else header=0."
        )
    return row.cells[0] == ""
