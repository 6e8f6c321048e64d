"""Prey and predators, at unit rates."""

import numpy as np

from ._system import States, System, columns, stack


def _field(state: States) -> States:
    x, y = columns(state)
    return stack(x * (1 - y), y * (x - 1))


lotka_volterra = System(
    names=("x", "y"),
    field=_field,
    initial=lambda rng, n: rng.uniform(0.4, 2, (n, 2)),
    invariants={"V": lambda y: (y - np.log(y)).sum(-1)},
    n_invariants=1,
)
