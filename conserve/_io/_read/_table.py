"""What every format is turned into: columns, whose cells read as numbers or labels."""

import contextlib
import dataclasses
import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._context import Context, check_limit, listing, shorten
from ._names import fold, is_unit, sounds_like, stem

Labels = tuple[np.ndarray, list[str]]
_MISSING = {
    *("", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "n.a", "<na>"),
    *("nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "nat", "null", "none", "nil"),
    *("missing", "nd", "n.d.", "\\n", "#n/a", "#na", "#nv", "#n/a n/a", "#div/0!"),
    *("#value!", "#num!", "#null!", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"),
}
_SPELLINGS = str.maketrans("−–\xa0\u202f\u2009’", "--   '")
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
# A number, a date or a time of day, in any convention.
_VALUE = re.compile(
    rf"'?[+\-−–]?[.,]?\d+(?:[.,]\d+|[ '’\xa0\u202f\u2009]\d{{3}})*\.?{_EXPONENT}"
    r"|[+-]?inf(?:inity)?|(?:\d+ days? )?\d+:\d\d[\d:.,]*(?:\s?[ap]m)?"
    r"|(?:\d{1,4}[-/. ]{1,2}(?:\d\d?|[a-z]{3,9})[-/. ]{1,2}\d{1,4}|\d{4}-\d\d"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4})"
    r"(?:(?:T|,? +)\d\d?:\d\d[\d:]*(?:[.,]\d+)?\s?(?:[a-z]{1,4}|[+-][\d:]+)?)?",
    re.IGNORECASE,
)


def _number(mark: str) -> str:
    group = "[.' ]" if mark == "," else "[,' ]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)"
    return rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"


_NUMBER = {mark: re.compile(_number(mark)) for mark in ".,"}
# A line that is a number with one decimal mark and not with the other: not 1,234.
_PROOF = {
    mark: re.compile(rf"^ *(?!{_number(other)} *$){_number(mark)} *$", re.MULTILINE)
    for mark, other in (".,", ",.")
}


def is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell.strip()))


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_word(cell: str) -> bool:
    return not (is_value(cell) or is_missing(cell))


def is_date(cell: str) -> bool:
    cell = cell.translate(_SPELLINGS).lstrip("'")
    is_number = any(pattern.fullmatch(cell) for pattern in _NUMBER.values())
    return not is_number and is_value(cell) and "inf" not in cell.lower()


