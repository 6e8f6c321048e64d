"""Hamiltonians of random terms.

With two degrees of freedom the count depends on integrability. So each of these either
has its second law by a symmetry, or is seen to be chaotic. In each, every quartic that
is not a function of the known laws is seen to move by more than the noise.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

from .._system import Sampler, System, columns, stack
from ..gradients import gradients
from ._probes import Runs, least_further_motion, period, roughly, separation
from ._symbolic import number, potential, scalar, text, vector

q1, q2, p1, p2 = sympy.symbols("q1 q2 p1 p2")
PLANE = (q1, q2, p1, p2)

# What is not conserved moves by at least this many times the noise, and by this share
# of the columns' deviations, so that it is not an approximate law either.
MARGIN, LEAST_MOTION = 3.0, 0.03
# Without any one of its terms, a law scatters by this share of the noise. Over the
# thousand samples of the smallest draw, that is 15 standard errors.
LEAST_TERM = 0.5
# Neighbours on regular orbits part in proportion to time: some 100-fold over a probe.
CHAOTIC_GROWTH = 3000.0

Made = tuple[System, str] | None


def well(rng: np.random.Generator, noise: float) -> Made:
    """One degree of freedom, whose laws are all functions of the energy."""
    laws = {"energy": kinetic(rng, p1) + potential(rng, q1)}
    return _checked(rng, noise, (q1, p1), laws, box(2))


def two_wells(rng: np.random.Generator, noise: float) -> Made:
    """Two that do not interact. Their frequencies vary, so no resonance adds a law."""
    first, second = (
        kinetic(rng, p) + potential(rng, q) for q, p in [(q1, p1), (q2, p2)]
    )
    return _checked(
        rng, noise, PLANE, {"energy": first + second, "first": first}, box(4)
    )


def bond(rng: np.random.Generator, noise: float) -> Made:
    """Two masses on a line, with a potential between them."""
    energy = kinetic(rng, p1) + kinetic(rng, p2) + potential(rng, (q1 - q2) / 2)

    def initial(rng: np.random.Generator, n: int) -> np.ndarray:
        # A small momentum keeps the pair's drift from dwarfing its vibration.
        first, second, push, drift = columns(box(4)(rng, n))
        return stack(first, second, drift / 8 + push, drift / 8 - push)

    return _checked(rng, noise, PLANE, {"energy": energy, "momentum": p1 + p2}, initial)


def central_force(rng: np.random.Generator, noise: float) -> Made:
    """Orbits that precess: neither potential with a third law (Bertrand) is here."""
    square, a, b = q1**2 + q2**2, number(rng, 0.5, 2), number(rng, 0.5, 2)
    wells = [
        a * square**2 / 4,
        (-1) ** int(rng.integers(2)) * a * square / 2 + b * square**2 / 4,
        2 * a * sympy.sqrt(square),
        2 * a * sympy.log(square),
        a * square / 2 + b / (4 * square),
        a * square / 2 - b / (2 * sympy.sqrt(square)),
    ]
    energy = number(rng, 0.25, 1) * (p1**2 + p2**2) + wells[rng.integers(len(wells))]

    def initial(rng: np.random.Generator, n: int) -> np.ndarray:
        # Enough angular momentum keeps every orbit off the centre.
        radius, out, along = rng.uniform((0.8, -0.8, 0.8), (1.6, 0.8, 1.6), (n, 3)).T
        direction = np.exp(2j * np.pi * rng.uniform(size=n))
        z = radius * direction
        p = (out + 1j * along * rng.choice([-1, 1], n)) * direction
        return stack(z.real, z.imag, p.real, p.imag)

    laws = {"energy": energy, "angular momentum": q1 * p2 - q2 * p1}
    return _checked(rng, noise, PLANE, laws, initial)


def chaotic(rng: np.random.Generator, noise: float) -> Made:
    """Two that are strongly coupled, and keep the energy alone."""
    couplings = [
        number(rng, 2, 6) * q1**2 * q2**2,
        number(rng, 2, 6) * q1**2 * q2**2 + number(rng, 0.5, 1) * q1 * q2,
        number(rng, 1, 2) * sympy.cos(2 * q1 - 2 * q2),
    ]
    energy = couplings[rng.integers(len(couplings))]
    for q, p in [(q1, p1), (q2, p2)]:
        energy += kinetic(rng, p) + potential(rng, q) / 2
    if made := _checked(rng, noise, PLANE, {"energy": energy}, box(4)):
        system, y0 = made[0], box(4)(rng, 20)
        ts = np.linspace(0, 4 * system.duration, 20)
        growth = separation(system, ts, y0, y0 + 1e-7 * rng.normal(size=y0.shape))
        if np.median(growth[:, -1]) > CHAOTIC_GROWTH:
            return made
    return None


def kinetic(rng: np.random.Generator, p: Symbol) -> Expr:
    """`p²/2m`, for a random mass."""
    return number(rng, 0.25, 1) * p**2


def box(size: int) -> Sampler:
    """States that fill a cube about the origin."""
    return lambda rng, n: rng.uniform(-1.5, 1.5, (n, size))


def hamiltons_equations(symbols: Sequence[Symbol], energy: Expr) -> list[Expr]:
    """`q' = ∂H/∂p` and `p' = -∂H/∂q`, where `symbols` are the `q` and then the `p`."""
    half = len(symbols) // 2
    slopes = [sympy.diff(energy, symbol) for symbol in symbols]
    return [*slopes[half:], *(-slope for slope in slopes[:half])]


def _checked(
    rng: np.random.Generator,
    noise: float,
    symbols: Sequence[Symbol],
    laws: dict[str, Expr],
    initial: Sampler,
) -> Made:
    system = System(
        names=tuple(map(str, symbols)),
        field=vector(symbols, hamiltons_equations(symbols, laws["energy"])),
        initial=initial,
        invariants={name: scalar(symbols, law) for name, law in laws.items()},
        n_invariants=len(laws),
        n_times=50 * len(symbols),
    )
    # Some 15 to 40 samples a period.
    duration = period(system, rng) * system.n_times / rng.uniform(15, 40)
    system = dataclasses.replace(system, duration=duration)
    ys = roughly(system, np.linspace(0, duration, 60), initial(rng, 30))
    if _weakest_term(symbols, laws["energy"], ys) < LEAST_TERM * noise:
        return None
    if least_further_motion(system, ys) < max(MARGIN * noise, LEAST_MOTION):
        return None
    return system, f"H = {text(laws['energy'])}"


def _weakest_term(symbols: Sequence[Symbol], law: Expr, ys: Runs) -> float:
    """The least scatter, as a relative noise, that is left by dropping one term."""
    terms = [term for term in sympy.Add.make_args(law) if term.free_symbols]
    values = vector(symbols, terms)(ys)
    changes = (values - values.mean(1, keepdims=True)).reshape(-1, len(terms))
    states = ys.reshape(-1, len(symbols))
    slopes = gradients(vector(symbols, terms), states, np.diag(states.std(0)))
    # The rest of the potential takes the term's place as well as it can.
    in_potential = [i for i, term in enumerate(terms) if not term.has(p1, p2)]
    scatters = []
    for i in in_potential:
        rest = changes[:, [j for j in in_potential if j != i]]
        fitted = rest @ np.linalg.lstsq(rest, changes[:, i])[0]
        scatters.append(np.std(changes[:, i] - fitted))
    return min(scatters) / np.sqrt(np.mean(np.sum(slopes.sum(-1) ** 2, -1)))
