"""The methods that can be compared, and the sweeps that compare them.

A method is a function `(data, key, settings) -> model`, where `model.predict(ts, y0)`
maps a batch of initial states to rollouts and `model.invariants(y)` maps one state to a
vector. A model may lack either. Give each family of methods a file of its own: a stored
run is reused until code that this file imports changes.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import systems

from .paper.published import N_RUNS, N_TIMES


@dataclasses.dataclass(frozen=True)
class Method:
    """A column of the tables.

    Attributes:
        function: `"module:name"`. It is imported only by the process that runs it.
        systems: The only systems that it applies to, if not all.
        heading: What tables and figures call it, if not by its name in `METHODS`.
    """

    function: str
    systems: Sequence[str] | None = None
    heading: str | None = None


@dataclasses.dataclass(frozen=True)
class Sweep:
    """One set of tables: every method on every variant of every system.

    Attributes:
        title: The tables' heading.
        systems: Names in `systems.SYSTEMS`.
        methods: Names in `METHODS`.
        variants: Changes to `Settings`, such as `{"noise": 0.1}`, each giving a row.
        quick_variants: Those of a quick run, if not all.
        quick_methods: Those of a quick run, if not all.
    """

    title: str
    systems: Sequence[str]
    methods: Sequence[str]
    variants: Sequence[dict[str, Any]] = ({},)
    quick_variants: Sequence[dict[str, Any]] = ()
    quick_methods: Sequence[str] = ()


METHODS = {
    "baseline": Method("experiments.paper.recipe:baseline"),
    "concernet": Method("experiments.paper.recipe:concernet"),
    "default": Method("experiments.defaults:default", heading="conserve.fit"),
    "unprojected": Method(
        "experiments.defaults:unprojected", heading="conserve.fit, no laws"
    ),
    "floor": Method(
        "experiments.baselines.floor:floor",
        list(systems.PAPER | systems.SMALL),
        heading="true equations, fitted",
    ),
    "comet": Method("experiments.baselines.comet:comet"),
    "comet-tuned": Method("experiments.baselines.comet:tuned"),
    "hnn": Method("experiments.baselines.hnn:hnn", ["spring", "kepler"]),
    "sindy": Method("experiments.baselines.sindy:sindy"),
    "concernet-annealed": Method("experiments.paper.recipe:annealed"),
    "improved": Method("experiments.paper.improved:improved", heading="tuned networks"),
    "improved-unprojected": Method(
        "experiments.paper.improved:unprojected",
        heading="tuned networks, no projection",
    ),
    "contrastive": Method("experiments.paper.recipe:contrastive"),
    "discover": Method("experiments.discovery:counted"),
    "discover-told": Method("experiments.discovery:told"),
}


def heading(method: str) -> str:
    """What tables and figures call a method."""
    return (method in METHODS and METHODS[method].heading) or method


_FURTHER = ["pendulum", "lotka-volterra", "rigid-body"]

SWEEPS = {
    "paper": Sweep(
        "The paper's four systems",
        list(systems.PAPER),
        ["baseline", "concernet", "improved", "default", "unprojected", "floor"],
        # The other two take minutes even with their training cut short.
        quick_methods=["baseline", "concernet", "default", "floor"],
    ),
    "improved": Sweep(
        "The improved recipe, with and without the projection",
        list(systems.PAPER),
        ["concernet", "improved", "improved-unprojected"],
    ),
    "states": Sweep(
        "From states alone",
        ["spring", "chemical", "heat", *_FURTHER],
        ["default", "unprojected"],
        [{"derivatives": False}],
    ),
    "annealed": Sweep(
        "The paper's recipe with a decaying learning rate for the invariant",
        ["chemical"],
        ["baseline", "concernet", "concernet-annealed"],
    ),
    "small": Sweep(
        "The smaller data sets of the paper's released code",
        list(systems.SMALL),
        ["baseline", "concernet", "default"],
    ),
    "noise": Sweep(
        "Noise",
        list(systems.PAPER),
        ["baseline", "concernet", "default"],
        [{"noise": noise} for noise in (0.0, 0.01, 0.1, 1.0)],
    ),
    "efficiency": Sweep(
        "Data efficiency",
        list(systems.PAPER),
        ["contrastive", "discover"],
        [{"n_runs": r, "n_times": t} for t in N_TIMES for r in N_RUNS],
        [{"n_runs": 5, "n_times": 20}, {"n_runs": 10, "n_times": 40}],
    ),
    "two-laws": Sweep(
        "Kepler with two outputs",
        ["kepler"],
        ["contrastive", "discover-told"],
        [{"n_invariants": 2}],
    ),
    "hnn": Sweep(
        "A Hamiltonian neural network",
        ["spring", "kepler"],
        ["hnn", "concernet", "default"],
    ),
    "sindy": Sweep(
        "SINDy", ["spring", "chemical", "kepler"], ["sindy", "concernet", "default"]
    ),
    "comet": Sweep(
        "COMET", [*systems.PAPER, *_FURTHER], ["comet", "comet-tuned", "default"]
    ),
}
