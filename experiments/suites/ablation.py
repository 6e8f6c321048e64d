"""The default `fit`, with one part at a time switched off.

These are not options of the library, so each variant replaces a private function.
"""

import argparse
import contextlib
import pathlib
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import numpy as np

from conserve._fit._rollouts import projected

from ..defaults import default
from ..run import run
from ..settings import Settings
from ..store import Store
from ..tables import table
from ..workers import cores, in_parallel


def _raising(error: type[Exception]) -> mock.Mock:
    """A step that fails in the way that `fit` carries on from."""
    return mock.Mock(side_effect=error)


def _unprojected(dynamics: Any, *_: object) -> Callable:
    return projected(dynamics, None, 0.0)


def _everything(count: float, matrix: np.ndarray, *_: object) -> np.ndarray:
    return np.ones(len(matrix), bool)


PARTS: dict[str, dict[str, object]] = {
    "nothing": {},
    "projection": {
        "_fit._held_out.projected": _unprojected,
        "_fit._model.projected": _unprojected,
    },
    "laws_in_the_coefficients": {
        "_fit._laws.built_in": lambda *_: None,
        "_fit._laws.with_linear_laws": lambda laws, estimate, _: estimate,
    },
    "gradient_terms": {"_fit._laws.potentials": lambda found: None},
    "shooting_and_network": {
        "_fields._sparse._search.estimate": _raising(np.linalg.LinAlgError),
        "_fields.Mechanisms.candidates": lambda *_: (),
        "_fit._search.add_network": _raising(FloatingPointError),
    },
    # The field keeps every polynomial up to cubics, and the laws' gradients.
    "choice_of_terms": {
        "_fields._sparse._regression.at_most": _everything,
        "_fields._sparse._search._grow": lambda candidates, fit, *_: fit,
        "_fields._sparse._search.select": lambda _, fit, support, *__: (fit, support),
    },
}
CASES = [("chemical", True), ("pendulum", False), ("kepler-wide", True)]


def patched(changes: dict[str, object]) -> contextlib.ExitStack:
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
