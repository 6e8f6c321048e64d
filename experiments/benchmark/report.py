"""Measurements with their spread, as Markdown and JSON."""

import dataclasses
import json
import pathlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..tables import layout

UNITS = {"": 1, "×": 1, "s": 1, "ms": 1e-3, "µs": 1e-6, "GB": 1e9, "GFLOP/s": 1e9}


class Spread:
    """Repeated measurements, in seconds or bytes, to be shown in `unit`."""

    def __init__(self, values: Any, unit: str = "") -> None:
        self.values = np.ravel(values).astype(float) / UNITS[unit]
        self.unit = unit
        self.median = float(np.median(self.values))

    def __str__(self) -> str:
        text = self._with_unit(self.median)
        if len(self.values) == 1:
            return text
        return f"{text} ({_number(self.values.min())}–{_number(self.values.max())})"

    def _with_unit(self, x: float) -> str:
        return f"{_number(x)}{' ' * (self.unit not in ('', '×'))}{self.unit}"


def _number(x: float) -> str:
    return f"{x:.0f}" if 100 <= abs(x) < 1e6 else f"{x:.3g}"


def ratio(numerators: Any, denominators: Any) -> Spread:
    """The ratio within each repeat."""
    return Spread(np.divide(numerators, denominators), "×")


def growth(sizes: Sequence[int], times: Sequence[Spread]) -> dict[str, Any]:
    """The power of size that time grows with.

    Fixed costs flatten the slope over all sizes, so that of the last two is given too.
    """
    x, y = np.log(sizes), np.log([time.median for time in times])
    last = Spread((y[-1] - y[-2]) / (x[-1] - x[-2]))
    return {
        "log–log slope": Spread(np.polyfit(x, y, 1)[0]),
        "of the last two": last,
    }


@dataclasses.dataclass
class Table:
    """Each row maps the names of columns to text or a `Spread`, and may omit some."""

    title: str
    rows: list[dict[str, Any]]
    note: str = ""

    def __str__(self) -> str:
        names = dict.fromkeys(name for row in self.rows for name in row)
        columns = [[n, *(str(row.get(n, "")) for row in self.rows)] for n in names]
        return f"{layout(self.title, columns)}\n\n{self.note}".rstrip()


def heading(head: dict[str, str], quick: bool) -> str:
    """The machine, and how to read the tables."""
    lines = [f"- {name}: {text}" for name, text in head.items()]
    lines += ["", "Cells give the median over the repeats, and (least–greatest)."]
    return "\n".join(["Reduced run (`--quick`).\n"] * quick + lines)


def save(
    stem: pathlib.Path, tables: list[Table], head: dict[str, str], quick: bool
) -> None:
    """Write `stem`.md, and `stem`.json with every repeat."""

    def plain(x: Table | Spread) -> dict[str, Any]:
        if isinstance(x, Table):
            return vars(x)
        values = [v if np.isfinite(v) else None for v in x.values.tolist()]
        return {"values": values, "unit": x.unit}

    text = "\n\n".join([heading(head, quick), *map(str, tables)])
    record = {"machine": head, "quick": quick, "tables": tables}
    stem.parent.mkdir(parents=True, exist_ok=True)
    stem.with_suffix(".md").write_text(text + "\n", encoding="utf-8")
    stem.with_suffix(".json").write_text(json.dumps(record, default=plain, indent=1))
