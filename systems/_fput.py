"""Fermi–Pasta–Ulam–Tsingou rings: unit masses on springs of force `d + d³`."""

import numpy as np
from jaxtyping import Float

from ._system import States, System


def _ring(size: int, spread: float) -> System:
    stretch = lambda y: np.roll(y[..., :size], -1, -1) - y[..., :size]

    def field(y: States) -> States:
        d = stretch(y)
        force = d * (1 + d * d)
        return np.concatenate([y[..., size:], force - np.roll(force, 1, -1)], axis=-1)

    def energy(y: States) -> Float[np.ndarray, "*batch"]:
        d = stretch(y)
        return (y[..., size:] ** 2 / 2 + d**2 / 2 + d**4 / 4).sum(-1)

    return System(
        names=tuple(f"{letter}{i}" for letter in "qp" for i in range(size)),
        field=field,
        initial=lambda rng, n: rng.normal(0, spread, (n, 2 * size)),
        invariants={"momentum": lambda y: y[..., size:].sum(-1), "energy": energy},
        n_invariants=2,
        n_runs=40,
        n_times=200,
        duration=30.0,
        relative_noise=True,
    )


fput_4 = _ring(4, 0.7)
fput_16 = _ring(16, 0.5)
