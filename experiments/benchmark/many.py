"""Time and memory as the sites of a grid, or the pairs of particles, grow."""

import dataclasses
import math

import jax

import conserve
from systems import many

from .machine import peak_memory
from .report import Spread, Table, growth
from .timing import fresh, timed


def run(kind: str, size: int) -> tuple[float, float, float, int]:
    """The seconds of `discover` and of `fit`, the peak memory, and the laws found."""
    system = many.membrane(size) if kind == "sites" else many.ions(size)
    system = dataclasses.replace(system, n_runs=6, n_times=40, duration=1.2)
    data, key = system.observe(0, noise=0.001, derivatives=False), jax.random.key(0)
    found = timed(lambda: conserve.discover(data, key=key))
    model = timed(lambda: conserve.fit(data, key=key))
    return found.seconds, model.seconds, peak_memory(), found.value.n_invariants


def measure(repeats: int, quick: bool) -> list[Table]:
    tables, note = [], "Six runs of 40 samples with 0.1 % noise, in a fresh process."
    for kind, sizes in (("sites", (16, 32, 64)), ("pairs", (25, 50, 100))):
        sizes = [size // 4 for size in sizes[:2]] if quick else sizes
        counts = [n * n if kind == "sites" else math.comb(n, 2) for n in sizes]
        runs = [[fresh(run, kind, n) for _ in range(repeats)] for n in sizes]
        labels, rows = [f"{count:,} {kind}" for count in counts], []
        for i, name in enumerate(("`discover`", "`fit`", "peak memory", "laws")):
            cells = [
                Spread([x[i] for x in each], ["s", "s", "GB", ""][i]) for each in runs
            ]
            row = {"call": name, **dict(zip(labels, cells, strict=True))}
            rows.append(row | (growth(counts, cells) if i < 2 else {}))
        title = "A membrane of two fields" if kind == "sites" else "Ions in a trap"
        tables.append(Table(title, rows, note))
    return tables
