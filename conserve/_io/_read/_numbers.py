"""From cells to numbers."""

import contextlib
import re

import numpy as np

from ._table import Table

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


def gaps(table: Table, j: int) -> np.ndarray:
    """Which cells of a column of text are empty, or say so."""
    cells = table.columns[j].tolist()
    words = _MISSING | {word.casefold() for word in table.options.missing}
    return np.array([cell.strip().casefold() in words for cell in cells])


def sample(table: Table, j: int) -> list[str]:
    """Some cells from all along a column, without gaps."""
    column = table.columns[j]
    for cells in (column[:: len(column) // 100 + 1], column):
        cells = [str(cell).strip() for cell in cells]
        cells = [c for c in cells if not (is_missing(c) or c in table.options.missing)]
        if cells:
            return cells[:: len(cells) // 100 + 1]
    return []


def is_numeric(table: Table, j: int) -> bool:
    """Whether a column is meant to hold numbers, even if some cannot be read."""
    if table.columns[j].dtype != object:
        return table.columns[j].dtype.kind == "f"
    cells, count = sample(table, j), 0
    for cell in cells:
        if re.match(r"[^\w#]{0,3}\d", cell) and not is_date(cell):
            if is_value(cell):
                return True
            count += 1
    return 4 * count >= len(cells)


def is_date(cell: str) -> bool:
    cell = cell.translate(_SPELLINGS).lstrip("'")
    is_number = any(pattern.fullmatch(cell) for pattern in _NUMBER.values())
    return not is_number and is_value(cell) and "inf" not in cell.lower()


def numbers(table: Table, j: int) -> np.ndarray:
    """Column `j` in float64, with NaN for gaps. Any other cell is an error."""
    if j in table.parsed:
        return table.parsed[j]
    values = table.columns[j]
    if values.dtype.kind == "M":
        raise ValueError(f"{table.cell(0, j)} is a date. Leave it out with states=.")
    if values.dtype == object:
        values = _parse(table, j)
    for word in table.options.missing:
        with contextlib.suppress(ValueError):
            values = np.where(values == float(word), np.nan, values)
    if np.isinf(values).any():
        i = np.argmax(np.isinf(values))
        raise ValueError(
            f"{table.cell(i, j)} is infinite. If it marks a gap, pass "
            f"missing='{values[i]}'."
        )
    table.parsed[j] = values
    return values


def _join(cells: np.ndarray) -> str:
    text = "\n".join(cells.tolist())
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.replace("\n", " ") for cell in cells)
    return text if text.isascii() else text.translate(_SPELLINGS)


def _parse(table: Table, j: int) -> np.ndarray:
    cells = table.columns[j]
    values = np.full(len(cells), np.nan)
    if not table.options.missing:
        with contextlib.suppress(ValueError):
            return _plain(table, j, cells)
    rows = np.flatnonzero(~gaps(table, j))
    if len(rows) == 0:
        return values
    with contextlib.suppress(ValueError):
        values[rows] = _plain(table, j, cells[rows])
        return values
    text = _join(cells[rows])
    mark = _decimal_mark(table, j, text)
    spelling = str.maketrans(mark + "dD", ".ee", "' " + ",.".replace(mark, ""))
    for i, cell in zip(rows, text.split("\n"), strict=True):
        cell = cell.strip().removeprefix("'")
        if not (_NUMBER[mark].fullmatch(cell) or re.fullmatch("(?i)[+-]?inf", cell)):
            raise ValueError(
                f"{table.cell(i, j)} is not a number. Correct it, name it as a gap "
                "with missing=, or leave it out with skip_lines= or states=."
            )
        values[i] = float(cell.translate(spelling))
    return values


def _plain(table: Table, j: int, cells: np.ndarray) -> np.ndarray:
    """The fast path, for cells that `float` reads once the decimal mark is a point."""
    text = _join(cells)
    mark = _decimal_mark(table, j, text)
    if "_" in text or ",.".replace(mark, "") in text:
        raise ValueError("Grouped digits need checking.")
    if mark == ",":
        cells = np.array(text.replace(",", ".").split("\n"), object)
    return cells.astype(np.float64)


def _proofs(text: str) -> set[str]:
    # The mark is proved by its own use, or by a repeated other one, as in 1,234,567.
    marks = [mark for mark in ".," if mark in text]
    proved = {mark for mark in marks if _PROOF[mark].search(text)}
    return proved or {mark for mark in ".," if marks and _PROOF[mark].search(text)}


def _decimal_mark(table: Table, j: int, text: str) -> str:
    if table.options.decimal is not None:
        return table.options.decimal
    used = {mark for mark in ".," if mark in text}
    if not used:
        return "."
    proved = _proofs(text)
    if len(used) == 2 and not re.search(r"\.\d{3},|,\d{3}\.", text):
        proved = set()
    elif not proved:
        if table.decimal_marks is None:
            texts = [_join(c[:10_000]) for c in table.columns if c.dtype == object]
            table.decimal_marks = set().union(*map(_proofs, texts))
        default = set() if table.semicolons else {"."}
        proved = used & (table.decimal_marks or default)
        if used == {","} and "." in table.decimal_marks:
            proved = set()
    if len(proved) == 1:
        if proved == {","} and "decimal commas" not in table.notes:
            table.notes.append("decimal commas")
        return proved.pop()
    rarer = min(sorted(used), key=text.count)
    for i, cell in enumerate(table.columns[j]):
        if rarer in cell and is_value(cell):
            raise ValueError(
                f"{table.cell(i, j)} is ambiguous: {rarer!r} may mark decimals or "
                "thousands. Pass decimal='.' or decimal=',', and use one throughout."
            )
    return ",.".replace(rarer, "")
