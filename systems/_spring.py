"""An ideal spring and mass."""

import dataclasses

from ._system import System, stack, unit

spring = System(
    names=("q", "p"),
    field=lambda y: stack(y[..., 1], -y[..., 0]),
    initial=lambda rng, n: (
        unit(rng.uniform(-1, 1, (n, 2))) * rng.uniform(0.3, 1.2, (n, 1))
    ),
    invariants={"energy": lambda y: (y**2).sum(-1)},
    n_invariants=1,
    horizon=50.0,
)

# The setting of the code released with the paper: twice the frequency, and less data.
spring_small = dataclasses.replace(
    spring, field=lambda y: 2 * spring.field(y), n_runs=25, n_times=30, duration=3.0
)
