"""Time and memory as the state grows."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float

import conserve
import systems

from .. import metrics
from .machine import peak_memory
from .report import Spread, Table, growth
from .timing import SHORT, Timed, fresh, in_turns, timed


def _advect(t: Any, y: Array, args: Any) -> Array:
    return jnp.roll(y, 1) - y


def _moments(y: Array) -> Float[Array, "4"]:
    return jnp.stack([jnp.mean(y**power) for power in (1, 2, 3, 4)])


@eqx.filter_jit
def _evaluate(field: Any, y: Array, count: Array) -> Array:
    return jax.lax.fori_loop(0, count, lambda _, y: y + 1e-5 * field(0.0, y, None), y)


def _projection(sizes: list[int], repeats: int) -> Table:
    field, rng = conserve.ProjectedField(_advect, _moments), np.random.default_rng(0)
    counts = {size: max(20, 10**6 // size) for size in [*sizes, 10 * sizes[-1]]}
    calls = {
        size: functools.partial(
            _evaluate, field, jnp.asarray(rng.uniform(-1, 1, size)), jnp.array(count)
        )
        for size, count in counts.items()
    }
    series = in_turns(calls, repeats)
    times = {n: Spread(series[n].seconds / count, "µs") for n, count in counts.items()}
    row = {f"{size:,}": time for size, time in times.items()}
    row["compiling"] = Spread([s.first.compiling for s in series.values()], "s")
    return Table(
        "One evaluation of `ProjectedField`, by the number of states",
        [row | growth(sizes, [times[size] for size in sizes])],
        "The field is a shift, and the 4 invariants are the state's first moments. "
        f"The slopes end at {sizes[-1]:,} states; the last size shows what follows.",
    )


def rod(
    nodes: int, ts: np.ndarray, runs: int, rng: np.random.Generator
) -> Float[np.ndarray, "runs times nodes"]:
    """The heat system on any number of nodes. Cosines are its exact eigenvectors."""
    x, dx = np.linspace(-5, 5, nodes, retstep=True)
    centre = rng.uniform(-1, 1, (runs, 1, 1))
    u0 = np.exp(-((x - centre) ** 2) / (0.25 * rng.uniform(0.5, 2, (runs, 1, 1))))
    rates = (2 * np.sin(np.pi * np.arange(nodes) / (2 * nodes)) / dx) ** 2
    modes = np.asarray(scipy.fft.dct(u0)) * np.exp(-rates * ts[:, None])
    return np.asarray(scipy.fft.idct(modes))


def discover_on_rod(nodes: int, seed: int) -> tuple[Timed, float, float]:
    """The time and count, the peak memory, and R² of the total heat on new runs."""
    heat, rng = systems.SYSTEMS["heat"], np.random.default_rng(seed)
    ts = np.linspace(0, heat.duration, heat.n_times)
    ys = rod(nodes, ts, heat.n_runs, rng)
    data = conserve.Trajectories(ts, ys + 0.01 * rng.normal(size=ys.shape))
    call = timed(lambda: conserve.discover(data, key=jax.random.key(seed)))
    peak, found, r2 = peak_memory(), call.value, 0.0
    if found.n_invariants:
        new = rod(nodes, ts, 10, rng).reshape(-1, nodes)
        r2 = metrics.r_squared(np.asarray(found.invariants(new)), new.sum(1))
    return call._replace(value=found.n_invariants), peak, r2


def _discovery(nodes: int, repeats: int) -> Table:
    runs = [fresh(discover_on_rod, nodes, seed) for seed in range(repeats)]
    calls, peaks, r2s = zip(*runs, strict=True)
    time = Spread([call.seconds for call in calls], "s")
    right = sum(call.value == 1 and r2 > 0.999 for call, _, r2 in runs)
    row = {
        "time": time,
        "compiling": Spread([call.compiling for call in calls], "s"),
        "peak memory": Spread(peaks, "GB"),
        "invariants": Spread([call.value for call in calls]),
        "1 − R²": Spread(1 - np.array(r2s)),
        "found the one law": f"{right} of {repeats}",
    }
    note = (
        "Each repeat is another seed, in a fresh process. The law is found if there "
        "is one invariant, and R² of the total heat on it exceeds 0.999 on new runs."
    )
    return Table(f"`discover` on a rod of {nodes} nodes", [row], note)


def measure(repeats: int, quick: bool) -> list[Table]:
    sizes = [10**power for power in range(2, 4 if quick else 6)]
    return [
        _projection(sizes, SHORT * repeats),
        _discovery(200 if quick else 1000, repeats),
    ]
