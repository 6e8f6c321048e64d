"""What the suites share: their options, and trials that are kept as they end."""

import argparse
import hashlib
import importlib.metadata
import json
import pathlib
import pkgutil
import re
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
from tqdm import tqdm

from systems.files import data_path

from ..source import source_hash
from ..store import LIBRARIES
from ..workers import cores, in_parallel

Outcome = dict[str, Any]


class Trial(NamedTuple):
    """A call of `function`, which is `"module:name"` and returns a dictionary for JSON.

    An argument of the same form is passed as the function that it names. A stored
    outcome is reused until code that one of these modules imports changes.
    """

    function: str
    arguments: tuple[str | int | float | None, ...]


def parser(
    suite: str, description: str | None, methods: Sequence[str] = ()
) -> argparse.ArgumentParser:
    """A command line with the options of every suite, and any choice of `methods`."""
    parser = argparse.ArgumentParser(
        f"python -m experiments.suites.{suite}", description=description
    )
    add = parser.add_argument
    add("--jobs", type=int, default=len(cores()), help="processes, a core each")
    add("--out", type=pathlib.Path, default="results", help="where results are kept")
    if methods:
        text = "run only these; stored trials of the others are still shown"
        add("--methods", nargs="*", choices=methods, default=methods, help=text)
    return parser


def require_files(parser: argparse.ArgumentParser, names: Sequence[str]) -> None:
    """Stop before any work if a file of data is absent."""
    try:
        for name in names:
            data_path(name)
    except FileNotFoundError as error:
        parser.error(str(error))


def outcomes(
    trials: Sequence[Trial], options: argparse.Namespace, also: Sequence[Trial] = ()
) -> dict[Trial, Outcome]:
    """Run those `trials` that are not stored, and add any of `also` that are.

    Each outcome has `cpu_seconds`, and `error` if the trial raised. Those are counted
    by the suites, and tried again next time.
    """
    hashes: dict[tuple[str, ...], str] = {}
    versions = [importlib.metadata.version(name) for name in LIBRARIES]

    def path(trial: Trial) -> pathlib.Path:
        named = filter(_names_a_function, (trial.function, *trial.arguments))
        modules = tuple(str(name).partition(":")[0] for name in named)
        if modules not in hashes:
            hashes[modules] = source_hash(*modules)
        x64 = jax.config.read("jax_enable_x64")
        identity = json.dumps([trial, hashes[modules], versions, x64])
        digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
        words = [modules[0], *map(str, trial.arguments)]
        stem = "-".join(re.sub(r"^experiments.*[.:]", "", word) for word in words)
        return options.out / "trials" / f"{stem}-{digest}.json"

    paths = {trial: path(trial) for trial in (*trials, *also)}
    done = {t: json.loads(p.read_text()) for t, p in paths.items() if p.exists()}
    missing = [(t,) for t in trials if t not in done or "error" in done[t]]
    (options.out / "trials").mkdir(parents=True, exist_ok=True)
    finished = in_parallel(perform, missing, options.jobs)
    for (trial,), outcome in tqdm(finished, total=len(missing), disable=None):
        partial = paths[trial].with_suffix(".partial")
        partial.write_text(json.dumps(outcome))
        partial.replace(paths[trial])
        done[trial] = outcome
        if "error" in outcome:
            tqdm.write(f"{trial.arguments}: {outcome['error']}", sys.stderr)
    return done


def compared(
    trials: Mapping[tuple[Any, ...], Trial], options: argparse.Namespace
) -> dict[tuple[Any, ...], Outcome]:
    """The outcomes of the chosen methods, and the stored ones of the rest.

    Each key of `trials` starts with the name of its method.
    """
    chosen = [trial for key, trial in trials.items() if key[0] in options.methods]
    done = outcomes(chosen, options, also=list(trials.values()))
    return {key: done[trial] for key, trial in trials.items() if trial in done}


def perform(trial: Trial) -> Outcome:
    """One trial, in this process."""
    function, *arguments = (
        pkgutil.resolve_name(str(x)) if _names_a_function(x) else x
        for x in (trial.function, *trial.arguments)
    )
    assert callable(function)
    start = time.process_time()
    try:
        outcome: Any = function(*arguments)
    except Exception as error:
        outcome = {"error": f"{type(error).__name__}: {str(error)[:300]}"}
    return {"cpu_seconds": time.process_time() - start} | outcome


def publish(text: str, suite: str, options: argparse.Namespace) -> None:
    """Print the tables, and keep them beside the trials."""
    (options.out / f"{suite}.md").write_text(text + "\n", encoding="utf-8")
    print(text)


def _names_a_function(x: object) -> bool:
    return isinstance(x, str) and re.fullmatch(r"[\w.]+:\w+", x) is not None
