"""A reversible first-order reaction."""

import dataclasses

import numpy as np

from ._system import Sampler, States, System, stack, unit

RATES = 10 * np.exp(-np.array([5740, 7470]) / (8.31 * 250))


def _field(y: States) -> States:
    flow = RATES[0] * y[..., 0] - RATES[1] * y[..., 1]
    return stack(-flow, flow)


def _amounts(low: float, high: float) -> Sampler:
    return lambda rng, n: (
        unit(rng.uniform(0, 1, (n, 2))) * rng.uniform(low, high, (n, 1))
    )


chemical = System(
    names=("x1", "x2"),
    field=_field,
    initial=_amounts(0.1, 100.1),
    test_initial=_amounts(0, 200),
    invariants={"mass": lambda y: y.sum(-1)},
    n_invariants=1,
    horizon=10.0,
)

# The setting of the code released with the paper.
chemical_small = dataclasses.replace(chemical, n_times=30, duration=3.0)
