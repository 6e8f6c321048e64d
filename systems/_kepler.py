"""Planar orbits about a fixed mass. The third invariant is the orbit's orientation."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ._system import States, System, columns, stack, unit


def _field(state: States) -> States:
    x, y, vx, vy = columns(state)
    cube = np.hypot(x, y) ** 3
    return stack(vx, vy, -x / cube, -y / cube)


def _energy(state: States) -> Float[np.ndarray, "*batch"]:
    x, y, vx, vy = columns(state)
    return (vx**2 + vy**2) / 2 - 1 / np.hypot(x, y)


def _angular_momentum(state: States) -> Float[np.ndarray, "*batch"]:
    x, y, vx, vy = columns(state)
    return x * vy - y * vx


def _at_pericentre(rng: np.random.Generator, n: int) -> States:
    ux, uy = columns(unit(rng.uniform(-1, 1, (n, 2))))
    radius = rng.uniform(0.1, 1, n)
    speed = np.sqrt(rng.uniform(1, 1.3, n) / radius)
    return stack(radius * ux, radius * uy, speed * uy, -speed * ux)


def _anywhere(rng: np.random.Generator, n: int) -> States:
    ux, uy = columns(unit(rng.normal(size=(n, 2))))
    radius = rng.uniform(0.7, 1.4, n)
    along = np.sqrt(rng.uniform(0.7, 1.3, n) / radius)
    out = rng.uniform(-0.3, 0.3, n)
    return stack(radius * ux, radius * uy, along * uy + out * ux, out * uy - along * ux)


kepler = System(
    names=("x", "y", "vx", "vy"),
    field=_field,
    initial=_at_pericentre,
    invariants={"energy": _energy, "angular momentum": _angular_momentum},
    n_invariants=3,
    horizon=5.0,
)

kepler_wide = dataclasses.replace(kepler, initial=_anywhere, n_runs=100)
