"""Reproduce the paper's tables and figures.

Each run is stored as it ends. The same command resumes after an interruption.
"""

import argparse
import json
import pathlib
import sys
from collections.abc import Sequence

import systems

from . import tables
from .methods import METHODS, SWEEPS, heading
from .paper import efficiency, figures, noise, two_laws
from .run import run
from .settings import Settings
from .store import Store
from .workers import cores, in_parallel

Plan = list[tuple[str, Settings]]

# Sweeps with a figure of their own, and those with tables of their own.
FIGURES = {
    "efficiency": efficiency.figure,
    "noise": noise.figure,
    "two-laws": two_laws.figure,
}
TABLES = {"efficiency": efficiency.markdown, "two-laws": two_laws.markdown}

LEGEND = (
    "Mean ± standard deviation over seeds {seeds}, and in brackets the median over all "
    "rollouts. A failed rollout has an infinite error."
)
REDUCED = (
    "**Reduced run (`--quick`): training is cut short, so these figures are not "
    "comparable with the paper's.**"
)


def plan(sweep: str, options: argparse.Namespace) -> Plan:
    """The runs of a sweep that the options select, as methods and their settings."""
    chosen = SWEEPS[sweep]
    methods = (options.quick and chosen.quick_methods) or chosen.methods
    return [
        (method, Settings(system, seed, quick=options.quick, **variant))
        for system in options.systems or chosen.systems
        for variant in (options.quick and chosen.quick_variants) or chosen.variants
        for method in options.methods or methods
        if system in (METHODS[method].systems or [system])
        for seed in options.seeds
    ]


def complete(runs: Plan, store: Store, jobs: int) -> None:
    """Do the runs that `store` lacks."""
    calls = {(METHODS[method].function, settings): method for method, settings in runs}
    missing = [call for call in calls if not store.path(*call).exists()]
    _say(f"{len(calls) - len(missing)} of {len(calls)} runs are in {store.folder}.")
    for i, (call, record) in enumerate(in_parallel(run, missing, jobs), start=1):
        function, settings = call
        store.save(function, settings, record)
        _say(
            f"[{i}/{len(missing)}] {settings.case}, {heading(calls[call])}, seed "
            f"{settings.seed}: {record['cpu_seconds']:.0f} s of CPU"
        )


def report(sweep: str, runs: Plan, store: Store, options: argparse.Namespace) -> None:
    """Print a sweep's tables, and write them and its figures."""
    results = [
        tables.Result(method, settings, store.load(METHODS[method].function, settings))
        for method, settings in runs
    ]
    summary = tables.summarise(results)
    seconds = sum(result.record["cpu_seconds"] for result in results)
    paragraphs = [
        f"## {SWEEPS[sweep].title}",
        *([REDUCED] if options.quick else []),
        LEGEND.format(seeds=", ".join(map(str, options.seeds))),
        TABLES[sweep](results) if sweep in TABLES else tables.markdown(summary),
        f"These {len(results)} runs took {seconds / 60:.1f} minutes of CPU time.",
    ]
    text = "\n\n".join(paragraphs) + "\n"
    folder = options.out / (f"{sweep}-quick" if options.quick else sweep)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "tables.md").write_text(text, encoding="utf-8")
    document = {"sweep": sweep, "reduced": options.quick, "results": summary}
    (folder / "tables.json").write_text(json.dumps(document, indent=1, allow_nan=False))
    drawn = [path.name for path in figures.draw(results, folder)]
    if sweep in FIGURES and (figure := FIGURES[sweep](results)):
        if options.quick:
            figure.suptitle("Reduced run (--quick)")
        drawn.append(f"{sweep}.png")
        figure.savefig(folder / drawn[-1], dpi=110, bbox_inches="tight")
    print(text)
    _say(f"Wrote {', '.join(['tables.md', 'tables.json', *drawn])} in {folder}.")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser("python -m experiments.reproduce", None, __doc__)
    for name, choices, default in (
        ("sweeps", SWEEPS, "paper"),
        ("systems", systems.SYSTEMS, "each sweep's own"),
        ("methods", METHODS, "each sweep's own"),
    ):
        shown = lambda x: x if heading(x) == x else f"{x} ({heading(x)})"
        names = map(shown, choices) if choices is METHODS else choices
        text = f"any of: {', '.join(names)} (default: {default})"
        parser.add_argument(
            f"--{name}", nargs="+", choices=choices, metavar="NAME", help=text
        )
    add = parser.add_argument
    add("--seeds", nargs="+", type=int, help="default: 0 to 4, or 0 with --quick")
    add("--quick", action="store_true", help="train briefly, and fewer methods")
    add("--jobs", type=int, default=len(cores()), help="default: one for each core")
    add("--out", type=pathlib.Path, default="results", help="default: results")
    options = parser.parse_args(arguments)
    options.seeds = sorted(set(options.seeds or range(1 if options.quick else 5)))
    if options.jobs < 1 or options.seeds[0] < 0:
        parser.error("--jobs must be at least 1, and --seeds at least 0")
    plans = {
        sweep: list(dict.fromkeys(plan(sweep, options)))
        for sweep in options.sweeps or ["paper"]
    }
    if not all(plans.values()):
        parser.error("none of these methods applies to these systems")

    store = Store(options.out / "runs")
    store.folder.mkdir(parents=True, exist_ok=True)
    try:
        for sweep, runs in plans.items():
            complete(runs, store, options.jobs)
            report(sweep, runs, store, options)
    except KeyboardInterrupt:
        _say("Interrupted. The finished runs are kept: the same command resumes.")
        sys.exit(130)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


if __name__ == "__main__":
    main()
