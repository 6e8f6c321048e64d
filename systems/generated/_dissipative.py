"""Flows with no law.

Almost every run ends on one of a few attractors. A continuous invariant is constant on
the basin of each, and so everywhere. The runs are long enough to show the approach, and
end before they are mostly at rest.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

from .._system import System
from ._hamiltonian import PLANE, Made, box, hamiltons_equations, kinetic, p1, p2, q1, q2
from ._probes import period, roughly
from ._symbolic import number, potential, text, vector

# A gradient flow's fastest mode is at most this many times as fast as its slowest.
STIFFNESS = 8.0


def damped(rng: np.random.Generator, noise: float) -> Made:
    """One or two oscillators, each of which loses most of its energy in a period."""
    symbols = (q1, p1) if rng.random() < 0.6 else PLANE
    half = len(symbols) // 2
    pairs = list(zip(symbols[:half], symbols[half:], strict=True))
    energy = sympy.Add(*(kinetic(rng, p) + potential(rng, q) for q, p in pairs))
    if p2 in symbols:
        energy += number(rng, 0.1, 0.5) * (q1 - q2) ** 2
    field = hamiltons_equations(symbols, energy)
    time = period(_system(symbols, field)[0], rng)
    for i, (_, p) in enumerate(pairs):
        # Linear friction alone takes 1 - exp(-1.2) = 70 % of the energy a period.
        cubic = number(rng, 0.3, 1) * p**3 * int(rng.integers(2))
        field[half + i] -= (number(rng, 1.2, 3) * p + cubic) / time
    system, description = _system(symbols, field)
    return dataclasses.replace(system, duration=time * rng.uniform(2, 4)), description


def limit_cycle(rng: np.random.Generator, noise: float) -> Made:
    """Van der Pol's oscillator or Rayleigh's, with a spring that may harden."""
    force = number(rng, 0.5, 2) * q1 + number(rng, 0.2, 1) * q1**3 * int(
        rng.integers(2)
    )
    squared = [q1**2, p1**2 / 3][rng.integers(2)]
    pump = number(rng, 0.3, 0.8) * (1 - number(rng, 2, 5) * squared) * p1
    system, description = _system((q1, p1), [p1, pump - force])
    duration = period(system, rng) * rng.uniform(1.5, 2.5)
    return dataclasses.replace(system, duration=duration), description


def gradient_flow(rng: np.random.Generator, noise: float) -> Made:
    """Descent of a strictly convex potential in two to four dimensions."""
    size = int(rng.integers(2, 5))
    symbols = sympy.symbols(f"x1:{size + 1}")
    shapes = [
        lambda u: u**2 / 2,
        lambda u: u**4 / 4,
        sympy.exp,
        lambda u: sympy.sqrt(1 + u**2),
    ]
    height = sympy.Add(*(number(rng, 0.25, 1) * x**2 for x in symbols))
    for _ in range(size):
        i, j = rng.choice(size, 2, replace=False)
        ridge = number(rng, 0.4, 0.9) * symbols[i] + rng.uniform(-0.7, 0.7) * symbols[j]
        height += number(rng, 0.5, 2) * shapes[rng.integers(len(shapes))](ridge)
    system, _ = _system(symbols, [-sympy.diff(height, x) for x in symbols])
    rest = roughly(system, np.array([0, 20.0]), np.zeros((1, size)))[0, -1]
    hessian = vector(symbols, list(sympy.hessian(height, symbols)))(rest)
    rates = np.linalg.eigvalsh(hessian.reshape(size, size).astype(float))
    if rates[-1] > STIFFNESS * rates[0]:
        return None
    duration = rng.uniform(2, 4) / rates[0]
    system = dataclasses.replace(system, duration=duration, n_times=60)
    return system, f"descent of {text(height)}"


def _system(symbols: Sequence[Symbol], field: Sequence[Expr]) -> tuple[System, str]:
    system = System(
        names=tuple(map(str, symbols)),
        field=vector(symbols, field),
        initial=box(len(symbols)),
        invariants={},
        n_invariants=0,
    )
    equations = (f"{x}' = {text(f)}" for x, f in zip(symbols, field, strict=True))
    return system, ", ".join(equations)
