"""The paper's recipe on Kepler, against the same in eager PyTorch."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import conserve

from ..paper.recipe import concernet
from ..settings import Settings
from .report import Spread, Table, ratio
from .timing import Timed, fresh, timed


def ours(settings: Settings) -> list[Timed]:
    """Each stage of `concernet` with its losses, and then the whole."""
    data, stages = settings.truth.observe(settings.seed), []

    def recorded(stage: Callable) -> Callable:
        def call(*args: Any, **kwargs: Any) -> Any:
            result = timed(lambda: stage(*args, **kwargs))
            stages.append(result._replace(value=result.value[1]))
            return result.value

        return call

    names = ("train_invariant", "train_field")
    clocked: Any = {name: recorded(getattr(conserve, name)) for name in names}
    with mock.patch.multiple(conserve, **clocked):
        whole = timed(lambda: concernet(data, jax.random.key(settings.seed), settings))
    return [*stages, whole._replace(value=None)]


def theirs(settings: Settings) -> list[Timed]:
    """The same of PyTorch."""
    from . import torch_recipe

    stages, _ = torch_recipe.run(settings)
    return [*stages, Timed(sum(stage.seconds for stage in stages), 0, None)]


def measure(repeats: int, quick: bool, references: int) -> list[Table]:
    cases = [Settings("kepler", seed, quick=quick) for seed in range(references)]
    eagers = [fresh(theirs, case) for case in cases]
    seeds = [i % references for i in range(repeats)]
    pairs = [(fresh(ours, cases[seed]), eagers[seed]) for seed in seeds]
    times, losses = [], []
    for i, stage in enumerate(("invariant", "field", "both")):
        we, they = ([pair[side][i] for pair in pairs] for side in (0, 1))
        cold, eager = [t.seconds for t in we], [t.seconds for t in they]
        running = [t.running for t in we]
        row = {
            "stage": stage,
            "PyTorch": Spread(eager, "s"),
            "conserve": Spread(cold, "s"),
            "compiling": Spread([t.compiling for t in we], "s"),
            "running": Spread(running, "s"),
            "speed-up in running": ratio(eager, running),
            "speed-up": ratio(eager, cold),
        }
        times.append(row)
        if stage != "both":
            losses.append(
                {"stage": stage} | _work("PyTorch", they) | _work("conserve", we)
            )
    return [
        Table(
            "The paper's recipe on Kepler",
            times,
            f"Each side runs in a fresh process. PyTorch ran once on each of "
            f"{references} seeds, which the repeats share.",
        ),
        Table(
            "The work that each side did",
            losses,
            "The final loss is the median of the last 100 steps. The sides share "
            "their data, but draw their own weights and batches.",
        ),
    ]


def _work(side: str, runs: list[Timed]) -> dict[str, Any]:
    final = Spread([np.median(run.value[-100:]) for run in runs])
    return {f"{side} steps": len(runs[0].value), f"{side} final loss": final}
