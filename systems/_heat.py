"""Heat in an insulated rod."""

import numpy as np

from ._system import States, System

NODES = np.linspace(-5, 5, 101)


def _field(u: States) -> States:
    padded = np.concatenate([u[..., :1], u, u[..., -1:]], axis=-1)
    return np.diff(padded, 2) / (NODES[1] - NODES[0]) ** 2


def _initial(rng: np.random.Generator, n: int) -> States:
    centre = rng.uniform(-1, 1, (n, 1))
    return np.exp(-((NODES - centre) ** 2) / (0.25 * rng.uniform(0.5, 2, (n, 1))))


heat = System(
    names=tuple(f"u{i}" for i in range(len(NODES))),
    field=_field,
    initial=_initial,
    invariants={"heat": lambda u: u.sum(-1)},
    n_invariants=1,
    n_runs=100,
    horizon=1.0,
)
