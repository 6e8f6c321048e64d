"""From the bytes of a text file to rows of cells.

`pandas.read_csv` pads short rows, keeps no line numbers, and with `thousands="."` reads
"1.5" as 15. So `csv` splits the lines, and `_table` checks grouped digits.
"""

import collections
import csv
import itertools
import math
import re
from collections.abc import Iterator

import numpy as np

from ._context import Context, check_limit
from ._layout import Line, Rows, is_comment, to_table
from ._table import Table, is_value, make_table

_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace")
    for byte in range(128, 256)
}
_QUOTED = r'"([^"]*)"'
_WITH_UNIT = r"[^\s(\[#%]\S* [(\[][^)\]]*[)\]](?!\S)"
_WITH_CLOCK = r"\d+[-/.]\d+[-/.]\d+ \d+:\S+"
_PAIR = r"([^\W\d]\w*+)(?: *= *|:)([+-]?[\d.]++(?:[eE][+-]?\d+)?+)"


def read_text(raw: bytes, context: Context) -> Table:
    text = _decode(raw, context).replace("\ufeff", "")
    if "\0" in text:
        raise ValueError(
            "it is not a text table, nor a workbook, NumPy, MATLAB, HDF5, netCDF or "
            "Parquet. Save it as one of these, or name its encoding with encoding=."
        )
    if "\r" in text:
        text = re.sub(r"\r*\n|\r", "\n", text)
    check_limit(cells=text.count("\n"))
    lines = text.rstrip("\x1a\n").split("\n")
    for i in np.flatnonzero(context.skipped(len(lines) + 1)[1:]):
        lines[i] = ""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
    given = context.options.delimiter
    if given is None and (table := _records(lines, context)):
        return table
    delimiter = given or (declared[1] if declared else _delimiter(lines))
    if delimiter != " ":
        check_limit(cells=text.count(delimiter))
    _name_row_labels(lines, delimiter)
    context = context.with_options(delimiter=delimiter)
    table = to_table(Rows(_split(lines, delimiter), delimiter), context)
    aligned = table.columns if delimiter == "\t" != given else []
    for column in itertools.dropwhile(lambda x: x.unnamed, aligned):
        if column.unnamed and column.sample:
            raise ValueError(
                f"the column at position {column.position} has cells but no name. Pass "
                "delimiter='space' if tabs only align the text, or delimiter='tab'."
            )
    return table


def _records(lines: list[str], context: Context) -> Table | None:
    """Samples written as `x = 1 v = 2` or `x:1,v:2`, if most numbers are."""
    pairs = re.compile(rf"(?:[\s,;]*{_PAIR})+[\s,;]*")
    if not any(map(pairs.fullmatch, lines[len(lines) // 2 :][:200] + lines[:200])):
        return None
    records, starts, used = [], [], set()
    for number, line in enumerate(lines, 1):
        # An ephemeris begins each record with its time, "=" and that time as a date.
        stamp = re.match(r"\s*(\d[\d.]*) = ", line)
        found = [("time", stamp[1])] if stamp else []
        if found := re.findall(_PAIR, line) if pairs.fullmatch(line) else found:
            if not records or stamp or found[0][0] in records[-1]:
                records.append({})
                starts.append(number)
            records[-1].update(found)
            used.add(number)
    names = collections.Counter(map(tuple, records)).most_common(1)[0][0]
    rows = [i for i, record in enumerate(records) if record.keys() & {*names}]
    others = {i: x for i, x in enumerate(lines, 1) if i not in used and x.strip()}
    dense = lambda line: 3 * sum(map(str.isdigit, line)) > len(line.strip())
    numbers = sum(map(dense, others.values()))
    if len(names) < 2 or len(rows) < max(numbers, 3):
        return None
    check_limit(cells=len(names) * len(rows))
    context.skip(others, "not in a record")
    context.leave_out(sorted(set().union(*records) - {*names}), "in few records")
    cells = [np.array([records[i].get(x, "") for i in rows], object) for x in names]
    return make_table([*names], cells, np.array(starts)[rows], context)


def _decode(raw: bytes, context: Context) -> str:
    if (encoding := context.options.encoding) is None:
        marks = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
        encoding = next((x for x in marks if raw.startswith("\ufeff".encode(x))), None)
        even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
        if encoding is None and abs(even - odd) > len(raw[:400]) / 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
        if encoding is not None:
            context.note(f"encoding {encoding}")
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"byte {error.start} is not {encoding}. Pass the right encoding=."
            ) from None
    # Code pages agree on digits and delimiters, so a wrong one can only garble names.
    context.note("not UTF-8, so read as cp1252 (if names look wrong, pass encoding=)")
    # Only the offending bytes, since joined files may differ in their encoding.
    text = raw.decode("utf-8", "surrogateescape")
    return text.translate(_CP1252)


def _delimiter(lines: list[str]) -> str:
    """The delimiter that leaves the largest share of cells as numbers."""
    lines = lines[:: len(lines) // 60 + 1] + lines[-5:]
    lines = [line[:2000] for line in lines if re.search(r"\d", line)]
    lines = [line for line in lines if not is_comment(line)] or lines

    def score(delimiter: str) -> float:
        rows = (row for line in lines for _, row in _split([line], delimiter))
        rows = [[cell for cell in row if cell.strip()] for row in rows if len(row) > 1]
        # Squared, the shares of a long preamble count little against those of samples.
        return math.hypot(*(sum(map(is_value, row)) / len(row) for row in rows if row))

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


def _split(lines: list[str], delimiter: str) -> Iterator[Line]:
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
