"""An undamped Duffing oscillator: a particle in a double well."""

import numpy as np
from jaxtyping import Float

from ._system import States, System, columns, stack


def _field(y: States) -> States:
    x, v = columns(y)
    return stack(v, x - x**3)


def _energy(y: States) -> Float[np.ndarray, "*batch"]:
    x, v = columns(y)
    return v**2 / 2 - x**2 / 2 + x**4 / 4


duffing = System(
    names=("x", "v"),
    field=_field,
    initial=lambda rng, n: rng.uniform(-1.5, 1.5, (n, 2)),
    invariants={"energy": _energy},
    n_invariants=1,
)
