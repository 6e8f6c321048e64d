"""Euler's equations for a free rigid body, in its angular momenta."""

import numpy as np

from ._system import States, System, columns, shell, stack


def _field(y: States) -> States:
    y1, y2, y3 = columns(y)
    return stack(y2 * y3 / 2, -y1 * y3, y1 * y2 / 2)


rigid_body = System(
    names=("y1", "y2", "y3"),
    field=_field,
    initial=shell(3, 0.8, 1.6),
    invariants={
        "momentum": lambda y: (y**2).sum(-1),
        "energy": lambda y: y**2 @ np.array([0.5, 1, 1.5]) / 2,
    },
    n_invariants=2,
    n_runs=100,
)
