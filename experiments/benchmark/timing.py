"""Clocks: compiling apart from running, in turns, and in a fresh process."""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import conserve

from .machine import keep_freed_memory

# How many times more often a short measurement is repeated than a long one.
SHORT = 3


class Timed(NamedTuple):
    """One call. `seconds` includes `compiling`: tracing, lowering and XLA's work."""

    seconds: float
    compiling: float
    value: Any

    @property
    def running(self) -> float:
        return self.seconds - self.compiling


class Series(NamedTuple):
    """The first call of a function, and the seconds of each later one."""

    first: Timed
    seconds: np.ndarray


def timed(call: Callable[[], Any]) -> Timed:
    """Call, and wait for the result."""
    spans = []

    def listen(event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)  # pyright: ignore[reportArgumentType]
    try:
        start = time.perf_counter()
        value = jax.block_until_ready(call())
        return Timed(time.perf_counter() - start, covered(spans), value)
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)  # pyright: ignore[reportArgumentType]


def covered(spans: Iterable[tuple[float, float]]) -> float:
    """The length of the union of `spans`, since one trace may hold others."""
    total, reached = 0.0, -np.inf
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


def in_turns(calls: Mapping[Any, Callable[[], Any]], repeats: int) -> dict[Any, Series]:
    """Call each once to warm up, then each in turn, so that drift hits all alike."""
    firsts = [timed(call) for call in calls.values()]
    seconds = [[timed(call).seconds for call in calls.values()] for _ in range(repeats)]
    return dict(zip(calls, map(Series, firsts, np.transpose(seconds)), strict=True))


def fresh(function: Callable, *arguments: Any) -> Any:
    """`function(*arguments)` in a new process on the same cores, nothing compiled."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _prepare) as pool:
        return pool.submit(function, *arguments).result()


def _prepare() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()
    keep_freed_memory()
    # These are imported on first use, which would be on the clock.
    for name in ("discover", "fit", "solve", "train"):
        getattr(conserve, name)
