"""Lagrange's equations, which are linear in the coefficients `c` of their terms.

    M(q) a + Ṁ v - ∂(½ vᵀ M v - V)/∂q = friction + applied forces + Gᵀ λ

Here `M = Σ c φ(q) B`, `V = Σ c φ(q)`, a force is `c φ(q, u) b`, and friction is
`-c g(|D v|) |D v|ᵖ Dᵀ D v`, which takes energy out if `c > 0`. The multipliers `λ` keep
rigid links at their length. Samples lie on the last axis, where NumPy is fastest.
"""

from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..._terms import Numbers, Terms, product, term_gradients, term_values

Vectors = Float[Numbers, "positions samples"]
Coefficients = Float[Numbers, " coefficients"]

# The exponents `p`.
DRY, VISCOUS, QUADRATIC = -1.0, 0.0, 1.0
# Dry friction turns round within this share of the typical speed, rather than at once.
CREEP = 0.02
# No pivot of the mass matrix falls below this share of its diagonal entry.
_LEAST_PIVOT = 1e-6
_TINY = 1e-12


class Mechanism(eqx.Module):
    """The terms, in the order mass, potential, applied force, friction.

    Attributes:
        terms: `φ`, for each coefficient but friction's, of positions and inputs.
        masses: `B`.
        forces: `b`.
        frictions: `D`, scaled so that `|D v|` is typically one.
        exponents: `p`.
        bands: The `(w, b)` in `g(s) = exp(-(w s + b)²)`. They are zero for a law of
            friction, and otherwise make one unit of a radial basis network.
        links: With `anchors`, gives each link's unit vector as `links @ q + anchors`.
    """

    terms: Terms
    masses: Float[Numbers, "masses positions positions"]
    forces: Float[Numbers, "forces positions"]
    frictions: Float[Numbers, "frictions 2 positions"]
    exponents: Float[Numbers, " frictions"]
    bands: Float[Numbers, "frictions 2"]
    links: Float[Numbers, "links 2 positions"]
    anchors: Float[Numbers, "links 2"]

    def __len__(self) -> int:
        return len(self.terms) + len(self.frictions)

    @property
    def parts(self) -> tuple[slice, slice, slice, slice]:
        """Where the coefficients of mass, potential, force and friction are."""
        first, last = len(self.masses), len(self.terms)
        middle = last - len(self.forces)
        return (
            slice(first),
            slice(first, middle),
            slice(middle, last),
            slice(last, None),
        )

    def keeping(self, support: Bool[np.ndarray, " coefficients"]) -> "Mechanism":
        """Some of the terms."""
        mass, _, force, friction = (support[part] for part in self.parts)
        return Mechanism(
            self.terms[support[: len(self.terms)]],
            self.masses[mass],
            self.forces[force],
            self.frictions[friction],
            self.exponents[friction],
            self.bands[friction],
            self.links,
            self.anchors,
        )


class Forces(NamedTuple):
    """What Lagrange's equations hold at some states.

    Attributes:
        values: `φ` of each term of the mass matrix.
        each: Each term's force for a coefficient of one, all but `-M a`.
        normals: `G`.
        curvature: What `G a` must be.
    """

    values: Float[Numbers, "masses samples"]
    each: Float[Numbers, "coefficients positions samples"]
    normals: Float[Numbers, "links positions samples"]
    curvature: Float[Numbers, "links samples"]


