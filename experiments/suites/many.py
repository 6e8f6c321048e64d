"""The laws and predictions of particles and grids, and of the solar system.

The solar system is read from CONSERVE_DATA_DIR.
"""

import collections
import re
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

import conserve
import systems
from systems import files
from systems.many import FURTHER

from .. import metrics
from ..tables import table
from . import judging, trials
from .trials import Outcome, Trial

TUNED = ("three-bodies", "vortices", "fput-4", "fput-16", "kdv")
SYSTEMS = {name: systems.SYSTEMS[name] for name in TUNED} | FURTHER
METHODS = {
    "conserve": "experiments.suites.library:predictor",
    "release": "experiments.benchmark.release:predictor",
    "pysindy": "experiments.baselines.many_sindy:polynomials",
    "pysindy-structured": "experiments.baselines.many_sindy:structured",
}
# GM of the Sun in au³/day², and its mass over that of each body.
SUN = 2.9591221e-4
RATIOS = (
    1,
    6023600,
    408523.7,
    328900.6,
    3098708,
    1047.349,
    3497.898,
    22902.98,
    19412.24,
)


def laws(name: str, seed: int) -> Outcome:
    """What `discover` finds, judged on new noise-free runs."""
    system = SYSTEMS[name]
    data, runs = system.observe(seed, derivatives=False), system.fresh(seed)
    start = time.process_time()
    found = conserve.discover(data, key=jax.random.key(seed))
    seconds = time.process_time() - start

    def reported(ys: np.ndarray) -> np.ndarray:
        values = found.invariants.values(ys.reshape(-1, ys.shape[-1]))
        return np.reshape(values, (*ys.shape[:-1], found.n_invariants))

    ys = runs.reshape(-1, runs.shape[-1])
    learned = reported(ys) / reported(ys).std(axis=0)
    truth = judging.Truth(runs, system.invariant_values, system.complete)
    misfits = {
        k: 1 - metrics.r_squared(learned, h(ys)) for k, h in system.invariants.items()
    }
    return {
        "seconds": seconds,
        "false": sum(map(bool, truth.faults(reported))),
        "misfits": misfits,
        "texts": found._texts(),
    }


def predictions(method: Callable, name: str, seed: int) -> Outcome:
    """The squared error of ten new runs, over a tenth of the training span."""
    system = SYSTEMS[name]
    predict = method(system.observe(seed, derivatives=False), seed)
    ts = np.linspace(0, system.duration / 10, 201)
    true = system.integrate(ts, system.test(seed)[1][:, 0])
    errors = metrics.squared_error(np.asarray(predict(ts, true[:, 0])), true)
    return {"errors": np.nan_to_num(errors.mean(axis=1), nan=np.inf).tolist()}


def solar_system(part: str, seed: int) -> Outcome:
    """The laws of all 40 years; or of 30, those of the positions, or a forecast."""
    data = conserve.read_trajectories(files.data_path("solar_system.csv.gz"))
    (ts,), (ys,), key = data.ts, data.ys, jax.random.key(seed)
    early, half = ts < 30 * 365.25, data.state_size // 2
    if part == "positions":
        data = conserve.Trajectories(
            ts[early], [ys[early, :half]], names=data.names[:half]
        )
        data = data.with_velocities()
    if part == "forecast":
        data = conserve.Trajectories(ts[early], [ys[early]], names=data.names)
        with jax.enable_x64(True):
            future = np.asarray(conserve.fit(data, key=key).forecast(data, ts[~early]))
        gaps = (future[0] - ys[~early])[:, :half].reshape(len(future[0]), -1, 3)
        return {"worst": float(np.linalg.norm(gaps, axis=-1).max())}
    start = time.process_time()
    found = conserve.discover(data, key=key)
    seconds, masses = time.process_time() - start, list((found.masses or {}).values())
    worst = float(np.abs(np.multiply(masses, RATIOS) / SUN - 1).max())
    return {"seconds": seconds, "worst": worst, "texts": found._texts()}


def _forms(group: list[Outcome]) -> str:
    """The first formulas of each form, and how many seeds had that form."""
    form = lambda x: re.sub(
        r"[\d.]+(e-?\d+)? (?=Σ)|/\d", "", "; ".join(x.get("texts", []))
    )
    counts = collections.Counter(map(form, group))
    first = {form(x): "; ".join(x.get("texts", [])) for x in reversed(group)}
    return " or ".join(f"{first[k]} ({n})" for k, n in counts.most_common()).replace(
        "|", "‖"
    )


def report(results: dict[tuple, Outcome]) -> str:
    """A table for each part that was run."""
    groups: dict[tuple, list[Outcome]] = {}
    for key, outcome in results.items():
        groups.setdefault(key[:-1], []).append(outcome)
    most = lambda group, key: max(x.get(key, np.inf) for x in group)
    tables = {
        "laws": [
            [
                "system",
                "false laws",
                "worst 1 − R²",
                "most CPU seconds",
                "formulas (seeds)",
            ]
        ],
        "solar": [["part", "worst error", "most CPU seconds", "formulas (seeds)"]],
        "fit": [["system", "method", "seeds", "median squared error", "failed"]],
    }
    for (part, *case), group in groups.items():
        seconds = f"{most(group, 'seconds'):.1f}".replace("inf", "")
        if part == "laws":
            names = SYSTEMS[case[0]].invariants
            worst = {k: most([x.get("misfits", {}) for x in group], k) for k in names}
            misfits = ", ".join(f"{k} {max(x, 1e-15):.0e}" for k, x in worst.items())
            cells = [
                str(sum(x.get("false", 0) for x in group)),
                misfits,
                seconds,
                _forms(group),
            ]
        elif part == "solar":
            cells = [
                f"{most(group, 'worst'):.1e}",
                seconds,
                _forms(group) * bool(seconds),
            ]
        else:
            errors = np.array([x.get("errors", [np.inf] * 10) for x in group])
            failed = f"{np.isinf(errors).sum()} of {errors.size}"
            cells = [str(len(group)), f"{np.median(errors):.1e}", failed]
        tables[part].append([*case, *cells])
    titles = {
        "laws": "Laws",
        "solar": "The solar system: relative errors of masses, and a forecast's in au",
        "fit": "Predictions over a tenth of the training span",
    }
    return "\n\n".join(table(titles[k], rows) for k, rows in tables.items() if rows[1:])


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = trials.parser("many", __doc__, list(METHODS))
    add, parts = parser.add_argument, ["laws", "solar", "fit"]
    add("--parts", nargs="+", choices=parts, default=parts)
    add("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    add("--seeds", nargs="+", type=int, default=range(5))
    options = parser.parse_args(arguments)
    trials.require_files(parser, ["solar_system.csv.gz"] * ("solar" in options.parts))
    cases: dict[tuple, tuple] = {
        ("laws", name): ("laws", name) for name in options.systems
    }
    cases |= {
        ("solar", x): ("solar_system", x) for x in ("whole", "positions", "forecast")
    }
    wanted = {}
    for name in options.systems:
        # The baselines' terms were written for the first five.
        for method in (m for m in options.methods if m == "conserve" or name in TUNED):
            cases["fit", name, method] = "predictions", METHODS[method], name
    for key, (function, *given) in cases.items():
        for seed in options.seeds if key[0] in options.parts else ():
            wanted[*key, seed] = Trial(
                f"experiments.suites.many:{function}", (*given, seed)
            )
    done = trials.outcomes(list(wanted.values()), options)
    trials.publish(report({key: done[x] for key, x in wanted.items()}), "many", options)


if __name__ == "__main__":
    main()
