"""Time the library against PyTorch, PySINDy, its last release and larger data."""

import argparse
import importlib
import importlib.util
import os
import pathlib
import time
from collections.abc import Sequence

from ..workers import cores

ROWS = ("recipe", "step", "solver", "accuracy", "scale", "states")
ROWS += ("epochs", "many", "release", "duffing", "compiling", "predictions")
# These compare with something slow that does not change.
HAVE_REFERENCE = {"recipe", "accuracy", "release"}
NEED_TORCH = {"recipe", "solver", "accuracy"}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("experiments.benchmark", description=__doc__)
    add = parser.add_argument
    add("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    add("--repeats", type=int, default=3, help="short measurements get more")
    text = "fewer runs of the PyTorch recipe and the release (default: --repeats)"
    add("--reference-repeats", type=int, help=text)
    add("--quick", action="store_true", help="run a reduced version")
    add("--cores", type=int, default=1, help="the cores that both sides run on")
    add("--out", type=pathlib.Path, default="results/benchmark")
    options = parser.parse_args(argv)
    if options.repeats < 1:
        parser.error("--repeats must be at least 1.")
    if options.reference_repeats is None:
        options.reference_repeats = options.repeats
    if not 1 <= options.reference_repeats <= options.repeats:
        parser.error("--reference-repeats must be from 1 to --repeats.")
    if "duffing" in options.rows and not importlib.util.find_spec("pysindy"):
        parser.error("duffing needs PySINDy. Run `pip install -e '.[experiments]'`.")
    if not 1 <= options.cores <= len(cores()):
        parser.error(f"--cores must be from 1 to {len(cores())}.")
    needy = sorted(NEED_TORCH.intersection(options.rows))
    if needy and not all(map(importlib.util.find_spec, ("torch", "torchdiffeq"))):
        parser.error(
            f"PyTorch and torchdiffeq are needed for {', '.join(needy)}. Run "
            "`pip install -e '.[benchmark]'`, or choose other --rows."
        )
    return options


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    # XLA, BLAS and PyTorch read these as they load, here and in each fresh process.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores()[: options.cores])
    for library in ("OMP", "MKL", "OPENBLAS"):
        os.environ[f"{library}_NUM_THREADS"] = str(options.cores)
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    from . import machine, report

    machine.keep_freed_memory()
    head = machine.describe(with_torch=not NEED_TORCH.isdisjoint(options.rows))
    print(report.heading(head, options.quick), end="\n\n", flush=True)
    for name in options.rows:
        start = time.perf_counter()
        row = importlib.import_module(f".{name}", __package__)
        references = [options.reference_repeats] * (name in HAVE_REFERENCE)
        tables = row.measure(options.repeats, options.quick, *references)
        report.save(options.out / name, tables, head, options.quick)
        print(*tables, sep="\n\n")
        print(f"\n`{name}` took {time.perf_counter() - start:.0f} s.\n", flush=True)


if __name__ == "__main__":
    main()
