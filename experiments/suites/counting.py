"""How often `discover` counts right, how close it comes, and the formulas it gives."""

import argparse
import contextlib
import dataclasses
import pathlib
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import conserve
import systems
from conserve._discover import _sources
from systems.unseen import UNSEEN

from .. import metrics
from ..tables import table
from ..workers import cores, in_parallel

SUITES = {"suite": systems.COUNTING, "unseen": UNSEEN}
# Each is the noise, and the number of runs if it is not the system's own.
PROTOCOL = (0.01, None)
HARDER = [
    *((s, None) for s in (0, 0.001, 0.03, 0.1)),
    *((0.01, n) for n in (5, 10, 20)),
]


# With every formula but the linear ones switched off, what takes their place.
FLEXIBLE = {"steps": _sources.Flexible, "network": _sources.Network}


class Outcome(NamedTuple):
    """One call of `discover`.

    Attributes:
        excess: The count, less the true one.
        misfit: 1 - R² of each true invariant that differs between runs.
    """

    excess: int
    conclusive: bool
    misfit: dict[str, float]
    formulas: list[str]
    seconds: float


@contextlib.contextmanager
def without_formulas(flexible: str) -> Iterator[None]:
    """`discover` with linear laws, and one kind of flexible fit in any dimension."""
    sources = _sources.Totals(), _sources.LinearCombinations(), FLEXIBLE[flexible]()
    with (
        mock.patch("conserve._discover._search.SOURCES", sources),
        mock.patch("conserve._discover._sources._network._FEWEST_COLUMNS", 2),
    ):
        yield


def trial(
    name: str, seed: int, noise: float, n_runs: int | None, flexible: str | None = None
) -> Outcome:
    system = (systems.COUNTING | UNSEEN)[name]
    system = dataclasses.replace(system, n_runs=n_runs or system.n_runs)
    data = system.observe(seed, noise=noise, derivatives=False)
    start = time.process_time()
    with without_formulas(flexible) if flexible else contextlib.nullcontext():
        found = conserve.discover(data, key=jax.random.key(seed))
    seconds = time.process_time() - start
    ys = system.test(seed)[1].reshape(-1, data.state_size)
    with jax.enable_x64(True):
        learned = np.asarray(found.invariants(ys))
    misfit = {
        law: 1 - metrics.r_squared(learned / learned.std(axis=0), h(ys))
        for law, h in system.invariants.items()
        if h(ys).std() > 1e-6
    }
    rows = [line for line in str(found).splitlines() if line[:1] == "h"]
    formulas = [row[39:] for row in rows]
    excess = found.n_invariants - system.n_invariants
    return Outcome(excess, found.conclusive, misfit, formulas, seconds)


def tally(*groups: Sequence[Outcome]) -> list[str]:
    """How many were right, undecided, missed and false."""
    outcomes = [outcome for group in groups for outcome in group]
    kinds = [
        [o.excess == 0 for o in outcomes],
        [o.excess < 0 and not o.conclusive for o in outcomes],
        [o.excess < 0 and o.conclusive for o in outcomes],
        [o.excess > 0 for o in outcomes],
    ]
    return [str(sum(kind)) for kind in kinds]


KINDS = ["right", "too few, cannot tell", "too few", "too many"]


def by_system(results: dict[str, list[Outcome]]) -> str:
    """The counts and R², and the first seed's formulas."""
    rows = [["system", *KINDS, "mean 1 − R²", "most CPU seconds"]]
    formulas = [["system", "formulas"]]
    text = lambda x: "< 1e-15" if x < 1e-15 else f"{x:.0e}"
    for name, outcomes in results.items():
        means = {
            law: max(np.mean([o.misfit[law] for o in outcomes]), 0.0)
            for law in outcomes[0].misfit
        }
        misfit = ", ".join(f"{law} {text(x)}" for law, x in means.items())
        seconds = f"{max(o.seconds for o in outcomes):.1f}"
        rows.append([name, *tally(outcomes), misfit, seconds])
        if outcomes[0].formulas:
            formulas.append([name, "; ".join(f"`{f}`" for f in outcomes[0].formulas)])
    rows.append(["all", *tally(*results.values()), "", ""])
    return f"{table('Counts', rows)}\n\n{table('Formulas of the first seed', formulas)}"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        "python -m experiments.suites.counting", None, __doc__
    )
    add = parser.add_argument
    add("part", nargs="?", default="suite", choices=[*SUITES, "harder"])
    add("--systems", nargs="+", choices=systems.COUNTING | UNSEEN, metavar="NAME")
    add("--seeds", nargs="+", type=int, default=range(5))
    add("--noise", nargs="+", type=float, help="with harder: only these noises")
    add("--flexible", choices=FLEXIBLE, help="use this in place of the formulas")
    add("--jobs", type=int, default=len(cores()))
    add("--out", type=pathlib.Path, default="results")
    options = parser.parse_args(arguments)
    names = options.systems or SUITES.get(options.part, systems.COUNTING)

    def run(setting: tuple[Any, ...]) -> dict[str, list[Outcome]]:
        calls = [
            (name, seed, *setting, options.flexible)
            for name in names
            for seed in options.seeds
        ]
        done = dict(in_parallel(trial, calls, options.jobs))
        return {n: [done[call] for call in calls if call[0] == n] for n in names}

    path = options.out / f"counting-{options.part}.md"
    options.out.mkdir(parents=True, exist_ok=True)
    if options.part in SUITES:
        path.write_text(by_system(run(PROTOCOL)) + "\n", encoding="utf-8")
    else:
        rows = [["data", *KINDS, "systems with too many"]]
        settings = [(s, None) for s in options.noise] if options.noise else HARDER
        for noise, n_runs in settings:
            results = run((noise, n_runs))
            false = [
                n for n, each in results.items() if any(o.excess > 0 for o in each)
            ]
            label = f"{n_runs} runs" if n_runs else f"σ = {noise}"
            rows.append([label, *tally(*results.values()), ", ".join(false)])
            path.write_text(table("Harder data", rows) + "\n", encoding="utf-8")
    print(path.read_text(encoding="utf-8"))


if __name__ == "__main__":
    main()