@dataclasses.dataclass(eq=False)
class Column:
    """One column of a `Table`. If it is `unnamed`, it is called `c0`, `c1`, ..."""

    name: str
    cells: np.ndarray  # float64, datetime64, or `str` objects as in the file.
    lines: np.ndarray
    context: Context
    marks: Callable[[], set[str]]  # Its table's decimal marks, for cells like 1,234.
    position: int
    unnamed: bool
    unit: str = ""
    spare: str = ""  # Why it is no state unless the user says so.

    def named(self, *kinds: str) -> bool:
        return sounds_like(self.name, *kinds)

    @property
    def stated_unit(self) -> str:
        """That in the row of units, or else in brackets after the name."""
        units = filter(is_unit, re.findall(r"[\[(]([^\[(]*)[\])]$", self.name))
        return self.unit.strip("[]()") or next(units, "")

    def cell(self, i: Any) -> str:
        """A cell's place and content, to begin a message with."""
        content = shorten(str(self.cells[i]).strip())
        return f"{self.context.word} {self.lines[i]}, column {self.name!r}: {content}"

    def equals(self, other: "Column") -> bool:
        return np.array_equal(self.cells.astype(str), other.cells.astype(str))

    @functools.cached_property
    def gaps(self) -> np.ndarray:
        """Which cells are empty, or say so."""
        if self.cells.dtype != object:
            return np.isnan(self.cells)
        words = _MISSING | {word.casefold() for word in self.context.options.missing}
        return np.array([x.strip().casefold() in words for x in self.cells.tolist()])

    @functools.cached_property
    def sample(self) -> list[str]:
        """Some cells from all along it, without gaps."""
        missing = self.context.options.missing
        for cells in (self.cells[:: len(self.cells) // 100 + 1], self.cells):
            cells = [str(cell).strip() for cell in cells]
            if cells := [x for x in cells if not (is_missing(x) or x in missing)]:
                return cells[:: len(cells) // 100 + 1]
        return []

    @functools.cached_property
    def is_numeric(self) -> bool:
        """Whether it is meant to hold numbers, even if some cannot be read."""
        if self.cells.dtype != object:
            return self.cells.dtype.kind == "f"
        cells = [x for x in self.sample if re.match(r"[^\w#]{0,3}\d", x)]
        if any(is_value(x) and not is_date(x) for x in cells):
            return True
        return 4 * sum(not is_date(x) for x in cells) >= len(self.sample)

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """The cells in float64, with NaN for gaps. Any other cell is an error."""
        if self.cells.dtype.kind == "M":
            raise ValueError(f"{self.cell(0)} is a date. Leave it out with states=.")
        values = _parse(self) if self.cells.dtype == object else self.cells
        for word in self.context.options.missing:
            with contextlib.suppress(ValueError):
                values = np.where(values == float(word), np.nan, values)
        # SCPI instruments write these for an overload, and for no reading.
        if (overload := np.isin(abs(values), (9.9e37, 9.91e37))).any():
            self.context.note("an overload is a gap at {lines}", self.lines[overload])
            values = np.where(overload, np.nan, values)
        for i in np.flatnonzero(np.isinf(values)):
            raise ValueError(
                f"{self.cell(i)} is infinite. If it marks a gap, pass "
                f"missing='{values[i]}'."
            )
        return values

    @functools.cached_property
    def values(self) -> np.ndarray:
        """Its numbers, or none if it holds anything else."""
        with contextlib.suppress(ValueError):
            if self.is_numeric:
                return self.numbers
        return np.empty(0)

    @functools.cached_property
    def labels(self) -> Labels:
        """Each row's index into the distinct labels, or -1 if it has none."""
        codes, found = pd.factorize(self.cells)
        if self.cells.dtype.kind == "f":
            return codes, [repr(float(x)).removesuffix(".0") for x in found]
        found = (unicodedata.normalize("NFC", str(name)) for name in found)
        names: list[Any] = [" ".join(name.split()) or None for name in found]
        # Among words, "NA" and "none" are words too.
        if not any(is_word(name) for name in names if name):
            # 1 and 1.0 are one run, but 1.1 and 1.10 are two.
            names = [x.removesuffix(".0") if is_value(x or "") else None for x in names]
        merged, found = pd.factorize(np.array([*names, None], object))
        return merged[codes], list(found)


Columns = list[Column]


def show(columns: Iterable[Column]) -> str:
    return listing([repr(column.name) for column in columns])


def _proved_marks(text: str) -> set[str]:
    """The marks that cells prove: by their use, or by the other's, as in 1,234,567."""
    used = [mark for mark in ".," if mark in text]
    proved = {mark for mark in used if _PROOF[mark].search(text)}
    return proved or {mark for mark in ".," if used and _PROOF[mark].search(text)}


def _join(cells: np.ndarray) -> str:
    text = "\n".join(cells.tolist())
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.replace("\n", " ") for cell in cells)
    return text if text.isascii() else text.translate(_SPELLINGS)


def _parse(column: Column) -> np.ndarray:
    cells = column.cells
    if column.context.options.missing:
        cells = np.where(column.gaps, "", cells)
    text = _join(cells)
    mark = _decimal_mark(column, cells, text)
    other = ",.".replace(mark, "")
    if mark == ",":
        cells = np.array(text.replace(",", ".").split("\n"), object)
    # `float` reads most columns whole, or else once their gaps are NaN.
    if "_" not in text and other not in text:
        with contextlib.suppress(ValueError):
            return cells.astype(np.float64)
        with contextlib.suppress(ValueError):
            return np.where(column.gaps, "nan", cells).astype(np.float64)
    spelling = str.maketrans(mark + "dD", ".ee", "' " + other)
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(text.split("\n")):
        cell = cell.strip().removeprefix("'")
        if column.gaps[i]:
            continue
        if not (_NUMBER[mark].fullmatch(cell) or re.fullmatch("(?i)[+-]?inf", cell)):
            raise ValueError(
                f"{column.cell(i)} is not a number. Correct it, name it as a gap "
                "with missing=, or leave it out with skip_lines= or states=."
            )
        values[i] = float(cell.translate(spelling))
    return values


def _decimal_mark(column: Column, cells: np.ndarray, text: str) -> str:
    used = {mark for mark in ".," if mark in text}
    if used == {".", ","}:
        text = _join(cells[~column.gaps])
        used = {mark for mark in ".," if mark in text}
    if column.context.options.decimal or not used:
        return column.context.options.decimal or "."
    proved = _proved_marks(text)
    if len(used) == 2 and not re.search(r"\.\d{3},|,\d{3}\.", text):
        proved = set()
    elif not proved and not (used == {","} and "." in column.marks()):
        proved = used & column.marks()
    if proved == {","}:
        column.context.note("decimal commas")
    if len(proved) == 1:
        return proved.pop()
    rarer = min(sorted(used), key=text.count)
    for i, cell in enumerate(cells):
        if rarer in cell and is_value(cell):
            raise ValueError(
                f"{column.cell(i)} is ambiguous: {rarer!r} may mark decimals or "
                "thousands. Pass decimal='.' or decimal=',', and use one throughout."
            )
    return ",.".replace(rarer, "")


class Sampling(NamedTuple):
    """`step` is used if the setting is `sure`, and is only offered otherwise."""

    step: float
    start: float
    text: str
    sure: bool


@dataclasses.dataclass
class Table:
    """Columns of equal length, and what the rows above them say."""

    columns: Columns
    lines: np.ndarray  # Each row's number in the source.
    context: Context
    captions: Sequence[list[str]] = ()  # The rows of words beside the header.
    comment: Sequence[str] = ()  # The names in a comment, for want of a header.
    sampling: Sampling | None = None

    def select(self, rows: Any, columns: Iterable[Column]) -> "Table":
        lines = self.lines[rows]
        columns = [dataclasses.replace(x, cells=x.cells[rows]) for x in columns]
        for j, column in enumerate(columns):
            column.lines, column.position = lines, j
        return dataclasses.replace(self, columns=columns, lines=lines)

    def without(self, *taken: Columns) -> Columns:
        others = set().union(*taken)
        return [column for column in self.columns if column not in others]

    def matches(self, item: Any) -> Columns:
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

    def find(self, option: str) -> Columns:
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
    names: list[str], cells: list[np.ndarray], lines: np.ndarray, context: Context
) -> Table:
    check_limit(columns=len(cells))
    if len(lines) == 0 or not cells:
        raise ValueError("it holds no rows of numbers.")

    @functools.cache
    def marks() -> set[str]:
        proved = [_proved_marks(_join(x[:10_000])) for x in cells if x.dtype == object]
        # Semicolons between the cells hint at decimal commas.
        default = set() if context.options.delimiter == ";" else {"."}
        return set().union(*proved) or default

    columns = []
    for j in range(len(cells)):
        name = " ".join(names[j].split()) if j < len(names) else ""
        unnamed = bool(re.fullmatch(r"(Unnamed: \d+)?", name))
        name = f"c{j}" if unnamed else name
        columns.append(Column(name, cells[j], lines, context, marks, j, unnamed))
    return Table(columns, lines, context)
