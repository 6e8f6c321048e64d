"""Two coupled oscillators, whose frequencies have an irrational ratio."""

import numpy as np
from jaxtyping import Float

from ._system import States, System, columns, stack


def _field(y: States) -> States:
    x1, x2, v1, v2 = columns(y)
    return stack(v1, v2, x2 - 2 * x1, x1 - 2 * x2)


def _mode_energy(y: States, sign: int) -> Float[np.ndarray, "*batch"]:
    x1, x2, v1, v2 = columns(y)
    return ((v1 + sign * v2) ** 2 + (2 - sign) * (x1 + sign * x2) ** 2) / 4


oscillators = System(
    names=("x1", "x2", "v1", "v2"),
    field=_field,
    initial=lambda rng, n: rng.uniform(-1, 1, (n, 4)),
    invariants={
        "slow mode": lambda y: _mode_energy(y, 1),
        "fast mode": lambda y: _mode_energy(y, -1),
    },
    n_invariants=2,
    n_runs=100,
    duration=20.0,
)
