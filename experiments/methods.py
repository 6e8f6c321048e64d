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


@dataclasses.dataclass(frozen=True)
class Method:
    """A column of the tables.

    Attributes:
        function: `"module:name"`. It is imported only by the process that runs it.
        systems: The only systems that it applies to, if not all.
    """

    function: str
    systems: Sequence[str] | None = None


@dataclasses.dataclass(frozen=True)
class Sweep:
    """One set of tables: every method on every variant of every system.

    Attributes:
        title: The tables' heading.
        systems: Names in `systems.SYSTEMS`.
        methods: Names in `METHODS`.
        variants: Changes to `Settings`, such as `{"noise": 0.1}`, each giving a row.
    """

    title: str
    systems: Sequence[str]
    methods: Sequence[str]
    variants: Sequence[dict[str, Any]] = ({},)


METHODS = {
    "baseline": Method("experiments.recipe:baseline"),
    "concernet": Method("experiments.recipe:concernet"),
    "concernet-annealed": Method("experiments.recipe:annealed"),
}

SWEEPS = {
    "paper": Sweep(
        "The paper's four systems", list(systems.PAPER), ["baseline", "concernet"]
    ),
    "annealed": Sweep(
        "The paper's recipe with a decaying learning rate for the invariant",
        ["chemical"],
        ["baseline", "concernet", "concernet-annealed"],
    ),
    "small": Sweep(
        "The smaller data sets of the paper's released code",
        list(systems.SMALL),
        ["baseline", "concernet"],
    ),
}
