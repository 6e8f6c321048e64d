"""How often the right law is read off recordings by imperfect instruments.

A rig is written to a file and given to the bare command, which must also see for itself
that the columns are positions. The random systems go to `discover`.
"""

import contextlib
import io
import json
import pathlib
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import scipy.stats

import conserve
from conserve.__main__ import main as command
from systems import generated, instruments
from systems.effects import EFFECTS
from systems.instruments import Draw, Rig

from ..baselines.linear import autoregression
from ..recording import TRAINING, Forecaster, History, Protocol, rms
from ..tables import table
from . import energies, judging, trials
from .coverage import LEVEL
from .trials import Outcome, Trial

Measure = Callable[[Sequence[Outcome]], str]

# A forecast is this many swings long, or a tenth of the motion if that is less.
WINDOW = 5


def rig(seed: int) -> Outcome:
    """`conserve discover` on the recording that `seed` draws."""
    draw = instruments.rig(seed)
    with _labelled(draw) as outcome:
        report, outcome["seconds"] = _run("discover", draw.data, seed)
        outcome |= energies.score(draw, report)._asdict()
        outcome["printed"] = _printed(report)
    return outcome


def system(seed: int) -> Outcome:
    """`discover` on the random system that `seed` draws."""
    draw = instruments.system(seed)
    assert not isinstance(draw.truth, Rig | None)
    truth = judging.Truth(draw.truth.fresh(seed), draw.truth.invariant_values)
    with _labelled(draw) as outcome:
        outcome |= judging.judged(draw.data, seed, truth)
        verdict = "right" if judging.right(outcome) else "missed"
        outcome["verdict"] = "false" if judging.has(outcome, "fault") else verdict
        outcome["reason"] = "; ".join(judging.complaints(outcome))
        outcome["printed"] = [
            f"{x['formula']} ({x['verdict']})" for x in outcome["laws"]
        ]
    return outcome


def forecast(seed: int) -> Outcome:
    """`conserve fit` on the first 70 % of a motion, and the errors on the rest of it.

    Bad values stay in what is fitted and in each history, but are not to be forecast.
    """
    draw = instruments.rig(seed)
    moving, (bad,) = draw.recording.moving, draw.recording.bad
    ts, ys = draw.data.ts[0][: moving.stop], draw.data.ys[0][: moving.stop]
    data = conserve.Trajectories(ts, [ys], names=draw.data.names)
    swings = draw.truth.swings if isinstance(draw.truth, Rig) else 0
    protocol = Protocol((ts[-1] - ts[moving.start]) / max(swings / WINDOW, 10))
    cut = moving.start + TRAINING * (moving.stop - moving.start)
    training, windows = protocol.split(data, cut / len(ts))
    measured = np.where(bad[: moving.stop], np.nan, ys[:, : bad.shape[1]])
    spread = np.nanstd(measured[moving], axis=0)

    def error(forecaster: Forecaster) -> float:
        errors = []
        for history, times, _ in windows:
            wanted = measured[len(history.ts) :][: len(times)]
            try:
                given = forecaster(history, times)[:, : len(spread)]
            except (RuntimeError, FloatingPointError):
                return np.inf
            errors.append(((given - wanted) / spread)[~np.isnan(wanted)])
        return rms(np.concatenate(errors))

    with _labelled(draw) as outcome, tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "rig.conserve")
        _, outcome["seconds"] = _run("fit", training, seed, "--output", str(path))
        model = conserve.load(path)

        def by_model(history: History, ts: np.ndarray) -> np.ndarray:
            past = conserve.Trajectories(history.ts, [history.ys], names=data.names)
            return np.asarray(model.forecast(past, ts))[0]

        outcome["conserve"] = error(by_model)
        outcome["autoregression"] = error(autoregression(training, protocol, seed))
    return outcome


@contextlib.contextmanager
def _labelled(draw: Draw) -> Iterator[Outcome]:
    """An outcome that says what was drawn, even if the library raises."""
    sizes = {"noise": draw.noise} | draw.effects
    effects = ", ".join(
        [*(f"{x} {size:.2g}" for x, size in sizes.items()), *draw.traits]
    )
    outcome: Outcome = {
        "kind": draw.kind,
        "effects": [*(draw.effects or ["white noise alone"]), *draw.traits],
        "description": f"{effects}; {draw.description}",
    }
    try:
        yield outcome
    except Exception as error:
        outcome["error"] = f"{type(error).__name__}: {str(error)[:300]}"


def _run(
    name: str, data: conserve.Trajectories, seed: int, *flags: str
) -> tuple[energies.Report, float]:
    """What a command prints of one run as JSON, and its CPU seconds."""
    out, err = io.StringIO(), io.StringIO()
    with tempfile.TemporaryDirectory() as folder:
        path, header = pathlib.Path(folder, "rig.csv"), ",".join(["t", *data.names])
        rows = np.column_stack([data.ts[0], data.ys[0]])
        np.savetxt(path, rows, delimiter=",", header=header, comments="")
        start = time.process_time()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            code = command([name, str(path), "--json", "-q", f"--seed={seed}", *flags])
        seconds = time.process_time() - start
    if code:
        raise RuntimeError(err.getvalue().strip().rpartition("\n")[2])
    return json.loads(out.getvalue()), seconds


def _printed(report: energies.Report) -> list[str]:
    laws = zip(report["formulas"], report["evidence"], strict=True)
    return [
        f"columns {', '.join(report['names'])}",
        *(f"E = {x['formula']}, dE/dt = {x['rate']}" for x in report["balances"]),
        *(f"{formula} ({evidence['verdict']})" for formula, evidence in laws),
        *report["notes"],
    ]


