"""Workbooks. Cells become text, and are then read as those of a CSV file are."""

import datetime
import functools
import io
import re
from collections.abc import Callable, Iterator
from typing import Any

from ._context import Context, check_limit, damaged, listing, require
from ._header import NoTableError
from ._isolated import isolated, sheets
from ._layout import Line, Rows, to_table
from ._names import fold
from ._table import Table

# For each title, whether the sheet is visible, and a function that gives its rows.
_Sheets = dict[str, tuple[bool, Callable[[], list[list[Any]]]]]


def read_workbook(book: _Sheets, context: Context) -> dict[tuple[str, str], Table]:
    """The chosen sheets, or else the only one that holds a table."""
    known = {str(i): title for i, title in enumerate(book)}
    known |= {fold(title): title for title in book}
    wanted, found = context.options.sheet or [], {}
    for name in wanted:
        if fold(str(name)) not in known:
            raise ValueError(
                f"sheet= names {name!r}, but the sheets are {listing([*book])}."
            )
    visible = [title for title, (shown, _) in book.items() if shown]
    for title in [known[fold(str(name))] for name in wanted] or visible:
        try:
            rows = Rows(_texts(book[title][1](), context), None)
            found[title] = to_table(rows, context.fork("row"))
        except ValueError as error:
            if wanted or not isinstance(error, NoTableError):
                found[title] = error
    titles = list(found)
    notes = lambda title: re.search(r"(?i)meta ?data|settings|notes|read ?me", title)
    # A sheet of notes has a date or a version here and there.
    short = lambda title: isinstance(x := found[title], Table) and len(x.lines) < 3
    for is_other in () if wanted else (notes, short):
        titles = [title for title in titles if not is_other(title)] or titles
    for title in titles:
        if not isinstance(found[title], Table):
            raise ValueError(f"sheet {title!r}: {found[title]}")
        others = [x for x in book if x != title and not wanted]
        found[title].context.leave_out(others, "hidden sheets, or without samples")
    if len(titles) > 1 and not wanted:
        raise ValueError(
            f"the sheets {listing([*map(repr, titles)])} all hold numbers. Choose one "
            "or several with sheet=."
        )
    if not titles:
        raise ValueError("no visible sheet holds rows of numbers.")
    return {("sheet", title): found[title] for title in titles}


def calamine_sheets(raw: bytes) -> _Sheets:
    require("python_calamine", "an .xls, .xlsb or .ods", "excel")
    with damaged("workbook"):
        found = isolated(sheets, raw)
    return {title: (shown, rows.copy) for title, shown, rows in found}


def xlsx_sheets(raw: bytes) -> _Sheets:
    import openpyxl
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format
    from openpyxl.utils.datetime import from_excel

    with damaged("workbook"):
        values = openpyxl.load_workbook(io.BytesIO(raw), True, data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(raw), True)
    is_date_format = functools.cache(is_date_format)
    # openpyxl would round times to a millisecond, and take 25:00 for a day in 1900.
    vars(values)["_date_formats"] = set()

    def cells(sheet: Any, convert: Callable[[Any], Any]) -> list[list[Any]]:
        # Some writers record a wrong size, at which openpyxl would stop.
        sheet.reset_dimensions()
        found, size = [], 0
        with damaged("workbook"):
            for row in sheet.iter_rows():
                check_limit(cells=(size := size + (len(row) or 1)))
                found.append([convert(cell) for cell in row])
        return found

    def rows(title: str) -> list[list[Any]]:
        found = cells(values[title], value)
        gaps = any(None in row for row in found)
        written = cells(formulas[title], lambda x: x.value) if gaps else ()
        for i, row in enumerate(written):
            for saved, formula in zip(found[i], row, strict=False):
                # A formula that can give "" is stored with no value when it does.
                if saved is None and formula and '""' not in str(formula):
                    raise ValueError(
                        f"row {i + 1} has the formula {formula!r} but not its value. "
                        "Open the workbook in a spreadsheet program and save it."
                    )
        return found

    def value(cell: Any) -> Any:
        days, form = cell.value, cell.number_format
        if type(days) not in (int, float) or not is_date_format(form):
            return days
        if is_timedelta_format(form):
            return round(86_400 * days, 6)
        if 0 <= days < (1 if re.search("(?i)[dy]", form) else 10_000):
            minutes, seconds = divmod(round(86_400 * days, 6), 60)
            return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        return from_excel(days, values.epoch) if abs(days) < 2e6 else days

    shown = {sheet.title: sheet.sheet_state == "visible" for sheet in values.worksheets}
    return {title: (shown[title], functools.partial(rows, title)) for title in shown}


def _texts(rows: list[list[Any]], context: Context) -> Iterator[Line]:
    skipped = context.skipped(len(rows) + 1)
    for line, row in enumerate(rows, 1):
        cells = [] if skipped[line] else [_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        yield line, cells


def _text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        # The exponent keeps 1.234 from being taken for grouped digits.
        text = repr(value)
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    return "" if value is None else str(value)
