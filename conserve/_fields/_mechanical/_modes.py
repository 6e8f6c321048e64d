"""Small oscillations about the position of rest."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

from ..._estimate import Solution
from ..._estimate._marquardt import root
from ._field import MechanicalField, coefficients, flows
from ._mechanism import VISCOUS

_STEP = 1e-5


class Mode(NamedTuple):
    """One of the normal modes.

    Attributes:
        period_error: The standard error of the period.
        decay_time: That in which its amplitude falls by a factor of e.
    """

    period: float
    period_error: float
    decay_time: float


def modes(estimate: Solution, w: Float[np.ndarray, "samples arguments"]) -> list[Mode]:
    """The modes that oscillate about the equilibrium nearest to `w`, the slowest first.

    Applied forces are left out. Each friction counts as the viscous one that takes as
    much from the motion `w` (Jacobsen, 1930).
    """
    field = estimate.field
    assert isinstance(field, MechanicalField)
    m, size = field.mechanism, field.coordinates.size
    viscous = dataclasses.replace(m, exponents=0 * m.exponents + VISCOUS)
    linear, factors = dataclasses.replace(field, mechanism=viscous), np.ones(len(m))
    own, equivalent = (flows(x, w)[2].mean(axis=1) for x in (field, linear))
    factors[m.parts[2]], factors[m.parts[3]] = 0, own / equivalent
    still, positions = w.copy(), np.asarray(field.coordinates[0])
    still[:, field.coordinates[1]] = 0
    start = still[np.argmin(flows(field, still)[0])]

    def eigenvalues(parameters: np.ndarray) -> np.ndarray:
        known = (
            coefficients(dataclasses.replace(field, parameters=parameters)) * factors
        )
        f = dataclasses.replace(linear, known=known, parameters=0 * parameters)
        pick = np.eye(len(start))
        at = lambda q: start + q @ pick[positions]
        forces = lambda q: np.asarray(f(at(q)[None]))[0, field.coordinates[1]]
        rest = at(scipy.optimize.least_squares(forces, 0.0 * positions).x)
        steps = _STEP * pick[:size]
        values = np.linalg.eigvals((f(rest + steps) - f(rest - steps)) / (2 * _STEP))
        # What draws a bob back to its link is critically damped, and no mode.
        values = values[np.imag(values) > np.abs(np.real(values)) / 10 + np.sqrt(_STEP)]
        return values[np.argsort(np.imag(values))]

    best = eigenvalues(parameters := np.asarray(field.parameters))
    shifts = [eigenvalues(parameters + x) for x in root(estimate.covariance).T]
    squares = sum(np.imag(x - best) ** 2 for x in shifts if len(x) == len(best))
    periods, errors = 2 * np.pi / np.imag(best), np.sqrt(squares) / np.imag(best)
    times = -1 / np.real(best) if len(m.frictions) else np.inf * periods
    return list(map(Mode, *(x.tolist() for x in (periods, errors * periods, times))))