def _share(flags: Sequence[bool]) -> str:
    return f"{sum(flags)} ({np.mean(flags):.1%})" if flags else ""


def _verdict(name: str) -> Measure:
    return lambda group: _share([x.get("verdict") == name for x in group])


def _raised(group: Sequence[Outcome]) -> str:
    return str(sum("error" in x for x in group))


def _coverage(group: Sequence[Outcome]) -> str:
    limit = scipy.stats.norm.ppf((1 + LEVEL) / 2)
    return _share([abs(z) <= limit for x in group for z in x.get("z", ())])


def _decays(group: Sequence[Outcome]) -> str:
    errors = [x["decay"] for x in group if x.get("decay") is not None]
    return _share([abs(error) <= energies.DECAY for error in errors])


def _ahead(group: Sequence[Outcome]) -> str:
    return _share(
        [x.get("conserve", np.inf) < x.get("autoregression", 0) for x in group]
    )


def _seconds(group: Sequence[Outcome]) -> str:
    if not (seconds := [x["seconds"] for x in group if "seconds" in x]):
        return ""
    median, most = np.median(seconds), max(seconds)
    return f"{median:.1f}, {most:.1f} ({most / median:.1f}×)"


_COSTS = {"raised": _raised, "CPU seconds: median, most": _seconds}
# For each trial: the title of its tables, and their columns.
TABLES: dict[str, tuple[str, dict[str, Measure]]] = {
    "rig": (
        "Rigs",
        {
            name: _verdict(name)
            for name in ("right", "wrong", "false", "warned", "missed")
        }
        | {f"{LEVEL:.0%} intervals that hold": _coverage}
        | {f"decays within {energies.DECAY:.0%}": _decays}
        | _COSTS,
    ),
    "forecast": ("Forecasts", {"ahead of the autoregression": _ahead} | _COSTS),
    "system": (
        "Random systems",
        {"the right count": _verdict("right"), "a false law": _verdict("false")}
        | _COSTS,
    ),
}


def report(trial: str, by_seed: Mapping[int, Outcome], verbose: bool = False) -> str:
    """The scores by kind and by effect; if `verbose`, also each draw that fails."""
    (title, measures), outcomes = TABLES[trial], list(by_seed.values())
    kinds = generated.KINDS if trial == "system" else instruments.KINDS
    by_kind = {kind: [x for x in outcomes if x.get("kind") == kind] for kind in kinds}
    if trial != "system":
        rigs = [x for x in outcomes if x.get("kind") not in instruments.NO_RIGS]
        by_kind["all rigs"] = rigs
    by_kind["all"] = outcomes
    # Only rigs are expected to beat the autoregression.
    pool = by_kind["all rigs" if trial == "forecast" else "all"]
    others = sorted({name for x in pool for name in x.get("effects", ())} - {*EFFECTS})
    by_effect = {
        name: [x for x in pool if name in x.get("effects", ())]
        for name in (*EFFECTS, *others)
    }
    parts = []
    for label, groups in [("kind", by_kind), ("effect", by_effect)]:
        rows = [
            [name, len(group), *(measure(group) for measure in measures.values())]
            for name, group in groups.items()
            if group
        ]
        parts.append(
            table(f"{title}, by {label}", [[label, "draws", *measures], *rows])
        )
    lines = [
        f"- Draw {seed}, {x.get('kind')}: {complaint} [{x.get('description')}] "
        + " | ".join(x.get("printed", ()))
        for seed, x in by_seed.items()
        if verbose and (complaint := _complaint(x))
    ]
    return "\n\n".join([*parts, "\n".join(lines)]).strip()


def _complaint(outcome: Outcome) -> str:
    if "error" in outcome:
        return f"raised {outcome['error']}"
    if "verdict" in outcome:
        verdict = outcome["verdict"]
        return f"{verdict}, {outcome['reason']}" * (verdict != "right")
    ours, theirs = outcome["conserve"], outcome["autoregression"]
    return f"an error of {ours:.2g} against {theirs:.2g}" * (not ours < theirs)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser, sets = trials.parser("instruments", __doc__), ["rigs", "systems"]
    add = parser.add_argument
    add("--sets", nargs="+", choices=sets, default=sets)
    add("--draws", type=int, default=200, help="how many seeds (default: 200)")
    add("--first", type=int, default=0, help="the first; tune on those below 400")
    add("--seeds", nargs="+", type=int, help="these seeds instead")
    add("--kinds", nargs="+", choices=sorted({*instruments.KINDS, *generated.KINDS}))
    add("--fit", action="store_true", help="also fit each rig, and forecast it")
    add("--verbose", action="store_true", help="print each draw that is not right")
    options = parser.parse_args(arguments)
    seeds = options.seeds or range(options.first, options.first + options.draws)
    chosen = {
        "rig": "rigs" in options.sets,
        "forecast": "rigs" in options.sets and options.fit,
        "system": "systems" in options.sets,
    }
    texts = []
    for name in filter(chosen.get, chosen):
        kind_of = generated.kind_of if name == "system" else instruments.kind_of
        wanted = {
            seed: Trial(f"experiments.suites.instruments:{name}", (seed,))
            for seed in seeds
            if not options.kinds or kind_of(seed) in options.kinds
        }
        if wanted:
            done = trials.outcomes(list(wanted.values()), options)
            by_seed = {seed: done[trial] for seed, trial in wanted.items()}
            texts.append(report(name, by_seed, options.verbose))
    trials.publish("\n\n".join(texts), "instruments", options)


if __name__ == "__main__":
    main()
