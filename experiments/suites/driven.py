"""Predictions under new inputs, beside PySINDy with control."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import sympy

import systems

from ..recording import rms
from ..tables import table
from . import trials
from .trials import Outcome, Trial

METHODS = {
    "conserve": "experiments.suites.library:fit",
    "pysindy": "experiments.baselines.tuned_sindy:with_control",
}


def trial(method: Callable, name: str, seed: int) -> Outcome:
    """The error of each test run, and the terms of the fitted equations."""
    system = systems.DRIVEN[name]
    model = method(system.observe(seed), seed)
    ts, runs, inputs = system.test(seed)
    errors = []
    for ys, us in zip(runs, inputs, strict=True):
        try:
            predicted = np.asarray(model.predict(ts, ys[0], inputs=us))
            errors.append(rms((predicted - ys) / runs.std((0, 1))))
        except (RuntimeError, FloatingPointError):
            errors.append(np.inf)
    outcome = {"errors": errors, "terms": getattr(model, "n_terms", None)}
    if (equations := getattr(model, "equations", None)) is not None:
        outcome["equations"] = [str(sympy.N(equation, 4)) for equation in equations]
        outcome["terms"] = sum(map(len, terms(equations)))
        outcome["true terms"] = terms(equations) == terms(system.equations)
    return outcome


def terms(equations: Iterable[Any]) -> list[set[str]]:
    """The terms of each right-hand side, multiplied out and without coefficients."""
    sums = (sympy.expand(sympy.sympify(equation)) for equation in equations)
    return [{str(t.as_coeff_Mul()[1]) for t in sympy.Add.make_args(x)} for x in sums]


def report(results: dict[tuple, Outcome]) -> str:
    """A row for each system and method, and the first seed's equations."""
    rows = [
        ["system", "method", "error", "worst seed", "failed", "terms", "true terms"]
    ]
    lines = []
    for method, name in dict.fromkeys(key[:2] for key in results):
        group = [x for key, x in results.items() if key[:2] == (method, name)]
        errors = np.array([x.get("errors", [np.inf] * 10) for x in group])
        by_seed = list(map(rms, errors))
        true = sum(map(len, terms(systems.DRIVEN[name].equations)))
        counts = ", ".join(str(x.get("terms") or "–") for x in group)
        exact = f"{sum(x.get('true terms', 0) for x in group)} of {len(group)}"
        rows.append(
            [
                name,
                method,
                f"{np.median(by_seed):.2g}",
                f"{max(by_seed):.2g}",
                f"{np.isinf(errors).sum()} of {errors.size}",
                f"{counts}, for {true}",
                exact if method == "conserve" else "",
            ]
        )
        if "equations" in group[0]:
            pairs = zip(systems.DRIVEN[name].names, group[0]["equations"], strict=True)
            lines.append(f"- {name}: " + ", ".join(f"`{y}' = {f}`" for y, f in pairs))
    title = "RMS error under new inputs, in the columns' deviations: median of seeds"
    return "\n".join([table(title, rows), "", *lines]).strip()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = trials.parser("driven", __doc__, list(METHODS))
    add = parser.add_argument
    add("--systems", nargs="+", choices=systems.DRIVEN, default=list(systems.DRIVEN))
    add("--seeds", nargs="+", type=int, default=range(5))
    options = parser.parse_args(arguments)
    wanted: dict[tuple, Trial] = {
        (method, name, seed): Trial(
            "experiments.suites.driven:trial", (function, name, seed)
        )
        for name in options.systems
        for method, function in METHODS.items()
        for seed in options.seeds
    }
    trials.publish(report(trials.compared(wanted, options)), "driven", options)


if __name__ == "__main__":
    main()
