"""The laws of particles, written as sums."""

import numpy as np
from jaxtyping import Float

from ..._terms._bodies import PLANES, Potential
from ..._terms._stencils import superscript
from ..._terms._sums import linear_text

Vector = Float[np.ndarray, " parameters"]

# The most rows that a table shows.
_MOST_ROWS = 12


def _symbols(potential: Potential, parameters: Vector) -> tuple[str, str]:
    """The letters of the mass and of the strength; empty for one that is always 1."""
    parts = potential.split(parameters)
    mass = "m" * bool(np.any(parts.masses != 1))
    if np.all(parts.ratios == 1):
        return mass, mass
    return mass, "s" * bool(np.any(parts.strengths != 1))


def _of(letter: str, *bodies: str) -> str:
    return "".join(f"{letter}_{body} " for body in bodies) if letter else ""


def _summed(weight: str, base: str, power: int) -> str:
    """`Σ weight · base ** power`, where power zero stands for the logarithm."""
    raised = base + superscript(abs(power)) * (abs(power) > 1)
    if power < 0:
        return f"Σ {weight or '1 '}/ {raised}"
    return f"Σ {weight}{raised if power else f'log {base}'}"


def energy_text(
    potential: Potential, parameters: Vector, errors: Vector, named: bool
) -> str:
    """The energy. Unless it is `named`, its pair potential is just `U`."""
    mass, strength = _symbols(potential, parameters)
    first, pair = 2 * len(potential.labels), _of(strength, "i", "j")
    values, errors = (x[first:] * potential.units() for x in (parameters, errors))
    parts = [(1 / 2, 0.0, f"Σ {_of(mass, 'i')}|v_i|²")]
    parts *= potential.velocities is not None
    if named:
        for j, power in enumerate(potential.powers):
            parts.append((values[j], errors[j], _summed(pair, "|r_i − r_j|", power)))
    else:
        parts.append((1.0, 0.0, f"Σ {pair}U(|r_i − r_j|)"))
    for j, (axis, power, by_mass) in enumerate(potential.outer, -len(potential.outer)):
        base = "|r_i|" if axis is None else f"{'xyz'[axis]}_i"
        weight = _of(mass if by_mass else strength, "i")
        parts.append((values[j], errors[j], _summed(weight, base, power)))
    return linear_text(parts)


def momentum_text(potential: Potential, parameters: Vector, law: str) -> str:
    """Any law of a `BodySums` but the energy."""
    (kind, axis), mass = law.split(), _symbols(potential, parameters)[0]
    m, moving = _of(mass, "i"), potential.velocities is not None
    if kind == "momentum":
        return f"Σ {m}{'v' * moving}{axis}_i"
    if not moving:
        return f"Σ {m}|r_i|²"
    a, b = ("xyz"[k] for k in PLANES[axis])
    if kind == "angular":
        return f"Σ {m}({a}_i v{b}_i − {b}_i v{a}_i)"
    centre = f"({a.upper()}, {b.upper()}) the centre of mass"
    return f"Σ {m}({a.upper()} v{b}_i − {b.upper()} v{a}_i), with {centre}"


def mass_table(potential: Potential, parameters: Vector, errors: Vector) -> list[str]:
    """The masses and strengths that are not all one, with their standard errors."""
    mass, strength = _symbols(potential, parameters)
    parts, spread = potential.split(parameters), potential.split(errors)
    mass_errors = np.hypot(spread.strengths, parts.masses * spread.ratios)
    columns = {strength: (parts.strengths, spread.strengths)}
    columns[mass] = parts.masses, mass_errors / np.abs(parts.ratios)
    letters = sorted(filter(None, columns))
    if not letters:
        return []
    rows = [["body", *letters]]
    for i, label in enumerate(potential.labels[:_MOST_ROWS]):
        cells = ((float(columns[x][0][i]), float(columns[x][1][i])) for x in letters)
        texts = (linear_text([(v, e, "")]) + f" ± {e:.1g}" * (e > 0) for v, e in cells)
        rows.append([label, *texts])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    more = len(potential.labels) - _MOST_ROWS
    return lines + [f"and {more} more"] * (more > 0)
