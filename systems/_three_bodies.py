"""Three bodies in a plane: a close pair, and a third that circles it.

Positions and velocities are held as complex numbers, and G = 1.
"""

import numpy as np
from jaxtyping import Complex, Float

from ._system import States, System, stack

MASSES = np.array([1.0, 0.7, 0.4])

Bodies = Complex[np.ndarray, "*batch 3"]
Values = Float[np.ndarray, "*batch"]


def _unpack(y: States) -> tuple[Bodies, Bodies]:
    both = y[..., ::2] + 1j * y[..., 1::2]
    return both[..., :3], both[..., 3:]


def _pack(z: Bodies, v: Bodies) -> States:
    both = np.concatenate([z, v], axis=-1)
    return stack(np.real(both), np.imag(both)).reshape(*z.shape[:-1], 12)


def _field(y: States) -> States:
    z, v = _unpack(y)
    pull = lambda d: d / np.abs(d) ** 3
    forces = [np.roll(MASSES, k) * pull(np.roll(z, k, -1) - z) for k in (1, 2)]
    return _pack(v, np.sum(forces, axis=0))


def _energy(y: States) -> Values:
    z, v = _unpack(y)
    potential = -np.roll(MASSES, 1) / np.abs(z - np.roll(z, 1, -1))
    return (np.abs(v) ** 2 / 2 + potential) @ MASSES


def _angular_momentum_of_centre(y: States) -> Values:
    z, v = _unpack(y)
    return np.imag(np.conj(z @ MASSES) * (v @ MASSES)) / MASSES.sum()


def _angular_momentum_about_centre(y: States) -> Values:
    z, v = _unpack(y)
    return np.imag(np.conj(z) * v) @ MASSES - _angular_momentum_of_centre(y)


def _initial(rng: np.random.Generator, n: int) -> States:
    z, v = (rng.normal(0, s, (n, 1, 2)) @ np.array([1, 1j]) for s in (0.5, 0.1))
    # Jacobi coordinates: each body orbits the centre of those before it.
    for k, (low, high) in ((1, (0.8, 1.2)), (2, (3.8, 5.0))):
        mass = MASSES[: k + 1].sum()
        shares = (np.arange(3) == k) - (np.arange(3) <= k) * MASSES[k] / mass
        radius = rng.uniform(low, high, (n, 1))
        direction = np.exp(2j * np.pi * rng.uniform(size=(n, 1)))
        speed = rng.uniform(0.85, 1.1, (n, 1)) * np.sqrt(mass / radius)
        z, v = z + shares * radius * direction, v + shares * speed * 1j * direction
    return _pack(z, v)


three_bodies = System(
    names=tuple(f"{v}{axis}{i}" for v in ("", "v") for i in "123" for axis in "xy"),
    field=_field,
    initial=_initial,
    invariants={
        "energy": _energy,
        "x momentum": lambda y: y[..., 6::2] @ MASSES,
        "y momentum": lambda y: y[..., 7::2] @ MASSES,
        "angular momentum about the centre": _angular_momentum_about_centre,
        "angular momentum of the centre": _angular_momentum_of_centre,
    },
    n_invariants=5,
    n_runs=40,
    n_times=300,
    duration=40.0,
    relative_noise=True,
)
