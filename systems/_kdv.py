"""The Korteweg–de Vries equation, `u' = -u·u_x - 0.03·u_xxx`, on a ring.

The spectral truncation keeps three laws exactly, and the equation's others nearly.
"""

import numpy as np
from jaxtyping import Float

from ._system import States, System

POINTS = 64
DISPERSION = 0.03
_X = 2 * np.pi * np.arange(POINTS) / POINTS
# d/dx, on the modes below 22, whose products do not alias onto one another.
_D = 1j * np.where(np.arange(POINTS // 2 + 1) < 22, np.arange(POINTS // 2 + 1), 0)


def _field(u: States) -> States:
    rfft = np.fft.rfft
    return np.fft.irfft(-_D * rfft(u * u) / 2 - DISPERSION * _D**3 * rfft(u))


def _energy(u: States) -> Float[np.ndarray, "*batch"]:
    slope = np.fft.irfft(_D * np.fft.rfft(u))
    return (DISPERSION * slope**2 / 2 - u**3 / 6).sum(-1)


def _initial(rng: np.random.Generator, n: int) -> States:
    j = np.arange(1, 4)[:, None, None]
    amplitudes = rng.normal(size=(3, n, 1)) * 0.45 / j
    waves = amplitudes * np.cos(j * _X + rng.uniform(0, 2 * np.pi, (3, n, 1)))
    return rng.uniform(-0.5, 0.5, (n, 1)) + waves.sum(0)


kdv = System(
    names=tuple(f"u{i}" for i in range(POINTS)),
    field=_field,
    initial=_initial,
    invariants={
        "mass": lambda u: u.sum(-1),
        "momentum": lambda u: (u**2).sum(-1),
        "energy": _energy,
    },
    n_invariants=3,
    n_runs=40,
    duration=8.0,
    horizon=2.0,
    relative_noise=True,
    complete=False,
)
