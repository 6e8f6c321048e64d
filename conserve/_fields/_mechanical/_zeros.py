"""Writing an energy about its position of rest, which is seldom a sensor's zero."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float, Int

from ..._terms import Atoms, Terms
from ..._terms._families import Cosine, Linear, Sine
from ..._terms._formula import INDISTINGUISHABLE, supported
from .._kind import Frame
from ._library import concatenate

Powers = Int[np.ndarray, "terms positions"]


class Energy(NamedTuple):
    """`coefficients @ terms(z, u)`, in the unit in which its first term is `v² / 2`.

    Attributes:
        unit: That unit, in those of the field's own coefficients.
    """

    terms: Terms
    coefficients: Float[np.ndarray, " terms"]
    covariance: Float[np.ndarray, "terms terms"]
    unit: float


def with_phases(h: Energy, slight: float) -> Energy:
    """`a cos u + b sin u = r cos(u - φ)`, with `φ` rounded as its error allows."""
    atoms = [a for a in h.terms.atoms for _ in range(len(a))]
    waves: dict[tuple, dict[type, tuple[int, int]]] = {}
    for k, row in enumerate(np.asarray(h.terms.factors)):
        for i in row[row > 0]:
            if isinstance((a := atoms[i - 1]).family, Cosine | Sine):
                key = (
                    tuple(row[(row != i) & (row > 0)]),
                    a.weight.tobytes(),
                    a.bias.tobytes(),
                )
                waves.setdefault(key, {})[type(a.family)] = k, i
    parts = {k: h.terms[[k]] for k in range(len(h.terms))}
    c, slopes = h.coefficients.copy(), np.eye(len(parts))
    for (others, _, _), wave in waves.items():
        if len(wave) < 2:
            continue
        (k, i), (j, _) = wave[Cosine], wave[Sine]
        phase, pair = math.atan(c[j] / c[k]), [k, j]
        along = np.array([math.cos(phase), math.sin(phase)])
        c[k], slopes[k, pair] = along @ c[pair], along
        across = along[::-1] * (-1, 1) / c[k]
        error = math.sqrt(max(across @ h.covariance[np.ix_(pair, pair)] @ across, 0))
        a = atoms[i - 1]
        phase *= abs(phase) > slight * np.abs(a.weight).max()
        shifted = Atoms(Cosine(), a.weight, a.bias - float(supported(phase, error)))
        rest = Terms(h.terms.atoms, np.array([[0, *others]], np.int32))[[0]]
        parts[k] = rest * Terms.powers(shifted)
        del parts[j]
    kept = list(parts)
    covariance = slopes[kept] @ h.covariance @ slopes[kept].T
    return Energy(concatenate(list(parts.values())), c[kept], covariance, h.unit)


def about_rest(h: Energy, frame: Frame, positions: np.ndarray, slight: float) -> Energy:
    """A polynomial potential with one minimum, as its Taylor series about that."""
    support, pick = h.terms.support(), np.eye(len(frame.scale))
    potential = support[:, positions].any(axis=1)
    kinetic = np.delete(support, positions, axis=1).any(axis=1)
    old = np.flatnonzero(potential & ~kinetic)
    atoms = h.terms[old].atoms
    plain = all(
        a.family == Linear()
        and np.count_nonzero(a.weight) == len(a)
        and not a.bias.any()
        for a in atoms
    )
    if not (atoms and plain and 1 in h.terms[old].degrees()):
        return h
    rows = np.vstack([0 * pick[:1], *(a.weight for a in atoms)])[:, positions]
    powers = np.sum(rows[h.terms[old].factors] != 0, axis=1)
    lower = (itertools.product(*map(range, row + 1)) for row in powers)
    new = np.array(sorted({x for row in lower for x in row if sum(x) > 1}))
    c = h.coefficients[old]
    if len(new) == 0 or (rest := _minimum(powers, c)) is None:
        return h

    def series(c: np.ndarray) -> np.ndarray:
        """The minimum, and the coefficients about it."""
        q = _minimum(powers, c)
        q = rest if q is None else q
        parts = scipy.special.comb(powers, new[:, None])
        parts *= q ** np.maximum(powers - new[:, None], 0)
        return np.append(q, parts.prod(axis=2) @ c)

    others, size = np.delete(np.arange(len(h.terms)), old), len(positions)
    slopes = np.zeros((size + len(new) + len(others), len(h.terms)))
    slopes[: size + len(new), old] = np.asarray(
        scipy.optimize.approx_fprime(c, series, 1e-8 * abs(c))
    )
    slopes[size + len(new) :, others] = np.eye(len(others))
    values = np.append(series(c), h.coefficients[others])
    errors = np.sqrt(np.abs(np.diag(covariance := slopes @ h.covariance @ slopes.T)))
    lines = []
    for j, q, error in zip(positions, values, errors, strict=False):
        origin, scale = frame.origin[j], frame.scale[j]
        zero = (origin + scale * q) * (abs(origin / scale + q) > slight)
        q = (float(supported(zero, scale * error)) - origin) / scale
        lines.append(Terms.powers(Atoms(Linear(), pick[[j]], np.array([-q]))))
    factors = [
        [x for x, k in zip(lines, row, strict=True) for _ in range(k)] for row in new
    ]
    parts = [math.prod(row[1:], start=row[0]) for row in factors]  # pyright: ignore[reportArgumentType, reportCallIssue]
    terms = concatenate([*parts, h.terms[others]])
    # An odd power that only made up for the sensor's zero is gone.
    odd = np.append(new.sum(axis=1) % 2 == 1, np.zeros(len(others), bool))
    kept = ~odd | (np.abs(values) > INDISTINGUISHABLE * errors)[size:]
    kept = np.roll(np.flatnonzero(kept), len(others))
    return Energy(
        terms[kept], values[size + kept], covariance[np.ix_(*[size + kept] * 2)], h.unit
    )


def _minimum(powers: Powers, c: np.ndarray) -> Float[np.ndarray, " positions"] | None:
    """That of a quadratic form, or the only one of a polynomial in one position."""
    degrees = powers.sum(axis=1)
    if degrees.max() == 2:
        square = powers[degrees == 2]
        hessian = square.T * c[degrees == 2] @ square - np.diag(
            c[degrees == 2] @ square
        )
        if np.linalg.eigvalsh(hessian).min() > 0:
            return -np.linalg.solve(hessian, c[degrees == 1] @ powers[degrees == 1])
    elif powers.shape[1] == 1:
        force = np.polynomial.Polynomial(np.bincount(degrees, c)).deriv()
        roots = np.array([x.real for x in force.roots() if x.imag == 0])
        if len(minima := roots[force.deriv()(roots) > 0]) == 1:
            return minima
    return None
