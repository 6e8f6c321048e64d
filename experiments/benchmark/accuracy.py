"""How soon `fit` is as accurate as the paper's recipe in PyTorch ends up."""

from typing import Any, NamedTuple

import jax
import numpy as np

import conserve

from .. import metrics
from ..settings import Settings
from .report import Spread, Table, ratio
from .timing import fresh, timed

LADDER = (0.02, 0.1, 0.3, 1.0)


class Trial(NamedTuple):
    """One model, and the seconds that it took."""

    error: float
    violation: float
    cold: float
    compiling: float = 0.0
    warm: float = np.nan


def score(model: Any, settings: Settings) -> tuple[float, float]:
    """The protocol's state error and violation, infinite if a rollout fails."""
    ts, true = settings.truth.test(settings.seed)
    try:
        predicted = np.asarray(model.predict(ts, true[:, 0]))
    except (RuntimeError, FloatingPointError):
        return np.inf, np.inf
    error = metrics.squared_error(predicted, true)
    return error.mean(), metrics.violation(settings.truth, predicted, true).mean()


def theirs(settings: Settings) -> Trial:
    from . import torch_recipe

    stages, model = torch_recipe.run(settings)
    return Trial(*score(model, settings), sum(stage.seconds for stage in stages))


def ours(settings: Settings, effort: float) -> Trial:
    data = settings.truth.observe(settings.seed, derivatives=settings.derivatives)
    fit = lambda: conserve.fit(
        data, key=jax.random.key(settings.seed), effort=effort, progress=False
    )
    cold, warm = timed(fit), timed(fit)
    return Trial(
        *score(cold.value, settings), cold.seconds, cold.compiling, warm.seconds
    )


def as_good(trial: Trial, goal: Trial) -> bool:
    """Whether `trial` is finite, and no worse than `goal` in either measure."""
    within = trial.error <= goal.error and trial.violation <= goal.violation
    return bool(within and np.isfinite([trial.error, trial.violation]).all())


def _climb(
    settings: Settings, goal: Trial
) -> tuple[Trial, float | None, dict[float, Trial]]:
    """PyTorch's result, the first effort that matches it, and the efforts tried."""
    tried, first = {}, None
    for effort in LADDER:
        if first is None or effort == 1:
            tried[effort] = fresh(ours, settings, effort)
            if first is None and as_good(tried[effort], goal):
                first = effort
    return goal, first, tried


def cells(trials: list[Trial]) -> dict[str, Any]:
    return {
        "state error": Spread([t.error for t in trials]),
        "violation": Spread([t.violation for t in trials]),
        "cold": Spread([t.cold for t in trials], "s"),
    }


def compare(trials: list[Trial], goals: list[Trial]) -> dict[str, Any]:
    """The cells of `fit`. Speed counts only if every seed got there."""
    eager, reached = [goal.cold for goal in goals], sum(map(as_good, trials, goals))
    row = cells(trials) | {
        "compiling": Spread([t.compiling for t in trials], "s"),
        "warm": Spread([t.warm for t in trials], "s"),
        "as good": f"{reached} of {len(goals)}",
    }
    if reached == len(goals):
        row["warm speed-up"] = ratio(eager, [t.warm for t in trials])
        row["speed-up"] = ratio(eager, [t.cold for t in trials])
    return row


def measure(repeats: int, quick: bool, references: int) -> list[Table]:
    rows = []
    for system in ("spring", "chemical"):
        cases = [Settings(system, seed, quick=quick) for seed in range(references)]
        pairs = [(case, fresh(theirs, case)) for case in cases]
        seeds = [_climb(*pairs[i % references]) for i in range(repeats)]
        goals = [goal for goal, _, _ in seeds]
        efforts = ", ".join(f"{e:g}" if e else "none" for _, e, _ in seeds)
        methods = {
            "PyTorch recipe": cells(goals),
            f"`fit`, effort {efforts}": compare(
                [t[e or 1] for _, e, t in seeds], goals
            ),
            "`fit`, default effort": compare([t[1] for _, _, t in seeds], goals),
        }
        rows += [{"system": system, "method": m} | c for m, c in methods.items()]
    note = (
        f"PyTorch ran once on each of {references} seeds, which the repeats share. "
        f"A repeat's effort is the first of {LADDER} that is as "
        "good as PyTorch on that seed in both measures; the lower ones are not "
        "charged. Cold is the first call in a fresh process, compiling included, and "
        "the speed-up is that of the cold call."
    )
    return [Table("Time to the accuracy of the paper's recipe", rows, note)]
