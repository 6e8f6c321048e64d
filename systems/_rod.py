"""Heat in a rod of 24 cells, as four modes `cos(πkx)·exp(-k²t)`."""

import numpy as np

from ._system import System

CELLS = 24
_K = np.arange(4)
_MODES = np.cos(np.pi * _K[:, None] * (np.arange(CELLS) + 0.5) / CELLS)
_GENERATOR = np.linalg.pinv(_MODES) @ (-(_K[:, None] ** 2) * _MODES)

rod = System(
    names=tuple(f"u{i}" for i in range(CELLS)),
    field=lambda u: u @ _GENERATOR,
    initial=lambda rng, n: rng.normal(size=(n, len(_K))) @ _MODES,
    invariants={"heat": lambda u: u.sum(-1)},
    n_invariants=1,
    n_runs=30,
    n_times=30,
    duration=1.0,
    horizon=1.0,
)
