"""Runs summed up over seeds, as JSON and as Markdown."""

import collections
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .methods import heading
from .paper.published import PAPER, Figure
from .run import Record
from .settings import Settings

Summary = dict[str, dict[str, dict[str, Any]]]


class Result(NamedTuple):
    """A finished run."""

    method: str
    settings: Settings
    record: Record


def group(results: Iterable[Result]) -> dict[str, dict[str, list[Result]]]:
    """The seeds of each case and method, in the order given."""
    groups = collections.defaultdict(lambda: collections.defaultdict(list))
    for result in results:
        groups[result.settings.case][result.method].append(result)
    return {case: dict(methods) for case, methods in groups.items()}


def summarise(results: Iterable[Result]) -> Summary:
    """The statistics of each case and method. `None` stands for infinity."""
    return {
        case: {method: _cell(seeds) for method, seeds in methods.items()}
        for case, methods in group(results).items()
    }


def _cell(seeds: list[Result]) -> dict[str, Any]:
    method, settings, _ = seeds[0]
    records = [result.record for result in seeds]
    paper = PAPER.get(settings.case, {}).get(method, {})
    cell: dict[str, Any] = {
        "seeds": [result.settings.seed for result in seeds],
        "failures": [str(r["failure"]) for r in records if "failure" in r],
    }
    for name in ("cpu_seconds", "training_cpu_seconds"):
        cell[name] = _statistics([r[name] for r in records], None)
    for name in ("error", "violation"):
        if all(name in r for r in records):
            rollouts = np.array([r[name].mean(1) for r in records])
            cell[name] = _statistics(rollouts.mean(1), paper.get(name)) | {
                "median": _finite(np.median(rollouts)),
                "rollouts": rollouts.size,
                "failed": int(np.isinf(rollouts).sum()),
            }
    if any("r2" in r for r in records):
        counts = [r["learned"].shape[-1] if "learned" in r else 0 for r in records]
        cell["invariants"] = _statistics(counts, None)
        # A seed that learned no invariant explains none of the variance.
        cell["r2"] = {
            name: _statistics(
                [r["r2"][i] if "r2" in r else 0 for r in records], paper.get(name)
            )
            for i, name in enumerate(settings.truth.invariants)
        }
    return cell


def _statistics(values: Any, paper: Figure | None) -> dict[str, Any]:
    spread = len(values) > 1 and np.isfinite(values).all()
    return {
        "mean": _finite(np.mean(values)),
        "std": float(np.std(values, ddof=1)) if spread else None,
        "by_seed": [_finite(x) for x in values],
        "paper": paper and {"mean": paper[0], "std": paper[1]},
    }


def _finite(x: Any) -> float | None:
    return float(x) if np.isfinite(x) else None


def markdown(summary: Summary) -> str:
    """The tables, with a column for each method and for the paper's figures of it."""

    def rows(measure: str) -> dict[str, dict[str, Any]]:
        return {
            case: {
                method: cell[measure] for method, cell in row.items() if measure in cell
            }
            for case, row in summary.items()
        }

    r2 = collections.defaultdict(dict)
    for case, row in rows("r2").items():
        for method, invariants in row.items():
            for name, cell in invariants.items():
                r2[f"{case}: {name}"][method] = cell
    tables = [
        _table("R² of each true invariant on the learned ones", r2, r_squared_text),
        _table("Mean squared error of the state", rows("error"), _scientific),
        _table("Violation of the true invariants", rows("violation"), _scientific),
        _table("Invariants learned or enforced", rows("invariants"), "{:.2g}".format),
        _table(
            "CPU seconds of training", rows("training_cpu_seconds"), "{:.1f}".format
        ),
    ]
    return "\n\n".join(filter(None, tables))


def _table(
    title: str, rows: dict[str, dict[str, Any]], number: Callable[[float], str]
) -> str:
    cells: dict[str, dict[str, str]] = collections.defaultdict(dict)
    for case, row in rows.items():
        for method, cell in row.items():
            cells[heading(method)][case] = _text(cell, number)
            if cell["paper"]:
                cells[f"{method} in the paper"][case] = _text(cell["paper"], number)
    if not cells:
        return ""
    columns = [
        [name, *(column.get(case, "") for case in rows)]
        for name, column in cells.items()
    ]
    return layout(title, [["system", *rows], *columns])


def layout(title: str, columns: list[list[str]]) -> str:
    """A Markdown table under a heading. Each column starts with its name."""
    padded = [[x.ljust(max(map(len, column))) for x in column] for column in columns]
    lines = list(zip(*padded, strict=True))
    lines.insert(1, tuple("-" * len(x) for x in lines[0]))
    return f"### {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)


def table(title: str, rows: Iterable[Iterable[Any]]) -> str:
    """The same, from rows. The first holds the columns' names."""
    return layout(title, [list(map(str, column)) for column in zip(*rows, strict=True)])


def _text(cell: dict[str, Any], number: Callable[[float], str]) -> str:
    show = lambda x: "∞" if x is None else number(x)
    text = show(cell["mean"])
    if cell["std"] is not None:
        text += (
            f" ± {(_scientific if number is r_squared_text else number)(cell['std'])}"
        )
    if "median" in cell:
        text += f" ({show(cell['median'])})"
    if cell.get("failed"):
        text += f", {cell['failed']} of {cell['rollouts']} failed"
    return text


def _scientific(x: float) -> str:
    mantissa, exponent = f"{x:.1e}".split("e")
    return f"{x:.2g}" if 0.01 <= x < 99 or x == 0 else f"{mantissa}e{int(exponent)}"


def r_squared_text(x: float) -> str:
    """R², with the digits that matter near one."""
    return f"{x:.4f}" if x < 0.9999 else f"1 − {_scientific(1 - x)}"
