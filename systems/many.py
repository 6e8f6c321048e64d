"""Further particles and grids, of any size."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ._system import States, System

Radial = Callable[[np.ndarray], np.ndarray]
Values = Float[np.ndarray, "*batch"]


def bodies(
    masses: Float[np.ndarray, " bodies"],
    strengths: Float[np.ndarray, " bodies"],
    potential: Radial,
    slope: Radial,
    *,
    axes: int,
    trap: float = 0.0,
    spacing: float = 1.2,
    speed: float = 0.3,
) -> System:
    """`H = Σ m v²/2 + Σ sᵢ sⱼ potential(rᵢⱼ) + trap Σ m r²/2`, from near a lattice."""
    count, others = len(masses), 1 - np.eye(len(masses))
    side = int(np.ceil(count ** (1 / axes)))
    points = np.array(list(itertools.product(range(side), repeat=axes)))[:count]
    split = lambda y: np.moveaxis(y.reshape(*y.shape[:-1], 2, count, axes), -3, 0)

    def separations(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d = r[..., :, None, :] - r[..., None, :, :]
        return d, np.linalg.norm(d, axis=-1) + np.eye(count)

    def field(y: States) -> States:
        r, v = split(y)
        d, distance = separations(r)
        pull = np.einsum(
            "...ij,...ija->...ia", strengths * slope(distance) / distance, d
        )
        a = -(strengths / masses)[:, None] * pull - trap * r
        return np.stack([v, a], axis=-3).reshape(y.shape)

    def energy(y: States) -> Values:
        r, v = split(y)
        pairs = (others * potential(separations(r)[1])) @ strengths @ strengths
        return ((v**2 + trap * r**2).sum(-1) @ masses + pairs) / 2

    def angular(y: States, a: int, b: int) -> Values:
        r, v = split(y)
        return (r[..., a] * v[..., b] - r[..., b] * v[..., a]) @ masses

    def initial(rng: np.random.Generator, n: int) -> States:
        r = spacing * (points - points.mean(0) + rng.normal(0, 0.03, (n, count, axes)))
        return np.stack([r, rng.normal(0, speed, r.shape)], axis=1).reshape(n, -1)

    invariants: dict[str, Callable[[States], Values]] = {"energy": energy}
    for a, b in itertools.combinations(range(axes), 2):
        invariants[f"angular {'xyz'[a]}{'xyz'[b]}"] = lambda y, a=a, b=b: angular(
            y, a, b
        )
    for a in range(axes * (trap == 0)):
        invariants[f"momentum {'xyz'[a]}"] = lambda y, a=a: split(y)[1][..., a] @ masses
    every = itertools.product(("", "v"), range(1, count + 1), "xyz"[:axes])
    return System(
        names=tuple(f"{v}{axis}{i}" for v, i, axis in every),
        field=field,
        initial=initial,
        invariants=invariants,
        n_invariants=len(invariants),
        n_runs=20,
        n_times=150,
        duration=6.0,
        horizon=2.0,
        relative_noise=True,
        complete=False,
    )


def ions(count: int) -> System:
    """Ions of different masses and charges, in a trap in three dimensions."""
    masses, charges = 1 + np.arange(count) % 4 / 2, 1 + np.arange(count) % 3 / 2
    coulomb = (lambda r: 1 / r), (lambda r: -1 / r**2)
    return bodies(masses, charges, *coulomb, axes=3, trap=2.0)


def membrane(side: int) -> System:
    """`u'' = Δu - u - u³` on a square with free edges."""
    split = lambda y: np.moveaxis(y.reshape(*y.shape[:-1], 2, side, side), -3, 0)

    def field(y: States) -> States:
        u, v = split(y)
        padded = np.pad(u, [(0, 0)] * (u.ndim - 2) + [(1, 1)] * 2, "edge")
        bend = np.diff(padded[..., 1:-1, :], 2) + np.diff(padded[..., 1:-1], 2, -2)
        return np.stack([v, bend - u - u**3], axis=-3).reshape(y.shape)

    def energy(y: States) -> Values:
        u, v = split(y)
        parts = v**2 + u**2 + u**4 / 2, np.diff(u) ** 2, np.diff(u, axis=-2) ** 2
        return np.sum([x.sum((-2, -1)) for x in parts], axis=0) / 2

    return System(
        names=tuple(f"{f}{i}_{j}" for f in "uv" for i, j in np.ndindex(side, side)),
        field=field,
        initial=lambda rng, n: rng.normal(
            0, rng.uniform(0.3, 0.7, (n, 1)), (n, 2 * side**2)
        ),
        invariants={"energy": energy},
        n_invariants=1,
        n_runs=12,
        n_times=60,
        duration=6.0,
        horizon=2.0,
        relative_noise=True,
    )


def toda(size: int) -> System:
    """Toda's ring, with the force `exp(q[i] - q[i + 1])`. It is integrable."""
    force = lambda y: np.exp(y[..., :size] - np.roll(y[..., :size], -1, -1))

    def third(y: States) -> Values:
        p = y[..., size:]
        return (p**3 / 3 + (p + np.roll(p, -1, -1)) * force(y)).sum(-1)

    return System(
        names=tuple(f"{letter}{i}" for letter in "qp" for i in range(size)),
        field=lambda y: np.concatenate(
            [y[..., size:], np.roll(force(y), 1, -1) - force(y)], axis=-1
        ),
        initial=lambda rng, n: rng.normal(0, 0.7, (n, 2 * size)),
        invariants={
            "momentum": lambda y: y[..., size:].sum(-1),
            "energy": lambda y: (y[..., size:] ** 2 / 2 + force(y)).sum(-1),
            "third": third,
        },
        n_invariants=3,
        n_runs=40,
        n_times=200,
        duration=20.0,
        relative_noise=True,
        complete=False,
    )


def shapeless(size: int) -> System:
    """Masses in wells of their own, on a ring. Their energy has no formula here."""

    def potential(q: np.ndarray) -> np.ndarray:
        wells = np.log(np.cosh(1.5 * q)) * (1 + 0.3 * np.arange(size))
        bumps = 0.8 * np.exp(-((q - np.roll(q, 1, -1)) ** 2))
        return np.sum(wells + bumps, -1) + 0.1 * q.sum(-1) ** 2

    def field(y: States) -> States:
        # The derivative by a complex step (Squire and Trapp, 1998).
        slopes = np.imag(potential(y[..., None, :size] + 1e-20j * np.eye(size))) * 1e20
        return np.concatenate([y[..., size:], -slopes], axis=-1)

    energy = lambda y: potential(y[..., :size]) + np.sum(y[..., size:] ** 2, -1) / 2
    return dataclasses.replace(
        toda(size),
        field=field,
        invariants={"energy": energy},
        n_invariants=1,
        complete=True,
    )


SHAPELESS = {f"shapeless-{2 * size}": shapeless(size) for size in (3, 4, 6)}

# A molecule with Morse's potential, which is no sum of two powers.
molecule = bodies(
    np.array([1.0, 1.6, 2.5, 1.3]),
    np.ones(4),
    lambda r: (1 - np.exp(1.5 * (1 - r))) ** 2,
    lambda r: 3 * np.exp(1.5 * (1 - r)) * (1 - np.exp(1.5 * (1 - r))),
    axes=2,
)

FURTHER = {
    "ions": ions(5),
    "molecule": molecule,
    "toda-ring": toda(12),
    "membrane": membrane(8),
}
