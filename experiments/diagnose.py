"""Why the Kepler and heat rows differ from the paper's, read from stored runs.

Run `python -m experiments.reproduce` first.
"""

import argparse
import pathlib

import numpy as np

import systems

from . import metrics
from .methods import METHODS
from .run import Record
from .settings import Settings
from .store import Store


def kepler(records: list[Record]) -> str:
    """The errors of the rollouts that escape, of the rest, and of wide orbits."""
    true, predicted, error, violation = (
        np.concatenate([record[name] for record in records])
        for name in ("true", "predicted", "error", "violation")
    )
    escaped = ~(np.abs(predicted).max((1, 2)) <= 2 * np.abs(true).max())
    wide = np.hypot(*true[:, 0, :2].T) >= 0.5
    groups = {
        "escape past twice the largest true coordinate": escaped,
        "stay": ~escaped,
        "stay, and start at a radius of 0.5 or more": ~escaped & wide,
    }
    return "\n".join(
        f"  {chosen.sum()} of {len(true)} rollouts {name}: error "
        f"{error[chosen].mean():.2g}, violation {violation[chosen].mean():.2g}"
        for name, chosen in groups.items()
        if chosen.any()
    )


def heat(records: list[Record]) -> str:
    """The autoencoder's own errors, and how far the invariant is from linear."""
    mean = lambda name: np.mean([record[name] for record in records], axis=(0, 1))
    text = (
        f"  violation {mean('violation')[0]:.2g} at t = 0, from the autoencoder alone, "
        f"and {mean('violation').mean():.2g} over all times"
    )
    if "learned" not in records[0]:
        return text
    fits = []
    for record in records:
        total = systems.heat.invariant_values(record["true"]).reshape(-1, 1)
        learned = record["learned"].ravel().astype(float)
        fits.append([metrics.r_squared(total**p, learned) for p in ([1], [1, 2, 3])])
    line, cubic = np.mean(fits, axis=0)
    return (
        f"{text}\n  R² of the learned invariant on the total heat: {line:.4f} for a "
        f"line, {cubic:.4f} for a cubic"
    )


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser("python -m experiments.diagnose", None, __doc__)
    parser.add_argument("--out", type=pathlib.Path, default="results")
    store = Store(parser.parse_args().out / "runs")
    for system, describe in (("kepler", kepler), ("heat", heat)):
        for method in ("baseline", "concernet"):
            runs = [(METHODS[method].function, Settings(system, s)) for s in range(5)]
            if not all(store.path(*run).exists() for run in runs):
                parser.error(
                    f"{store.folder} lacks runs of the present code. Run `python -m "
                    "experiments.reproduce` first."
                )
            print(f"{system}, {method}\n{describe([store.load(*run) for run in runs])}")


if __name__ == "__main__":
    main()
