"""Systems that played no part in choosing `discover`'s defaults. Keep it so."""

import numpy as np

from ._system import States, System, columns, stack


def _cyclic(state: States) -> States:
    x, y, z = columns(state)
    return stack(x * (y - z), y * (z - x), z * (x - y))


def _spherical(state: States) -> States:
    theta, rise, spin = columns(state)
    sin, cos = np.sin(theta), np.cos(theta)
    return stack(rise, sin * (cos * spin**2 - 1), -2 * rise * spin * cos / sin)


def _rossler(state: States) -> States:
    x, y, z = columns(state)
    return stack(-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7))


UNSEEN = {
    "three-species-cycle": System(
        names=("x", "y", "z"),
        field=_cyclic,
        initial=lambda rng, n: rng.uniform(0.3, 1.7, (n, 3)),
        invariants={"total": lambda y: y.sum(-1), "product": lambda y: y.prod(-1)},
        n_invariants=2,
    ),
    "spherical-pendulum": System(
        names=("theta", "rise", "spin"),
        field=_spherical,
        initial=lambda rng, n: rng.uniform((0.5, -0.5, 0.6), (1.3, 0.5, 1.6), (n, 3)),
        invariants={
            "momentum": lambda y: np.sin(y[..., 0]) ** 2 * y[..., 2],
            "energy": lambda y: (
                (y[..., 1] ** 2 + (np.sin(y[..., 0]) * y[..., 2]) ** 2) / 2
                - np.cos(y[..., 0])
            ),
        },
        n_invariants=2,
    ),
    "toda-oscillator": System(
        names=("x", "v"),
        field=lambda y: stack(y[..., 1], 1 - np.exp(y[..., 0])),
        initial=lambda rng, n: rng.uniform(-1.5, 1.5, (n, 2)),
        invariants={
            "energy": lambda y: y[..., 1] ** 2 / 2 + np.exp(y[..., 0]) - y[..., 0]
        },
        n_invariants=1,
    ),
    "rossler": System(
        names=("x", "y", "z"),
        field=_rossler,
        initial=lambda rng, n: rng.uniform((-8, -8, 0), (8, 8, 4), (n, 3)),
        invariants={},
        n_invariants=0,
    ),
}
