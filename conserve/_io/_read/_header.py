"""The long regular block of a file, and what the rows above it say about it."""

import collections
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from ._context import Context, shorten
from ._names import fold, is_run_tag, is_tag, is_time, is_unit, sounds_like
from ._table import Sampling, is_missing, is_value, is_word

_PROSE = re.compile(
    r"^\s*[A-Z][a-z]{2,}(?: +[a-z]{2,})+\s*$"
    r"|(?i:\b(?:the|of|from|by|with|and|for|data|results?|output|file|test)\b)"
)
_NUMBER = r"[+-]?\d+(?:[.,]\d*)?(?:e[+-]?\d+)?"
_UNIT = r"([kMGmuµμn]?)(?:(hz|fps|sa?/s|sps)|s|secs?|seconds?)\b"
_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3, "n": 1e-9, "": 1.0}
_SETTING = re.compile(
    r"(?:^|[\t,;] *)(?:(?P<sure>(?:(?:capture|export) )?(?:sampl\w+|frame|data|scan)"
    r" ?(?:rate|freq\w*)|fps|sampl\w+ ?(?:interval|period)|delta x|x? ?increment|tinc)"
    # These may as well belong to a drive, or to a solver that saves only some steps.
    r"|frequency|rate|fs|dt|delta t|time ?step|interval)"
    r" *(?:[(\[](?P<bracket>[^)\]\n]*)[)\]])?[ \t:=]+"
    rf"(?P<values>{_NUMBER}(?:\t+{_NUMBER})*)(?P<unit> ?[^\s,;]+|\t{_UNIT})?",
    re.IGNORECASE | re.MULTILINE,
)
_START = re.compile(rf"(?im)(?:^(?:start|x0)\t|\tt0 ?= ?)({_NUMBER})(?:\t|$)")


class NoTableError(ValueError):
    """The rows hold no column of numbers."""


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

    @classmethod
    def of(cls, sample: list[list[str]], delimiter: str | None) -> "Block":
        """Rows of one width that begin alike, with a word or not, are one shape."""
        shapes = collections.defaultdict(list)
        for row in sample:
            if count := sum(map(is_value, row)):
                shapes[delimiter and len(row), is_word(row[0])].append((count, row))
        # A word and one number are more often a setting than a sample.
        size = lambda key: sum(count - 0.9 * key[1] for count, _ in shapes[key])
        key = max(shapes, key=lambda x: len(shapes[x]) * size(x), default=(0, False))
        most = max((count for count, _ in shapes[key]), default=0)
        rows = [cells for count, cells in shapes[key] if 2 * count > most]
        columns, numeric = list(itertools.zip_longest(*rows, fillvalue="")), []
        for j, cells in enumerate(columns):
            filled = [cell for cell in cells if not is_missing(cell)]
            if filled and 2 * sum(map(is_value, filled)) >= len(filled):
                numeric.append(j)
        if not numeric:
            raise NoTableError("it has no rows of numbers. See delimiter=, encoding=.")
        return cls(numeric, len(columns), key[1], delimiter)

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


def find_header(head: list[Row], block: Block, context: Context) -> Row | None:
    """The row of names, among those down to the first of the block."""
    given, word = context.options.header, context.word
    if given is not None or _grace(head):
        return next((row for row in head if row.line == given), None)
    candidates, setting, barrier, sampled = [], 0, 0, False
    for row, below in zip(head, [*head[1:], head[-1]], strict=True):
        if block.is_regular(row):
            if not (candidates or sampled) and _counts_columns(row, word):
                return row
            sampled = True
        elif row.comment and (sampled or len(row.cells) != block.width):
            continue
        elif row.comment and re.fullmatch(r"(!|\w+:) [^:]*", " ".join(row.cells)):
            continue  # A setting, whose words are as many as the columns by chance.
        elif _may_be_names(row.cells, below.cells, block):
            candidates, barrier = [*candidates, row], setting
        elif block.census(row.cells)[0] and not row.comment:
            setting = row.line
    # A later, equal row is a repeat.
    candidates = sorted({fold(str(x.cells)): x for x in candidates[::-1]}.values())
    lines = {row.line for row in head}
    blank = max((line for line in lines if line - 1 not in lines), default=0)
    for prefer in (
        lambda row: len(row.cells) >= block.width,
        lambda row: not any(re.search(r"[:=]$", cell) for cell in row.cells),
        lambda row: row.line > barrier,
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
        lambda row: any(sounds_like(cell, "maybe time") for cell in row.cells),
        lambda row: any(is_time(cell) and len(cell) > 1 for cell in row.cells),
    ):
        candidates = list(filter(prefer, candidates)) or candidates
    if len(candidates) > 1 and not candidates[-1].comment:
        first, second = (row.line for row in candidates[-2:])
        raise ValueError(
            f"{word} {first} and {word} {second} could each name the columns. Pass "
            f"header={first} or header={second}."
        )
    return candidates[-1] if candidates else None


