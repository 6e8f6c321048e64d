"""How often predictions compile, over runs of different lengths."""

from typing import Any

import jax

import conserve
import systems

from .report import Spread, Table
from .timing import fresh, timed

LENGTHS = range(40, 100, 3)


def compilations() -> list[dict[str, Any]]:
    data = systems.SYSTEMS["duffing"].observe(0, derivatives=False)
    model = conserve.fit(data, key=jax.random.key(0), progress=False)
    runs = [(data.ts[i][:n], data.ys[i][:n]) for i, n in enumerate(LENGTHS)]

    def forecast(ts: Any, ys: Any) -> Any:
        half = len(ts) // 2
        history = conserve.Trajectories(ts[:half], [ys[:half]], names=data.names)
        return model.forecast(history, ts[half:])

    calls = {"predict": lambda ts, ys: model.predict(ts, ys[0]), "forecast": forecast}
    events, rows = [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: events.append(event)
    )
    for name, call in calls.items():
        # Nothing that `fit` or the other call compiled may be reused.
        jax.clear_caches()
        events.clear()
        whole = timed(lambda call=call: [call(*run) for run in runs])
        count = events.count("/jax/core/compile/backend_compile_duration")
        rows.append(
            {
                "call": f"`{name}`",
                "compilations": str(count),
                "time": Spread(whole.seconds, "s"),
                "compiling": Spread(whole.compiling, "s"),
            }
        )
    return rows


def measure(repeats: int, quick: bool) -> list[Table]:
    note = (
        f"One model of a Duffing oscillator, on runs of {LENGTHS[0]} to {LENGTHS[-1]} "
        "samples. `forecast` is given the first half of each. Every program that XLA "
        "compiles is counted, however small."
    )
    return [
        Table(f"{len(LENGTHS)} runs of different lengths", fresh(compilations), note)
    ]
