"""A mechanism's equations of motion, in the user's columns and units."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._terms import Expr
from ..._terms._formula import number, rounding_errors, supported
from ..._terms._text import write
from .._kind import Covariance, Frame, Summary
from ._field import MechanicalField
from ._formulas import energy, loads, rate, rounded, speed, square, written
from ._mechanism import DRY

if TYPE_CHECKING:
    from sympy import Matrix
else:
    Matrix = object  # SymPy is imported only to write a formula.

# The digits of a link's length and pivot.
_GEOMETRY = 1e-5


class _Lagrange(NamedTuple):
    """`q' = g v` and `mass v' = force + Σ λ ∇link`, with every link zero."""

    energy: Expr
    rate: Expr
    q: Matrix
    v: Matrix
    g: Matrix
    mass: Matrix
    force: Matrix
    links: list[Expr]


def equations(
    field: MechanicalField, frame: Frame, covariance: Covariance
) -> list[Expr]:
    """Lagrange's equations solved for the rates."""
    import sympy

    _, _, q, v, g, mass, force, links = _lagrange(field, frame, covariance)
    a = _solve(mass, force)
    if links:
        gap, pull = (
            sympy.Matrix(links),
            supported(1 / frame.time, _GEOMETRY / frame.time),
        )
        normals = gap.jacobian(q) * g
        curvature = (
            -(normals * v).jacobian(q) * g * v - 2 * pull * normals * v - pull**2 * gap
        )
        pulled = _solve(mass, normals.T)
        a += pulled * _solve(normals * pulled, curvature - normals * a)
    rates = [*(g * v), *a]
    return [rates[i] for i in np.argsort(np.ravel(field.coordinates))]


def summary(field: MechanicalField, frame: Frame, covariance: Covariance) -> Summary:
    """The equations with the mass matrix on the left, where they are far shorter."""
    import sympy

    m = field.mechanism
    changes = bool(len(m.frictions) or len(m.forces))
    if field.has_network:
        return Summary(
            [], ("(no short formula)", "(no short formula)") if changes else None
        )
    s = _lagrange(field, frame, covariance)
    left, right = s.mass * s.v.applyfunc(lambda x: sympy.Symbol(f"{x}'")), s.force
    for i, link in enumerate(s.links):
        normal = sympy.Matrix([link]).jacobian(s.q) * s.g
        right -= sympy.Symbol(f"tension{i + 1}") * normal.T
    lines = [f"{write(x)}' = {write(y)}" for x, y in zip(s.q, s.g * s.v, strict=True)]  # pyright: ignore[reportArgumentType]
    lines += [f"{write(x)} = {write(y)}" for x, y in zip(left, right, strict=True)]  # pyright: ignore[reportArgumentType]
    lines += [f"{write(2 * link)} = 0" for link in s.links]
    return Summary(lines, (write(s.energy), write(s.rate)) if changes else None)


def _lagrange(
    field: MechanicalField, frame: Frame, covariance: Covariance
) -> _Lagrange:
    import sympy

    m, (positions, velocities) = field.mechanism, np.asarray(field.coordinates)
    h = energy(field, frame, covariance)
    q, v = (
        sympy.Matrix([frame.symbols[j] for j in x]) for x in (positions, velocities)
    )
    total = rounded(
        written(
            h._replace(covariance=np.diag(rounding_errors(h.covariance) ** 2)), frame
        )
    )
    potential = total.xreplace(dict.fromkeys(v, sympy.Integer(0)))  # pyright: ignore[reportArgumentType, reportCallIssue]
    ratios = (
        field.factors * frame.scale[positions] / frame.scale[velocities] / frame.time
    )
    g = sympy.diag(*map(number, ratios))
    momenta = sympy.Matrix([total]).jacobian(v).T
    force = (
        g * sympy.Matrix([total - 2 * potential]).jacobian(q).T  # pyright: ignore[reportOperatorIssue]
        - momenta.jacobian(q) * g * v
    )
    force = force.applyfunc(lambda x: sympy.expand_mul(x))
    applied, frictions = loads(field, frame, h.unit, covariance)
    for summand, b in applied:
        force += rounded([summand]) * sympy.Matrix(b)
    for c, error, s, p, creep in frictions:
        law = (
            1 / sympy.sqrt(square(s) + supported(creep**2, creep**2 / 100))
            if p == DRY
            else speed(s) ** int(p)
        )
        force -= (
            sympy.Matrix(s).jacobian(v).T
            * (sympy.Matrix(s) * law)
            * supported(c, error)
        )
    links = []
    for link, anchor in zip(m.links / frame.scale[positions], m.anchors, strict=True):
        shift, size = anchor - link @ frame.origin[positions], np.abs(link).max()
        e = sympy.Matrix(link / size).applyfunc(lambda x: number(float(x))) * q
        e += sympy.Matrix([supported(float(x), _GEOMETRY / size) for x in shift / size])
        links.append((e.dot(e) - supported(size**-2, _GEOMETRY / size**2)) / 2)
    change = rounded(rate(field, frame, h.unit, covariance))
    return _Lagrange(total, change, q, v, g, momenta.jacobian(v), force, links)


def _solve(matrix: Matrix, right: Matrix) -> Matrix:
    """By cofactors, which never asks whether an expression is zero."""
    if matrix.is_diagonal():
        return matrix.applyfunc(lambda x: 1 / x if x != 0 else x) * right
    return matrix.adjugate("laplace") * right / matrix.det("laplace")
