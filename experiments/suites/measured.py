"""What `discover` and `fit` make of three measured data sets.

The folder CONSERVE_DATA_DIR must hold them; the manual says where they come from.
"""

import argparse
import os
import pathlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import conserve

from .. import metrics
from ..tables import table
from ..workers import cores, in_parallel

FILES = ["pendulum.csv", "double_pendulum.csv", "satellites.csv"]
MODELS: dict[str, dict[str, Any]] = {
    "default": {},
    "n_invariants=0": {"n_invariants": 0},
}


def held_out_error(path: pathlib.Path, name: str, seed: int) -> tuple[float, int]:
    """The RMS error on every sixth run, in standard deviations, and the laws kept."""
    data = conserve.read_trajectories(path)
    test = np.arange(len(data)) % 6 == 0
    model = conserve.fit(data[~test], key=jax.random.key(seed), **MODELS[name])
    errors = [
        np.asarray(model.predict(ts, ys[0], throw=False)) - ys
        for ts, ys in zip(data[test].ts, data[test].ys, strict=True)
    ]
    scaled = np.concatenate(errors) / np.concatenate(data.ys).std(axis=0)
    return float(np.sqrt(np.mean(scaled**2))), model.n_invariants


def discovery(path: pathlib.Path) -> str:
    """What `discover` prints, and for orbits how well it found `r × v`."""
    data = conserve.read_trajectories(path)
    found = conserve.discover(data, key=jax.random.key(0))
    text = f"### {path.name}\n\n```text\n{found}\n```"
    if data.state_size == 6:
        ys = np.concatenate(data.ys)
        learned = np.asarray(found.invariants(ys), float)
        misfits = (
            1 - metrics.r_squared(learned / learned.std(axis=0), component)
            for component in np.cross(ys[:, :3], ys[:, 3:]).T
        )
        text += f"\n\n1 − R² of r × v: {', '.join(f'{x:.0e}' for x in misfits)}."
    return text


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        "python -m experiments.suites.measured", None, __doc__
    )
    add = parser.add_argument
    add("--files", nargs="+", choices=FILES, default=FILES)
    add("--models", nargs="*", choices=MODELS, default=list(MODELS))
    add("--seeds", nargs="+", type=int, default=range(5))
    add("--jobs", type=int, default=len(cores()))
    options = parser.parse_args(arguments)
    if "CONSERVE_DATA_DIR" not in os.environ:
        parser.error(f"set CONSERVE_DATA_DIR to the folder of {', '.join(FILES)}")
    for file in options.files:
        path = pathlib.Path(os.environ["CONSERVE_DATA_DIR"], file)
        print(discovery(path), end="\n\n", flush=True)
        calls = [
            (path, name, seed) for name in options.models for seed in options.seeds
        ]
        done = dict(in_parallel(held_out_error, calls, options.jobs))
        rows = [["model", *(f"key {seed}" for seed in options.seeds)]]
        for name in options.models:
            cells = (done[path, name, seed] for seed in options.seeds)
            rows.append([name, *(f"{error:.2g} ({kept})" for error, kept in cells)])
        title = "Held-out RMS error in standard deviations (invariants enforced)"
        print(table(title, rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
