"""The modes of a linear model, and the energies of those that do not decay."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Complex

from .._data._coordinates import Coordinates
from .._estimate import Solution
from .._estimate._marquardt import root
from .._fields import SparseField
from .._fields._mechanical import Mode
from .._terms import Atoms, Expansion, Terms
from .._terms._families import Linear
from .._terms._formula import INDISTINGUISHABLE

# A mode is undamped if the data allow that, and rule out that it loses this share of
# its amplitude in a radian.
_RESOLVED = 0.01
_NEWTON_STEPS = 4


class Modal(NamedTuple):
    """A linear field, adjusted to keep the `energies` of its undamped modes.

    Attributes:
        modes: All that oscillate, the slowest first, in the user's unit of time.
    """

    estimate: Solution
    modes: list[Mode]
    energies: Expansion | None


def modal(estimate: Solution, c: Coordinates) -> Modal | None:
    """`None` unless the field is linear, and oscillates."""
    field, size = estimate.field, estimate.states.shape[1]
    if not isinstance(field, SparseField) or not np.isfinite(estimate.covariance).all():
        return None
    if not np.all(field.terms.polynomial() & (field.terms.degrees() <= 1)):
        return None
    corners = np.eye(size + 1, size + len(c.input_scale), -1)
    start, factor = np.asarray(field.parameters), root(estimate.covariance)

    def spectrum(x: np.ndarray) -> tuple[Complex[np.ndarray, " modes"], np.ndarray]:
        """The eigenvalues, and the affine functions `a` of `z` with `a' = λ a`."""
        rates = np.asarray(field.with_parameters(start + factor @ x)(corners))
        values, vectors = np.linalg.eig(rates[1:] - rates[0])
        order = np.argsort(np.imag(values))[size - np.sum(np.imag(values) > 0) :]
        values, vectors = values[order], vectors[:, order]
        return values, np.vstack([rates[0] @ vectors / values, vectors]).T

    x = np.zeros(factor.shape[1])
    values, _ = spectrum(x)
    if len(values) == 0:
        return None
    parts = lambda x: np.concatenate([np.real(v := spectrum(x)[0]), np.imag(v)])
    slopes = lambda x: np.split(
        np.asarray(scipy.optimize.approx_fprime(x, parts, 1e-4)), 2
    )
    decay, frequency = (np.linalg.norm(rows, axis=1) for rows in slopes(x))
    limit = INDISTINGUISHABLE * decay
    undamped = (np.abs(np.real(values)) < limit) & (limit < _RESOLVED * np.imag(values))
    undamped &= not len(c.input_scale)
    # The likeliest parameters at which their real parts vanish.
    for _ in range(_NEWTON_STEPS * bool(undamped.any())):
        rows = slopes(x)[0][undamped]
        x = np.linalg.lstsq(rows, rows @ x - np.real(spectrum(x)[0])[undamped])[0]
    values, amplitudes = spectrum(x)
    periods = 2 * np.pi * c.time / np.imag(values)
    times = np.where(
        undamped, np.inf, -c.time / (np.real(values) - np.finfo(float).eps)
    )
    sizes = periods, periods * frequency / np.imag(values), times
    estimate = estimate._replace(field=field.with_parameters(start + factor @ x))
    energies = _squares(amplitudes[undamped], estimate, c) if undamped.any() else None
    return Modal(estimate, list(map(Mode, *(x.tolist() for x in sizes))), energies)


def _squares(amplitudes: np.ndarray, estimate: Solution, c: Coordinates) -> Expansion:
    """`|a|²` of the user's state, in units of its mean over the data."""
    values = amplitudes[:, :1] + amplitudes[:, 1:] @ estimate.states.T
    amplitudes = amplitudes / np.sqrt(np.mean(np.abs(values) ** 2, 1, keepdims=True))
    rows = np.vstack([np.real(amplitudes), np.imag(amplitudes)])
    atoms = Atoms(Linear(), rows[:, 1:] @ c.encoder, rows[:, 0])
    factors = np.arange(1, len(rows) + 1, dtype=np.int32)[:, None].repeat(2, axis=1)
    coefficients = np.tile(np.eye(len(amplitudes)), 2)
    return Expansion(Terms((atoms,), factors), coefficients, c.origin, c.scale)
