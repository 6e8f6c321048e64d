"""Independent runs, side by side on a core each."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import Any


def cores() -> list[int]:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def in_parallel(
    function: Callable, calls: Sequence[tuple], jobs: int
) -> Iterator[tuple[tuple, Any]]:
    """Yield `(arguments, function(*arguments))` for each of `calls`, as they finish."""
    # JAX's threads do not survive a fork.
    context = multiprocessing.get_context("spawn")
    free, available = context.SimpleQueue(), cores()
    for i in range(jobs):
        free.put(available[i % len(available)])
    # A worker loads BLAS before it is pinned.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    pool = ProcessPoolExecutor(jobs, context, _pin, (free,))
    try:
        futures = {pool.submit(function, *call): call for call in calls}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _pin(free: Any) -> None:
    # These networks are too small to gain from a second thread, and XLA sizes its
    # thread pool by the cores that it may use.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {free.get()})
    signal.signal(signal.SIGINT, signal.SIG_DFL)
