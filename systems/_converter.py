"""A switched converter (White et al., NeurIPS 2023).

It keeps `0.1a² + 0.2b² + 0.5i²` whatever the switch does.
"""

from collections.abc import Callable

import numpy as np

from ._driven import Driven, Inputs
from ._system import States, columns, stack

# The switch flips only at samples, since the data could not show when else it did.
STEP = 0.1


def _field(y: States, inputs: Inputs) -> States:
    (a, b, i), u = columns(y), inputs[..., 0]
    return stack((1 - u) * i / 0.1, u * i / 0.2, -((1 - u) * a + u * b) / 0.5)


def _flipping(every: np.ndarray) -> Callable[[float], Inputs]:
    """A switch for each run, which starts at 0 and flips `every` so many samples."""
    return lambda t: (round(t / STEP) // every % 2).astype(float)


converter = Driven(
    names=("a", "b", "i"),
    input_names=("u",),
    field=_field,
    equations=("10*(1 - u)*i", "5*u*i", "-2*(1 - u)*a - 2*u*b"),
    initial=lambda rng, n: rng.uniform(0, 1, (n, 3)),
    drive=lambda rng, n: _flipping(np.full((n, 1), 15)),
    test_drive=lambda rng, n: _flipping(rng.integers(5, 26, (n, 1))),
    held=True,
    n_runs=40,
    ts=STEP * np.arange(100),
)
