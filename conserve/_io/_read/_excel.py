"""Workbooks. Cells become text, and are then read as those of a CSV file are."""

import contextlib
import datetime
import io
import warnings
from collections.abc import Iterator
from typing import Any

from ._layout import NoTableError, Rows, to_table
from ._names import fold
from ._options import Options
from ._table import Table, listing


def read_workbook(raw: bytes, options: Options, notes: list[str]) -> dict[str, Table]:
    """The chosen sheets by name, or else the only one that holds a table."""
    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        # These are about styles and extensions, which do not touch the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        values, formulas = (
            stack.enter_context(contextlib.closing(_open(raw, x)))
            for x in (True, False)
        )
        titles = [sheet.title for sheet in values.worksheets]
        tables = {}
        for title in _choose(titles, options.sheet):
            if options.sheet is None and values[title].sheet_state != "visible":
                notes.append(f"skipped the hidden sheet {title!r}")
                continue
            rows = Rows(_rows(values[title], formulas[title], options), None)
            try:
                tables[title] = to_table(rows, options, [])
            except ValueError as error:
                if options.sheet or not isinstance(error, NoTableError):
                    raise ValueError(f"sheet {title!r}: {error}") from None
                notes.append(f"skipped the sheet {title!r} (no numbers)")
    if options.sheet is None:
        # A sheet of notes has a date or a version here and there.
        for title in [t for t, table in tables.items() if len(table.lines) < 3]:
            if len(tables) > 1:
                del tables[title]
                notes.append(f"skipped the sheet {title!r} (under three rows)")
        if len(tables) > 1:
            raise ValueError(
                f"the sheets {listing([*map(repr, tables)])} all hold numbers. Choose "
                "one or several with sheet=."
            )
    if not tables:
        raise ValueError("no visible sheet holds rows of numbers.")
    for table in tables.values():
        table.notes[:0] = notes
    return tables


def _open(raw: bytes, data_only: bool) -> Any:
    import openpyxl

    try:
        return openpyxl.load_workbook(io.BytesIO(raw), True, data_only=data_only)
    except Exception as error:
        raise ValueError(f"the workbook is damaged ({error}). Save it again.") from None


def _choose(titles: list[str], wanted: list[Any] | None) -> list[str]:
    known = {str(i): title for i, title in enumerate(titles)}
    known |= {fold(title): title for title in titles}
    for name in wanted or []:
        if fold(str(name)) not in known:
            raise ValueError(
                f"sheet= names {name!r}, but the sheets are {listing(titles)}."
            )
    return titles if wanted is None else [known[fold(str(name))] for name in wanted]


def _values(sheet: Any) -> Iterator[tuple[int, Any]]:
    # Some writers record a wrong size, at which openpyxl would stop.
    sheet.reset_dimensions()
    try:
        yield from enumerate(sheet.iter_rows(values_only=True), 1)
    except Exception as error:
        raise ValueError(f"the workbook is damaged ({error}). Save it again.") from None


def _rows(
    values: Any, formulas: Any, options: Options
) -> Iterator[tuple[int, list[str]]]:
    empty = {}
    for line, row in _values(values):
        if line not in options.skip_lines:
            if None in row:
                empty[line] = [j for j, value in enumerate(row) if value is None]
            cells = [_text(value) for value in row]
            while cells and not cells[-1]:
                cells.pop()
            yield line, cells
    for line, row in _values(formulas) if empty else ():
        for j in empty.get(line, []):
            # A formula that can give "" is stored with no value when it does.
            if row[j] is not None and '""' not in str(row[j]) and row[j] != "":
                raise ValueError(
                    f"row {line} has the formula {row[j]!r} but not its value. Open "
                    "the workbook in a spreadsheet program and save it."
                )


def _text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, float):
        # The exponent keeps 1.234 from being taken for grouped digits.
        text = repr(value)
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    return "" if value is None else str(value)
