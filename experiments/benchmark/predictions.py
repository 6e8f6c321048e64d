"""A model's first predictions, against its `fit`."""

import jax
import numpy as np

import conserve
import systems

from .report import Spread, Table, ratio
from .timing import fresh, timed

SYSTEMS = ("duffing", "chemical", "kepler", "three-bodies", "kdv", "heat")
STARTS = 10


def first_calls(name: str) -> tuple[dict[str, float], int]:
    """The seconds of each call, and how many programs the predictions compiled."""
    system = systems.SYSTEMS[name]
    data = system.observe(0, derivatives=False)
    fit = timed(lambda: conserve.fit(data, key=jax.random.key(0), progress=False))
    model, seconds, events = fit.value, {"`fit`": fit.seconds}, []
    ts = np.linspace(0, system.horizon, 201)
    y0 = system.initial(np.random.default_rng(1), STARTS)
    calls = {
        "`predict`": lambda: model.predict(ts, y0[0]),
        f"{STARTS} starts": lambda: model.predict(ts, y0),
        "`forecast`": lambda: model.forecast(data[:1], data.ts[0][-1] + ts),
    }
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: events.append(event)
    )
    for label, call in calls.items():
        # Nothing that an earlier call compiled may be reused.
        jax.clear_caches()
        seconds[label] = timed(call).seconds
    return seconds, events.count("/jax/core/compile/backend_compile_duration")


def measure(repeats: int, quick: bool) -> list[Table]:
    rows = []
    for name in SYSTEMS[:1] if quick else SYSTEMS:
        runs, counts = zip(
            *(fresh(first_calls, name) for _ in range(repeats)), strict=True
        )
        fit, *others = seconds = np.array([[*run.values()] for run in runs]).T
        cells = {x: Spread(s, "s") for x, s in zip(runs[0], seconds, strict=True)}
        slowest = {"slowest, over `fit`": ratio(np.max(others, axis=0), fit)}
        rows.append({"system": name, **cells, **slowest, "compiled": str(max(counts))})
    note = (
        "In a fresh process, on states alone. Each prediction has 201 times, over the "
        "system's test horizon. Every program that XLA compiles for them is counted, "
        "however small."
    )
    return [Table("A model's first predictions", rows, note)]