def forces(
    mechanism: Mechanism,
    x: Float[Numbers, "samples arguments"],
    v: Vectors,
    xp: ModuleType = np,
) -> Forces:
    """The forces at the positions and inputs `x`, and the velocities `v`."""
    m, size = mechanism, len(v)
    mass, potential, force, _ = m.parts
    values = term_values(m.terms, x, xp).T
    slopes = term_gradients(m.terms, x, xp)[:size].transpose(2, 0, 1)
    momenta = product(m.masses, v, xp)
    inertial = slopes[mass] * _dot(momenta, v / 2) - momenta * _dot(slopes[mass], v)
    applied = xp.asarray(m.forces, v.dtype)[..., None] * values[force, None]

    sliding = product(m.frictions, v, xp)
    exponents = xp.asarray(m.exponents, v.dtype)[:, None, None]
    square = _dot(sliding, sliding)
    speed = xp.sqrt(
        square + xp.where(exponents == DRY, CREEP**2, _TINY).astype(v.dtype)
    )
    law = xp.where(
        exponents == DRY, 1 / speed, xp.where(exponents == VISCOUS, 1, speed)
    )
    w, b = xp.asarray(m.bands, v.dtype).T[..., None, None]
    law = law * xp.exp(-((w * speed + b) ** 2))
    friction = product(m.frictions.swapaxes(1, 2), sliding * -law, xp)

    # With g = (|e|² - 1) / 2 for a link e, g'' + 2 g' + g = 0 draws a state that is off
    # the constraint back to it (Baumgarte, 1972).
    e = product(m.links, x.T[:size], xp) + xp.asarray(m.anchors, v.dtype)[..., None]
    rate = product(m.links, v, xp)
    curvature = (1 - _dot(e, e)) / 2 - _dot(rate, rate + 2 * e)
    return Forces(
        values[mass],
        xp.concatenate([inertial, -slopes[potential], applied, friction]),
        product(m.links.swapaxes(1, 2), e, xp),
        curvature[:, 0],
    )


def mass_matrices(
    mechanism: Mechanism,
    c: Coefficients,
    values: Float[Numbers, "masses samples"],
    xp: ModuleType = np,
) -> Float[Numbers, "positions positions samples"]:
    """`M`, from the values of its terms."""
    return product(mechanism.masses.transpose(1, 2, 0) * c[: len(values)], values, xp)


def accelerations(
    mechanism: Mechanism, c: Coefficients, f: Forces, xp: ModuleType = np
) -> Vectors:
    """The solution of Lagrange's equations."""
    count, size, samples = f.each.shape
    total = product(c, f.each.reshape(count, size * samples), xp).reshape(size, samples)
    mass = mass_matrices(mechanism, c, f.values, xp)
    return _respond(mass, f.normals, total[None], f.curvature, xp)[0]


def responses(
    mechanism: Mechanism, c: Coefficients, f: Forces, a: Vectors
) -> Float[np.ndarray, "coefficients positions samples"]:
    """The derivative of the accelerations `a` in each coefficient."""
    each = np.array(f.each)
    each[: len(f.values)] -= (mechanism.masses @ a) * f.values[:, None]
    mass = mass_matrices(mechanism, c, f.values)
    return np.asarray(_respond(mass, f.normals, each, 0 * f.curvature, np))


def _dot(a: Numbers, b: Numbers) -> Numbers:
    return (a * b).sum(axis=-2, keepdims=True)


def _respond(
    mass: Numbers, normals: Numbers, loads: Numbers, curvature: Numbers, xp: ModuleType
) -> Numbers:
    """For each load, the `a` with `M a = load + Gᵀ λ` and `G a = curvature`."""
    free = _solve(mass, loads, xp)
    if len(normals) == 0:
        return free
    pulled = _solve(mass, normals, xp)
    along = lambda a: _dot(a[:, None], normals[None])[:, :, 0]
    multipliers = _solve(along(pulled), curvature[None] - along(free), xp)
    return free + (multipliers[:, :, None] * pulled[None]).sum(axis=1)


def _solve(matrix: Numbers, right: Numbers, xp: ModuleType) -> Numbers:
    """Gaussian elimination on small positive matrices, unrolled over their rows.

    The floor on the pivots keeps a matrix positive far outside the data too (Gill,
    Murray and Wright, "Practical Optimization", §4.4.2).
    """
    size = len(matrix)
    rows, b = list(matrix), [right[:, i] for i in range(size)]
    pivots = []
    for i in range(size):
        pivots.append(xp.maximum(rows[i][i], _LEAST_PIVOT * abs(matrix[i, i]) + _TINY))
        for j in range(i + 1, size):
            ratio = rows[j][i] / pivots[i]
            rows[j], b[j] = rows[j] - ratio[None] * rows[i], b[j] - ratio[None] * b[i]
    for i in reversed(range(size)):
        for j in range(i + 1, size):
            b[i] = b[i] - rows[i][j][None] * b[j]
        b[i] = b[i] / pivots[i][None]
    return xp.stack(b, axis=1)
