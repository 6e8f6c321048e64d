"""Time and memory as the samples grow."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax

import conserve
import systems

from ..paper.recipe import ADAM
from .machine import peak_memory
from .report import Spread, Table, growth
from .timing import Timed, fresh, timed

DEFAULTS = ("`discover`", "`fit`")
EPOCHS = ("an epoch of `train_field`", "an epoch of `train_through_solver`")


class _Field(eqx.Module):
    mlp: eqx.nn.MLP

    def __call__(self, t: Any, y: jax.Array, args: Any) -> jax.Array:
        return self.mlp(y)


def run(samples: int, names: tuple[str, ...]) -> tuple[dict[str, Timed], float]:
    """The time of the named calls on a pendulum's samples, and the peak memory."""
    system = systems.SYSTEMS["pendulum"]
    system = dataclasses.replace(system, n_runs=samples // system.n_times)
    data, key = system.observe(0, derivatives=False), jax.random.key(0)
    field = _Field(eqx.nn.MLP(2, 2, 64, 3, jax.nn.silu, key=key))
    intervals = samples - len(data)

    def epoch(stage: Any, batch_size: int, **options: Any) -> Any:
        options.update(steps=intervals // batch_size, batch_size=batch_size)
        return stage(field, data, ADAM, key=key, progress=False, **options)

    calls: dict[str, Any] = {
        DEFAULTS[0]: lambda: conserve.discover(data, key=key),
        DEFAULTS[1]: lambda: conserve.fit(data, key=key, progress=False),
        EPOCHS[0]: lambda: epoch(conserve.train_field, 128),
        EPOCHS[1]: functools.partial(
            epoch, conserve.train_through_solver, 16, window=8, free_starts=True
        ),
    }
    times = {name: timed(calls[name])._replace(value=None) for name in names}
    return times, peak_memory()


def measure(
    repeats: int, quick: bool, names: tuple[str, ...] = DEFAULTS
) -> list[Table]:
    sizes = [10**3, 10**4] if quick else [10**4, 10**5, 10**6]
    runs: dict[int, list[Any]] = {size: [] for size in sizes}
    for repeat in range(repeats):
        for size in sizes:
            once = EPOCHS[1:] if repeat and size == 10**6 else ()
            runs[size].append(
                fresh(run, size, tuple(n for n in names if n not in once))
            )
    rows = []
    for name in runs[sizes[0]][0][0]:
        calls = [[t[name] for t, _ in runs[size] if name in t] for size in sizes]
        times = [Spread([t.running for t in column], "s") for column in calls]
        compiling = Spread([t.compiling for column in calls for t in column], "s")
        cells = {f"{size:,}": time for size, time in zip(sizes, times, strict=True)}
        rows.append(
            {"call": name, **cells, "compiling": compiling, **growth(sizes, times)}
        )
    peaks = {f"{n:,}": Spread([peak for _, peak in runs[n]], "GB") for n in sizes}
    rows.append({"call": "peak memory of all", **peaks})
    note = (
        "A pendulum's states, in a fresh process for each size and repeat. Times "
        "leave out compiling. `discover` and `fit` thin large data, so they grow less "
        "than linearly. An epoch visits every sample, with the network, batches and "
        "windows that `fit` uses; that through the solver runs once at a million."
    )
    return [Table("Time and memory by the number of samples", rows, note)]
