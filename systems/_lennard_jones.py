"""A bond that vibrates in the Lennard-Jones potential."""

import numpy as np
from jaxtyping import Float

from ._system import States, System, columns, stack


def _field(y: States) -> States:
    r, v = columns(y)
    return stack(v, 24 * (2 * r**-13 - r**-7))


def _energy(y: States) -> Float[np.ndarray, "*batch"]:
    r, v = columns(y)
    return v**2 / 2 + 4 * (r**-12 - r**-6)


lennard_jones = System(
    names=("r", "v"),
    field=_field,
    initial=lambda rng, n: rng.uniform((1.08, -0.6), (1.3, 0.6), (n, 2)),
    invariants={"energy": _energy},
    n_invariants=1,
    n_runs=30,
    duration=3.0,
    horizon=6.0,
    relative_noise=True,
)
