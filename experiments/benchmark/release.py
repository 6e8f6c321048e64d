"""`fit` and `discover`, against the last release as git holds it."""

import contextlib
import io
import os
import pathlib
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import conserve
import systems

from .. import metrics
from ..source import ROOT
from .report import Spread, Table, ratio

RELEASE = "156ae37"
CASES = [("fit", "kepler"), ("discover", "fput-4"), ("discover", "three-bodies")]


@contextlib.contextmanager
def released() -> Iterator[pathlib.Path]:
    """A folder that holds the release's library."""
    archive = subprocess.check_output(
        ["git", "-C", ROOT, "archive", RELEASE, "conserve"]
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder, filter="data")
        yield pathlib.Path(folder)


def _called(
    root: pathlib.Path, call: str, data: conserve.Trajectories, seed: int, **more: Any
) -> dict[str, Any]:
    """One call of the library under `root`, in a fresh process."""
    script = pathlib.Path(__file__).with_name("_timed_call.py")
    with tempfile.TemporaryDirectory() as folder:
        source, target = (pathlib.Path(folder, f"{x}.npz") for x in ("data", "result"))
        np.savez(source, ts=data.ts, ys=data.ys, names=data.names, **more)
        command = [sys.executable, "-P", script, call, source, str(seed), target]
        subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(root)})
        with np.load(target) as file:
            record = dict(file)
    if not pathlib.Path(str(record["library"])).is_relative_to(root):
        raise RuntimeError(f"{record['library']} was timed, not the copy in {root}.")
    return record


def predictor(data: conserve.Trajectories, seed: int) -> Callable:
    """The release's `fit`, as a method of the suites. It fits when it predicts."""

    def predict(ts: np.ndarray, y0: np.ndarray) -> np.ndarray:
        with released() as root:
            return _called(root, "fit", data, seed, test=ts, y0=y0)["predicted"]

    return predict


def run(root: pathlib.Path, call: str, name: str, seed: int) -> dict[str, Any]:
    """The record of one call on a system, with the error of a fit."""
    system = systems.SYSTEMS[name]
    data = system.observe(seed, derivatives=call == "fit")
    if call != "fit":
        return _called(root, call, data, seed)
    ts, true = system.test(seed)
    record = _called(root, call, data, seed, dys=data.dys, test=ts, y0=true[:, 0])
    return record | {"error": metrics.squared_error(record["predicted"], true).mean()}


def measure(repeats: int, quick: bool, references: int) -> list[Table]:
    rows = []
    with released() as root:
        for call, name in CASES[1:2] if quick else CASES:
            old = [run(root, call, name, seed) for seed in range(references)]
            new = [run(ROOT, call, name, i % references) for i in range(repeats)]
            case = {"call": f"`{call}`", "system": name}
            case["columns"] = str(len(systems.SYSTEMS[name].names))
            before, now = ([x["seconds"] for x in side] for side in (old, new))
            faster = {"speed-up": ratio(np.resize(before, repeats), now)}
            rows.append(case | {"version": "release"} | _cells(old, name))
            rows.append(case | {"version": "present"} | _cells(new, name) | faster)
    note = (
        f"The first call in a fresh process, compiling included. The release is commit "
        f"{RELEASE}. It ran once on each of {references} seeds; the repeats share them."
    )
    return [Table("Against the last release", rows, note)]


def _cells(records: list[dict[str, Any]], name: str) -> dict[str, Any]:
    counts = ", ".join(str(x["laws"]) for x in records)
    cells = {
        "time": Spread([x["seconds"] for x in records], "s"),
        "laws": f"{counts}, of {systems.SYSTEMS[name].n_invariants}",
    }
    if "error" in records[0]:
        cells["state error"] = Spread([x["error"] for x in records])
    return cells