def read_header(
    preamble: list[Row], header: Row | None, block: Block, context: Context
) -> tuple[list[str], list[str], list[list[str]]]:
    """The columns' names, their units, and the rows of words beside the names."""
    if header is None:
        return [""] * block.width, [], []
    above = [row.cells for row in preamble if row.line < header.line]
    below = [x.cells for x in preamble if x.line > header.line and not x.comment]
    units = next(filter(block.is_units, below[::-1]), [])
    below = [x for x in below if not (block.is_units(x) or block.census(x)[0])]
    if context.options.side_by_side is None:
        stack = [*above[-6:], header.cells, *below]
        if points := _name_points(stack, max(block.width, len(header.cells))):
            return points, units, []
    return header.cells, units, above[-1:] + below


def stated_sampling(preamble: list[Row]) -> Sampling | None:
    """The interval between rows. A setting's value follows its name, or is below it."""
    rows = [row.cells for row in preamble if not row.comment]
    below = [zip(*pair, strict=False) for pair in itertools.pairwise(rows)]
    text = "\n".join("\t".join(cells) for cells in itertools.chain(rows, *below))
    comments = "\n".join(" ".join(row.cells) for row in preamble if row.comment)
    found = [*_samplings(text)]
    found = [x for x in (*found, *_samplings(comments)) if x.sure] or found
    if not found:
        return None
    start = float(m[1].replace(",", ".")) if (m := _START.search(text)) else 0.0
    sure = found[0].sure and len({x.step for x in found}) == 1
    return found[0]._replace(start=start, sure=sure)


def _samplings(text: str) -> Iterator[Sampling]:
    for match in _SETTING.finditer(text.replace("_", " ")):
        shown = shorten(" ".join(match[0].strip(",;").split()))
        unit = (match["unit"] or match["bracket"] or "").strip()
        known = re.fullmatch(_UNIT, unit, re.IGNORECASE)
        is_rate = known[2] if known else re.search(r"(?i)rate|freq|fp?s", shown)
        sure = bool(match["sure"] and (known or not unit))
        for cell in match["values"].split():
            value = float(cell.replace(",", "."))
            value *= _PREFIXES.get(known[1], 1e-6) if known else 1
            step = 1 / value if is_rate and value else value
            grouped = re.fullmatch(r"[1-9]\d{0,2},\d{3}|000", cell)
            if grouped or 1e-100 < step < 1e100:
                yield Sampling(step, 0.0, shown, sure and not grouped)


def names_in(preamble: list[Row]) -> list[str]:
    """The names that the last comment lists, unless it is a title or a setting."""
    if commands := _grace(preamble):
        return re.findall(r"@ s\d+ legend (.*)", commands)
    text = next((" ".join(row.cells) for row in preamble[::-1] if row.comment), "")
    text = re.sub(r"(?i)^(?:columns?|states?|variables?):", "", text)
    name = r"[^\W\d][\w']*(?: ?[(\[][^)\]]*[)\]])?"
    names = re.findall(name, text)
    listed = not re.sub(name, "", text).strip(" ,;\t") and len({*names}) == len(names)
    return names if listed and not _PROSE.search(text) else []


def _grace(rows: list[Row]) -> str:
    """Grace's commands, as in an .xvg file, whose legends name the columns."""
    return "\n".join(" ".join(x.cells) for x in rows if x.cells[:1] == ["@"])


def _name_points(stack: list[list[str]], width: int) -> list[str] | None:
    """Names like `tip_x`, if a header's last row repeats axes below points' names."""
    *above, last = ((row + [""] * width)[:width] for row in stack)
    names = [re.sub(r"(?i)^([xyz])\d+$", r"\1", cell) for cell in last]
    axes = [*itertools.pairwise(map(fold, names)), ("x", "y")]
    x = axes.index(("x", "y"))
    cells = [cell for row in above for cell in row]
    if x == width - 1 or any(map(is_tag, cells)) or sum(map(is_time, names)) > 1:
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
