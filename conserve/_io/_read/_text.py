"""From the bytes of a text file to rows of cells.

`pandas.read_csv` pads short rows, keeps no line numbers, and with `thousands="."` reads
"1.5" as 15. So `csv` splits the lines, and `_numbers` checks grouped digits.
"""

import codecs
import csv
import re
from collections.abc import Iterator

import numpy as np

from ._layout import Rows, is_comment, to_table
from ._limits import check_limit
from ._numbers import is_value, sample
from ._options import Options
from ._table import Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace")
    for byte in range(128, 256)
}
_QUOTED = r'"([^"]*)"'
_WITH_UNIT = r"[^\s(\[#%]\S* [(\[][^)\]]*[)\]](?!\S)"
_WITH_CLOCK = r"\d+[-/.]\d+[-/.]\d+ \d+:\S+"
_LONGEST_TITLE = 30


def read_text(raw: bytes, options: Options, notes: list[str]) -> Table:
    text = _decode(raw, options.encoding, notes).replace("\ufeff", "")
    if "\0" in text:
        raise ValueError(
            "it is not a text table, nor .xlsx, .npy, .npz, .mat, HDF5 or Parquet. "
            "Save it as one of these, or name the text's encoding with encoding=."
        )
    if "\r" in text:
        text = re.sub(r"\r*\n|\r", "\n", text)
    check_limit("cells", text.count("\n"))
    lines = text.rstrip("\x1a\n").split("\n")
    for line in options.skip_lines:
        if 0 < line <= len(lines):
            lines[line - 1] = ""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(lines))
    if delimiter != " ":
        check_limit("cells", text.count(delimiter))
    _name_row_labels(lines, delimiter)
    rows = Rows(_split(lines, delimiter), delimiter)
    try:
        table = to_table(rows, options, notes)
    except ValueError:
        if span := _record_span(rows.widths[~rows.comments]):
            raise ValueError(
                f"its records seem to span {span} lines each. Write each sample on one "
                "line, or load it yourself and pass the arrays to "
                "conserve.Trajectories."
            ) from None
        raise
    for j in sorted(table.unnamed) if delimiter == "\t" != options.delimiter else ():
        between = any(k not in table.unnamed for k in range(j))
        if between and sample(table, j):
            raise ValueError(
                f"the column at position {j} has cells but no name. Pass "
                "delimiter='space' if tabs only align the text, or delimiter='tab'."
            )
    table.semicolons = delimiter == ";"
    return table


def _record_span(widths: np.ndarray) -> int | None:
    """The period, if lines of different widths come in a cycle below any title."""
    for start in range(min(len(widths), _LONGEST_TITLE)):
        body = widths[start:]
        changes = np.flatnonzero(np.diff(body))
        for span in (changes[1:_LONGEST_TITLE] - changes[:1]).tolist():
            # A title's worth of lines must not be most of the file.
            repeats = len(body) >= max(2 * span, 2 * start + 4)
            if repeats and np.array_equal(body[span:], body[:-span]):
                return span
    return None


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
        even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
        if encoding is None and abs(even - odd) > len(raw[:400]) / 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
        if encoding is not None:
            notes.append(f"encoding {encoding}")
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"byte {error.start} is not {encoding}. Pass the right encoding=."
            ) from None
    # Code pages agree on digits and delimiters, so a wrong one can only garble names.
    notes.append("not UTF-8, so read as cp1252 (if names look wrong, pass encoding=)")
    # Only the offending bytes, since joined files may differ in their encoding.
    text = raw.decode("utf-8", "surrogateescape")
    return text.translate(_CP1252)


def _delimiter(lines: list[str]) -> str:
    """The delimiter that leaves the largest share of cells as numbers."""
    lines = lines[:: len(lines) // 60 + 1] + lines[-5:]
    lines = [line[:2000] for line in lines if re.search(r"\d", line)]
    lines = [line for line in lines if not is_comment(line)] or lines

    def score(delimiter: str) -> float:
        total = 0.0
        for line in lines:
            for _, row in _split([line], delimiter):
                cells = [cell for cell in row if cell.strip()]
                if len(row) > 1 and cells:
                    total += sum(map(is_value, cells)) / len(cells)
        return total

    scores = {delimiter: score(delimiter) for delimiter in "\t;|, "}
    # Spaces and commas also stand inside cells, where they can inflate a score.
    for delimiter in "\t;|":
        if scores[delimiter] > max(scores.values()) / 2:
            return delimiter
    return " " if scores[" "] > 1.2 * scores[","] else ","


def _name_row_labels(lines: list[str], delimiter: str) -> None:
    """R's `write.table` gives its quoted row numbers no cell in the header."""
    if len(lines) > 1 and lines[0].startswith('"') and re.match(r'"\d+"', lines[1]):
        widths = [len(row) for _, row in _split(lines[:2], delimiter)]
        if widths[-1] == widths[0] + 1:
            lines[0] = '""' + delimiter + lines[0]


def _split(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and cells."""
    if delimiter == " ":
        apart = re.search(r"(?i)\bdate\s+time\b", "\n".join(lines[:100]))
        joined = _WITH_UNIT if apart else f"{_WITH_UNIT}|{_WITH_CLOCK}"
        word = re.compile(rf"{_QUOTED}|({joined}|\S+)")
        special = re.compile(r'["(\[:]')
        for number, line in enumerate(lines, 1):
            if special.search(line):
                yield number, [a or b for a, b in word.findall(line)]
            else:
                yield number, line.split()
        return
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if reader.line_num > number:
                inside = "".join(cell.partition("\n")[2] for cell in row)
                if inside.count(delimiter) >= max(len(row) - 1, 1):
                    raise csv.Error("a quoted cell swallows the next rows")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {number} cannot be split into cells ({error}). Close its quotation "
            "mark, or leave it out with skip_lines=."
        ) from None
