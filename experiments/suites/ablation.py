"""The default `fit`, with one part at a time switched off.

These are not options of the library, so each variant replaces a private function.
"""

import argparse
import contextlib
import pathlib
from collections.abc import Sequence
from typing import Any
from unittest import mock

import numpy as np

from conserve._fit._dynamics import LatentField

from ..defaults import default
from ..run import run
from ..settings import Settings
from ..store import Store
from ..tables import table
from ..workers import cores, in_parallel

_ROUNDING = {"_discover._count.simplify": lambda coefficients, *_: coefficients}
_SHARPENING = {"_fit._laws.sharpen": lambda found, draft: found.invariants}
NO_NETWORK = {"_fit._draft.train_network": lambda fitted, *_: LatentField(fitted.path)}
_UNPROJECTED = lambda field, *_: field
_EVERYTHING = lambda normal, right, charge, start: np.ones_like(start)

PARTS: dict[str, dict[str, Any]] = {
    "nothing": {},
    "projection": {
        "_fit._draft.projected": _UNPROJECTED,
        "_fit._model.projected": _UNPROJECTED,
    },
    "gradient_features": {"_fit._laws.potentials": lambda found: None},
    "shooting_and_network": NO_NETWORK
    | {
        "_fit._path.refine": lambda shot, *_, **__: shot,
        "_fit._path.grow": lambda shot, *_: shot,
    },
    "pruning": {"_fit._selection.stepwise": _EVERYTHING},
    "rounding": _ROUNDING,
    "rounding_and_sharpening": _ROUNDING | _SHARPENING,
}
CASES = [("chemical", True), ("pendulum", False), ("kepler", True)]


def patched(changes: dict[str, Any]) -> contextlib.ExitStack:
    """A context in which the library has these replacements."""
    stack = contextlib.ExitStack()
    for name, value in changes.items():
        stack.enter_context(mock.patch(f"conserve.{name}", value))
    return stack


def without(part: str, settings: Settings) -> dict[str, np.ndarray]:
    """One run of the default `fit` that lacks `part`."""
    with patched(PARTS[part]):
        return run(f"{default.__module__}:default", settings)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        "python -m experiments.suites.ablation", None, __doc__
    )
    add = parser.add_argument
    add("--systems", nargs="+", choices=dict(CASES), default=list(dict(CASES)))
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--seeds", nargs="+", type=int, default=range(2))
    add("--jobs", type=int, default=len(cores()))
    add("--out", type=pathlib.Path, default="results")
    options = parser.parse_args(arguments)
    cases = {
        name: [
            Settings(name, seed, derivatives=dict(CASES)[name])
            for seed in options.seeds
        ]
        for name in options.systems
    }
    store = Store(options.out / "runs")
    key = lambda part: f"experiments.suites.ablation:without-{part}"
    calls = [
        (part, s) for each in cases.values() for s in each for part in options.parts
    ]
    missing = [(part, s) for part, s in calls if not store.path(key(part), s).exists()]
    for (part, settings), record in in_parallel(without, missing, options.jobs):
        store.save(key(part), settings, record)

    rows = [["without", *(each[0].case for each in cases.values())]]
    for part in options.parts:
        rows.append([part.replace("_", " ")])
        for each in cases.values():
            records = [store.load(key(part), settings) for settings in each]
            means = (np.mean([r[m] for r in records]) for m in ("error", "violation"))
            rows[-1].append(" / ".join(f"{mean:.1e}" for mean in means))
    print(table("Mean state error / violation", rows))


if __name__ == "__main__":
    main()
