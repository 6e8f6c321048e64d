"""Random systems whose invariants are known, so that nothing can be tuned to them.

A law here is a smooth function of the state. The singular ones that any decay has, such
as a ratio of two modes, do not count. Each generator rejects a system whose answer the
data could not show.
"""

import dataclasses
import string
from typing import NamedTuple

import numpy as np

from .._system import System
from . import _dissipative, _hamiltonian, _reactions

# Each makes a system and its description, or `None` if that one would be unfair.
KINDS = {
    "well": _hamiltonian.well,
    "two-wells": _hamiltonian.two_wells,
    "central-force": _hamiltonian.central_force,
    "bond": _hamiltonian.bond,
    "chaotic": _hamiltonian.chaotic,
    "reactions": _reactions.reactions,
    "damped": _dissipative.damped,
    "limit-cycle": _dissipative.limit_cycle,
    "gradient-flow": _dissipative.gradient_flow,
}
# Seeds take these in turn: 40 % Hamiltonians, 30 % networks, and 30 % with no law.
_ROTA = (
    *("well", "reactions", "damped", "central-force", "reactions"),
    *("gradient-flow", "two-wells", "reactions", "limit-cycle", "well"),
    *("chaotic", "reactions", "damped", "bond", "reactions"),
    *("gradient-flow", "well", "reactions", "damped", "chaotic"),
)
NOISE = (1e-3, 2e-2)
RUNS = (10, 50)


class Draw(NamedTuple):
    """A system, to be observed with noise of this share of each column's deviation."""

    kind: str
    system: System
    noise: float
    description: str


def kind_of(seed: int) -> str:
    """Which of `KINDS` a seed draws."""
    return _ROTA[seed % len(_ROTA)]


def draw(seed: int) -> Draw:
    """The system of this seed, in random units, offsets and order of columns.

    Example:
        ```python
        kind, system, noise, description = draw(7)
        data = system.observe(7, noise=noise, derivatives=False)
        ```
    """
    rng = np.random.default_rng([seed, 3])
    noise = float(np.exp(rng.uniform(*np.log(NOISE))))
    made = None
    while made is None:
        made = KINDS[kind_of(seed)](rng, noise)
    system, columns = _disguise(rng, made[0])
    return Draw(kind_of(seed), system, noise, f"{made[1]}; {columns}")


def _disguise(rng: np.random.Generator, system: System) -> tuple[System, str]:
    """The system as an instrument records it, and what each column then is."""
    size = len(system.names)
    order = rng.permutation(size)
    *units, time = 10 ** (rng.uniform(-2, 2, size + 1) * (rng.random() < 0.75))
    # An offset is nothing or plain to see: a tiny one would hide the terms it adds.
    offsets = rng.choice([-1, 0, 1], size) * rng.uniform(0.5, 3, size)
    offsets *= np.array(units) * (rng.random() < 0.5)
    original = lambda y: (y[..., np.argsort(order)] - offsets) / units
    names = tuple(string.ascii_lowercase[:size])
    recorded = dataclasses.replace(
        system,
        names=names,
        field=lambda y: (system.field(original(y)) * units / time)[..., order],
        initial=lambda rng, n: (system.initial(rng, n) * units + offsets)[..., order],
        invariants={
            name: lambda y, h=h: h(original(y)) for name, h in system.invariants.items()
        },
        n_runs=int(rng.integers(*RUNS, endpoint=True)),
        duration=system.duration * time,
        horizon=system.duration * time,
        relative_noise=True,
    )
    columns = (
        f"{name} = {units[i]:.4g}*{system.names[i]}"
        + f" {offsets[i]:+.4g}" * bool(offsets[i])
        for name, i in zip(names, order, strict=True)
    )
    return recorded, ", ".join(columns)
