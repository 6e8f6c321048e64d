"""ODEBench (d'Ascoli et al., ICLR 2024): a field from one noisy run, beside PySINDy.

The systems are read from odebench.json in CONSERVE_DATA_DIR.
"""

from collections.abc import Callable, Sequence

import numpy as np

import conserve
from systems import files

from ..tables import table
from . import trials
from .trials import Outcome, Trial

METHODS = {
    "conserve": "experiments.suites.library:fit",
    "pysindy": "experiments.baselines.tuned_sindy:on_one_run",
}
TASKS = ("reconstruction", "generalisation")
NOISE = 0.05
PASS = 0.9


def trial(method: Callable, number: int, seed: int) -> Outcome:
    """Fit the first run, and give the R² of the prediction from each true start."""
    ts, runs = files.odebench(number)
    factors = np.random.default_rng([seed, number]).normal(1, NOISE, runs[0].shape)
    model = method(conserve.Trajectories(ts, [runs[0] * factors]), seed)
    scores = {}
    for task, true in zip(TASKS, runs, strict=True):
        try:
            scores[task] = r_squared(np.asarray(model.predict(ts, true[0])), true)
        except (RuntimeError, FloatingPointError):
            scores[task] = -np.inf
    return scores


def r_squared(predicted: np.ndarray, true: np.ndarray) -> float:
    """With errors and variances each summed over columns; -∞ for a failed rollout."""
    with np.errstate(all="ignore"):
        score = 1 - np.mean((predicted - true) ** 2, 0).sum() / true.var(0).sum()
    return float(score) if np.isfinite(score) else -np.inf


def report(results: dict[tuple, Outcome]) -> str:
    """The shares that pass, and every R². A fit that raised does not pass."""
    methods = list(dict.fromkeys(key[0] for key in results))
    shares = [["method", "fits", *TASKS, "raised", "median CPU seconds"]]
    for method in methods:
        group = [x for key, x in results.items() if key[0] == method]
        passed = (np.mean([x.get(task, 0) > PASS for x in group]) for task in TASKS)
        raised = sum("error" in x for x in group)
        seconds = np.median([x["cpu_seconds"] for x in group])
        cells = [*(f"{share:.0%}" for share in passed), str(raised), f"{seconds:.1f}"]
        shares.append([method, str(len(group)), *cells])

    def cell(outcome: Outcome | None) -> str:
        if outcome is None or "error" in outcome:
            return "raised" if outcome else ""
        return " / ".join(f"{x:.3f}" if (x := outcome[t]) > 0 else "< 0" for t in TASKS)

    each = [["system", "seed", *methods]] + [
        [*case, *(cell(results.get((method, *case))) for method in methods)]
        for case in sorted({key[1:] for key in results})
    ]
    title = f"Share of systems with R² above {PASS}"
    return f"{table(title, shares)}\n\n{table('R² of ' + ' / '.join(TASKS), each)}"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = trials.parser("odebench", __doc__, list(METHODS))
    parser.add_argument("--systems", nargs="+", type=int, help="default: all at hand")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    options = parser.parse_args(arguments)
    trials.require_files(parser, ["odebench.json"])
    if absent := set(options.systems or ()) - set(files.odebench_ids()):
        parser.error(f"odebench.json has no system {min(absent)}")
    wanted: dict[tuple, Trial] = {
        (method, *case): Trial("experiments.suites.odebench:trial", (function, *case))
        for method, function in METHODS.items()
        for number in options.systems or files.odebench_ids()
        for case in ((number, seed) for seed in options.seeds)
    }
    trials.publish(report(trials.compared(wanted, options)), "odebench", options)


if __name__ == "__main__":
    main()
