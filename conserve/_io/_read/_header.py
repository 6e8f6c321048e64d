"""Which of the first rows names the columns, and where the numbers begin."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from ._names import fold, is_run, is_time, is_unit
from ._numbers import is_missing, is_value
from ._tags import is_run_tag

_PROSE = re.compile(
    r"^\s*[A-Z][a-z]{2,}(?: +[a-z]{2,})+\s*$"
    r"|(?i:\b(?:the|of|from|by|with|and|for|data|results?|output|file|test)\b)"
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


def census(cells: list[str], numeric: list[int]) -> tuple[int, int]:
    """How many values and how many words a row has in the columns of numbers."""
    filled = [cells[j] for j in numeric if j < len(cells) and not is_missing(cells[j])]
    values = sum(map(is_value, filled))
    return values, len(filled) - values


def is_units(cells: list[str], numeric: list[int]) -> bool:
    values, words = census(cells, numeric)
    filled = [cells[j] for j in numeric if j < len(cells) and cells[j]]
    known = sum(map(is_unit, filled))
    ones = sum(cell == "1" for cell in filled)
    return words > 0 and values == ones and 2 * known > len(filled)


def find_header(
    head: Iterable[Row], numeric: list[int], width: int, word: str
) -> Row | None:
    """The row of names among those above the first full row of numbers."""
    candidates = []
    for row in head:
        values, words = census(row.cells, numeric)
        names_role = any(is_time(cell) or is_run(cell) for cell in row.cells)
        filled = sum(j < len(row.cells) and row.cells[j] != "" for j in numeric)
        if not row.comment and words == 0 and 2 * values > len(numeric):
            if not candidates and _counts_columns(row, word):
                return row
            break
        if row.comment and len(row.cells) != width:
            continue
        # Names may be numbers, such as positions along a rod.
        named = words > values or (names_role and words > 0)
        # Too few or too many names are an error to report, or else a title.
        fits = 2 * filled > len(numeric) and not any(row.cells[width:])
        if named and (fits or (names_role and values == 0 and words > 1)):
            candidates.append(row)
    # A later, equal row is a repeat.
    candidates = list({fold(str(r.cells)): r for r in candidates[::-1]}.values())[::-1]
    for prefer in (
        lambda row: len(row.cells) >= width,
        lambda row: not any(re.search(r"[:=]$", cell) for cell in row.cells),
        lambda row: any(map(is_time, row.cells)),
        lambda row: not is_units(row.cells, numeric),
        lambda row: not row.comment,
        lambda row: not any(map(is_run_tag, row.cells)),
        lambda row: len(row.cells) == width,
        lambda row: census(row.cells, numeric)[0] == 0,
        lambda row: all(row.cells[j] for j in numeric if j < len(row.cells)),
    ):
        candidates = list(filter(prefer, candidates)) or candidates
    if len(candidates) > 1 and not candidates[-1].comment:
        first, second = sorted(row.line for row in candidates)[-2:]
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
