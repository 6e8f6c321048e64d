"""Today's answers on a sample of every suite, beside those of the last release.

The recordings, the networks and the solar system are read from CONSERVE_DATA_DIR.
With a release on the path, `--record` writes `regression.json` again.
"""

import json
import pathlib
import re
from collections.abc import Callable, Sequence

import numpy as np
import sympy

import systems
from systems import files

from ..recording import rms
from ..tables import table
from . import counting, driven, generated, judging, library, many, recordings, trials
from . import wider as wider_suite
from .trials import Outcome, Trial

RECORD = pathlib.Path(__file__).with_suffix(".json")
# The published tables use seeds 0 to 4.
SEED = 5
# An error has changed if it differs from the release's by this factor, and is above
# the second number, which is rounding error.
FACTOR, ROUNDING = 1.5, 1e-11


def _form(formula: object) -> str:
    """A formula or a report without its numbers."""
    return re.sub(r"(?<![\w*])(?<!\*\* )\d+\.?\d*(e[-+]?\d+)?", "#", str(formula))


def _judged(outcome: Outcome) -> Outcome:
    answer = {
        "count": len(outcome["laws"]),
        "conclusive": outcome["conclusive"],
        "right": judging.right(outcome),
        "false law": judging.has(outcome, "fault"),
        "wrong formula": judging.has(outcome, "formula_fault"),
    }
    return {"answer": answer, "errors": {}}


def counted(name: str) -> Outcome:
    found = counting.trial(name, SEED, *counting.PROTOCOL)
    answer = {
        "excess": found.excess,
        "conclusive": bool(found.conclusive),
        "forms": list(map(_form, found.formulas)),
    }
    return {"answer": answer, "errors": found.misfit}


def wider(name: str) -> Outcome:
    return _judged(wider_suite.trial(name, 0.01, SEED))


def random(seed: int) -> Outcome:
    return _judged(generated.trial(seed))


def many_states(name: str) -> Outcome:
    found = many.laws(name, SEED)
    answer = {"false": found["false"], "forms": list(map(_form, found["texts"]))}
    return {"answer": answer, "errors": found["misfits"]}


def recorded(file: str) -> Outcome:
    found, _ = library.discover(recordings.recording(file), recordings.FILES[file])
    formulas = [*found.formulas, *(balance.formula for balance in found.balances)]
    answer = {
        "invariants": found.n_invariants,
        "terms": [x and len(sympy.Add.make_args(x)) for x in formulas],
    }
    if file in recordings.LAWS_ONLY:
        return {"answer": answer, "errors": {}}
    errors = recordings.forecasts(library.forecaster, file, SEED)["errors"]
    sizes = {"median": float(np.median(errors)), "in all": rms(errors)}
    return {"answer": answer, "errors": sizes}


def with_inputs(name: str) -> Outcome:
    found = driven.trial(library.fit, name, SEED)
    answer = {"terms": found["terms"], "true terms": found.get("true terms")}
    return {"answer": answer, "errors": {"prediction": rms(found["errors"])}}


SUITES: dict[str, tuple[Callable, Sequence[str | int]]] = {
    "counting": (counted, list(systems.COUNTING)),
    "wider": (wider, [*wider_suite.SYSTEMS, *files.NETWORKS]),
    "many": (many_states, many.TUNED),
    "recordings": (recorded, list(recordings.FILES)),
    "driven": (with_inputs, list(systems.DRIVEN)),
    "generated": (random, range(50)),
}


def changes(released: Outcome, present: Outcome) -> list[str]:
    """How two outcomes of one case differ, in words."""
    if "error" in present or "error" in released:
        return [present.get("error", "no longer raises")]
    old, new = released["answer"], present["answer"]
    lines = [f"{k}: {old[k]} → {new[k]}" for k in old if old[k] != new[k]]
    for name, before in released["errors"].items():
        after = present["errors"][name]
        small, large = sorted((before, after))
        if large > max(FACTOR * small, ROUNDING):
            lines.append(f"error of {name}: {before:.2g} → {after:.2g}")
    return lines


def report(released: dict[str, Outcome], present: dict[str, Outcome]) -> str:
    """How many cases of each suite changed, and how."""
    changed = {case: changes(released[case], x) for case, x in present.items()}
    rows = [["suite", "cases", "changed", "CPU seconds", "the release's"]]
    for suite in dict.fromkeys(case.split()[0] for case in present):
        cases = [case for case in present if case.split()[0] == suite]
        counts = len(cases), sum(bool(changed[case]) for case in cases)
        seconds = (sum(x[c]["cpu_seconds"] for c in cases) for x in (present, released))
        rows.append([suite, *map(str, counts), *(f"{s:.0f}" for s in seconds)])
    lines = [f"- {case}: {'; '.join(x)}" for case, x in changed.items() if x]
    return "\n".join([table("Against the last release", rows), "", *lines]).strip()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = trials.parser("regression", __doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--record", action="store_true", help="only for a release")
    options = parser.parse_args(arguments)
    wanted = {
        f"{suite} {case}": Trial(
            f"experiments.suites.regression:{function.__name__}", (case,)
        )
        for suite, (function, cases) in SUITES.items()
        if suite in options.suites
        for case in cases
    }
    done = trials.outcomes(list(wanted.values()), options)
    present = {case: done[trial] for case, trial in wanted.items()}
    released = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    if options.record:
        released |= present
        lines = (f" {json.dumps(k)}: {json.dumps(x)}" for k, x in released.items())
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    trials.publish(report(released, present), "regression", options)


if __name__ == "__main__":
    main()
