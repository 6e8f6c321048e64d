"""From numbers, dates and times of day to float64 times.

pandas parses the dates, but is always given the format: left to guess, it reads
12/02/2024 as December, and 13/02/2024 in the next row as February. Its `to_timedelta`
reads 10:00:00,25 as 25 seconds past ten, so times of day are read here.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ._table import Column, is_date

_DAY = 86_400
_CLOCK = re.compile(
    r"(?i)(?:(\d+) days? )?(\d+):([0-5]\d)(?::([0-5]\d))?"
    r"([.,]\d+|(?<=:\d\d:\d\d):\d{3})?\s?([ap]m)?"
)
_STAMP = re.compile(
    r"(.*?)(?:(?:T|,?\s+)(\d\d?:[\d:.,]+(?:\s?[ap]m)?)\s?(Z|UTC|GMT|[+-][\d:]+)?)?",
    re.I,
)
_ZONE = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|[+-][\d:]+)$", re.MULTILINE)
_DATE_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d"),
)


def holds_dates(column: Column) -> bool:
    if column.cells.dtype != object:
        return column.cells.dtype.kind == "M"
    return 2 * sum(map(is_date, column.sample)) > len(column.sample)


def holds_clock(column: Column) -> bool:
    return any(_CLOCK.fullmatch(cell) for cell in column.sample[:1])


def times(column: Column, clock: Column | None = None) -> np.ndarray:
    """The times in one column, or in one of dates and a `clock` of times of day."""
    time_format, cells = column.context.options.time_format, column.cells
    if cells.dtype.kind == "M" and clock is None:
        return _seconds(column, pd.DatetimeIndex(cells))
    if time_format is None and not holds_dates(column):
        return _numeric_times(column)
    rows = np.flatnonzero(~(column.gaps | (clock or column).gaps))
    if cells.dtype.kind == "M":
        cells = np.datetime_as_string(cells, "D")
    text = lambda x: x.strip() if isinstance(x, str) else repr(x).removesuffix(".0")
    cells = [text(cell) for cell in cells[rows].tolist()]
    if clock is not None:
        pairs = zip(cells, clock.cells[rows], strict=True)
        cells = [f"{a.removesuffix('T00:00:00')} {b.strip()}" for a, b in pairs]
    values = np.full(len(column.cells), np.nan)
    if time_format is None and holds_clock(column):
        values[rows] = _clock(column, rows, cells)
    else:
        values[rows] = _seconds(column, _dates(column, rows, cells))
    return values


def _numeric_times(column: Column) -> np.ndarray:
    if "dat" in column.name.casefold():
        packed = r"(?:19|20)\d\d[01]\d[0-3]\d(?:\d{4}|\d{6})?(?:\.0)?"
        if column.sample and all(re.fullmatch(packed, x) for x in column.sample):
            raise ValueError(
                f"{column.cell(0)} looks like a date without separators. Pass its "
                "format, such as time_format='%Y%m%d'."
            )
        column.context.note(f"{column.name!r} holds numbers, which keep their unit")
    return column.numbers


def _seconds(column: Column, dates: Any) -> np.ndarray:
    column.context.note(f"times are seconds since {dates.min()}".split("+")[0])
    # Subtracted as integers: float64 resolves only 0.2 µs of the time since 1970.
    return np.asarray((dates - dates.min()) / pd.Timedelta(seconds=1), np.float64)


def _parse(cells: Any, time_format: str) -> Any:
    return pd.to_datetime(cells, format=time_format, utc=True, errors="coerce")


def _dates(column: Column, rows: np.ndarray, cells: list[str]) -> Any:
    if time_format := column.context.options.time_format:
        readings = [_parse(cells, time_format)]
    else:
        readings = []
        if cells and re.match(r"\d{4}-", cells[0]):
            readings = [_parse(cells, "ISO8601")]
        if not readings or readings[0].hasnans:
            readings += [_parse(iso, "ISO8601") for iso in _as_iso(cells)]
        if 0 < len(_ZONE.findall("\n".join(cells))) < len(cells):
            i = rows[[bool(_ZONE.search(cell)) for cell in cells].index(False)]
            raise ValueError(
                f"{column.cell(i)} has no time zone, but other times have. Add it."
            )
    best = min(readings, key=lambda dates: dates.isna().sum())
    if best.hasnans:
        raise ValueError(
            f"{column.cell(rows[np.argmax(best.isna())])} cannot be read as a time. "
            "Correct it, or pass its strptime format as time_format=."
        )
    for other in readings:
        if not other.hasnans and any(other - other.min() != best - best.min()):
            raise ValueError(
                f"{column.cell(rows[np.argmax(other != best)])} may have the day or "
                "the month first. Pass time_format=, such as '%d/%m/%Y %H:%M:%S'."
            )
    return best


def _as_iso(cells: list[str]) -> Iterator[list[str]]:
    """The cells in ISO 8601, once for each order of day, month and year that fits."""
    matches = (_STAMP.fullmatch(" ".join(cell.split())) for cell in cells)
    parts = [match.groups("") for match in matches if match]
    codes, days = pd.factorize(np.array([part[0] for part in parts], object))
    words = [re.sub(r"[-/., ]+", " ", day) for day in days]
    clocks = [_iso_clock(x) + ("Z" if zone.isalpha() else zone) for _, x, zone in parts]
    # Dates with dots are never written month first.
    dotted = all("." in day for day in days)
    found = [_parse(words, f) for f in _DATE_FORMATS if not (dotted and f[1] == "m")]
    fewest = min(dates.isna().sum() for dates in found)
    for dates in (dates for dates in found if dates.isna().sum() == fewest):
        iso = np.asarray(dates.strftime("%Y-%m-%d"))[codes]
        yield [f"{day}T{clock}" for day, clock in zip(iso, clocks, strict=True)]


def _iso_clock(cell: str) -> str:
    match = _CLOCK.fullmatch(cell or "0:00")
    if match is None:
        return cell
    _, hour, minute, second, fraction, half = match.groups("")
    return f"{_hour(hour, half):02}:{minute}:{second or '00'}.{fraction[1:] or 0}"


def _hour(hour: str, half: str) -> int:
    return int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)


def _clock(column: Column, rows: np.ndarray, cells: list[str]) -> np.ndarray:
    values = np.empty(len(cells))
    for i, cell in enumerate(cells):
        match = _CLOCK.fullmatch(cell)
        if match is None or not any(match.groups()[3:]):
            raise ValueError(
                f"{column.cell(rows[i])} is not hours:minutes:seconds. Pass its "
                "format, such as time_format='%H:%M' or time_format='%M:%S'."
            )
        day, hour, minute, second, fraction, half = match.groups("")
        if fraction and not second:
            hour, minute, second = "0", hour, minute
        whole = 60 * (60 * _hour(hour, half) + int(minute)) + int(second or 0)
        values[i] = float(f"{int(day or 0) * _DAY + whole}.{fraction[1:]}")
    column.context.note("times are in seconds")
    steps = np.diff(values)
    midnight = (steps < -0.8 * _DAY) & (values.max() < _DAY)
    if np.all(values[1:][midnight] == values[0]):
        return values
    if np.any(steps[~midnight] < 0) or np.any(steps > 0.8 * _DAY):
        raise ValueError(
            f"{column.cell(rows[np.argmax(midnight) + 1])} may be on the next day. "
            "Add the dates, or pass time_format='%H:%M:%S' if all is on one day."
        )
    column.context.note("midnight passes at {lines}", column.lines[rows[1:][midnight]])
    return values + _DAY * np.cumsum(np.r_[False, midnight])
