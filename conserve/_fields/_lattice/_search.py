"""Choosing and fitting the stencil, and deciding which axes are periodic."""

import itertools

import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Float

from ..._data._observations import Observations
from ..._data._structure import Sites
from ..._estimate._bands import Equations, Regression, regress
from ..._estimate._blocks import Blocks, cut, frequencies, harmonics
from ..._terms._stencils import Lattice, Term, site_values
from .._reading import Reading, units
from ._field import LatticeField
from ._library import SMOOTH, rate_terms

# The number of measured values that are used, at an effort of one.
_CELLS = 600_000
# A band is used if some field's signal-to-noise ratio in it, by power, is above this.
_MIN_SNR = 10.0
# The fall in χ² that a term must earn, and what each thing that is unusual adds to it.
_PENALTY, _UNUSUAL = 25.0, 5.0
# A term with a larger value than this is an exponential in the wrong units.
_OVERFLOW = 1e50


@np.errstate(all="ignore")
def read_lattice(
    sites: Sites, observations: Observations, rng: np.random.Generator, effort: float
) -> Reading[LatticeField] | None:
    """The best stencil; `None` if the runs are too short, or show only noise."""
    budget = int(effort * _CELLS / sites.columns.size)
    if (blocks := cut(observations, budget, rng)) is None:
        return None
    options = (True, False) if sites.periodic is None else (bool(sites.periodic),)
    best, dt = None, float(np.median(np.diff(observations.samples.ts[blocks.rows])))
    for periodic in itertools.product(options, repeat=sites.columns.ndim - 1):
        terms = tuple(rate_terms(sites.columns.shape, periodic))
        reading = _fit(
            Lattice(sites.columns, sites.labels, periodic, terms), blocks, dt
        )
        if reading and (best is None or reading.misfit < best.misfit):
            best = reading
        if best and best.misfit == 0:
            break
    return best


def _fit(lattice: Lattice, blocks: Blocks, dt: float) -> Reading[LatticeField] | None:
    shape, columns = blocks.states.shape[:3], np.asarray(lattice.columns)

    def waves(values: np.ndarray) -> Float[np.ndarray, "2 rows"]:
        """Integrals against waves in time and space, which the noise hardly couples."""
        x = harmonics(values.reshape(*shape, *columns.shape[1:]))
        for axis, ring in enumerate(lattice.periodic, start=3):
            if ring:  # Hartley's transform.
                z = np.asarray(scipy.fft.fft(x, axis=axis, norm="ortho"))
                x = np.real(z) - np.imag(z)
            else:
                x = np.asarray(scipy.fft.dct(x, axis=axis, norm="ortho"))
        return np.reshape(x, (2, -1))

    labels = _labels(lattice, *shape[1:])
    # In a band without signal, the terms are noise that would bias the fit.
    kept = np.zeros(labels.max() + 1, bool)
    for field in columns:
        signal, noise = waves(blocks.states[..., field]) ** 2
        kept |= np.bincount(labels, signal - _MIN_SNR * noise) > 0
    rows = np.flatnonzero(kept[labels])
    if len(rows) == 0:
        return None
    rows = rows[np.argsort(labels[rows], kind="stable")]
    design = np.empty((len(lattice.terms), 2, len(rows)))
    flat = blocks.states.reshape(-1, columns.size)
    # How fast each term makes each field's own noise grow: a trace of its Jacobian.
    draws = (blocks.states[1] - blocks.states[2])[..., columns]
    draws = np.moveaxis(draws, 2, 0).reshape(len(columns), -1)
    # Simulated at noisy states, a curved term's noise errs by σ² over their variance.
    variances = (
        blocks.states[0][..., columns].swapaxes(0, 2).reshape(draws.shape).var(1)
    )
    share = np.nan_to_num(np.max(np.mean(draws**2, axis=1) / 4 / variances))
    correction_error = share * np.array(
        [len(t.factors) > 1 or not t.polynomial for t in lattice.terms]
    )
    draws /= np.sum(draws**2, axis=1, keepdims=True)
    growth = np.empty((len(lattice.terms), len(columns)))
    for j, values in enumerate(map(np.asarray, site_values(lattice, flat))):
        design[j] = waves(values)[:, rows]
        _, above, below = values.reshape(3, -1)
        growth[j] = np.nan_to_num(draws @ (above - below))
    design[~(np.abs(design).max(axis=(1, 2)) < _OVERFLOW)] = 0
    design = np.ascontiguousarray(design.transpose(1, 2, 0))
    penalties = np.array([_PENALTY + _UNUSUAL * _rarity(t) for t in lattice.terms])

    def stable(field: np.ndarray, growth: np.ndarray) -> Regression:
        """The best fit that does not blow up within a sample, as the data do not.

        A wide stencil can do so at wavenumbers that hold too little signal to tell.
        """
        rates = waves(blocks.rates[..., field])[:, rows, None]
        equations = Equations(rates, labels[rows], rows * shape[1] // len(labels))
        model = lambda values: (design @ values[:, None], design[:, :, None])
        start, charged = np.zeros(len(penalties)), penalties.copy()
        while True:
            fit = regress(
                model,
                equations,
                start,
                start != 0,
                charged,
                rough=True,
                correction_error=correction_error,
            )
            if not fit.values @ growth * dt > 1 or np.isfinite(charged).sum() == 1:
                return fit
            charged[np.argmax(fit.values * growth)] = np.inf

    fits = list(map(stable, columns, growth.T))
    targets, chosen = np.nonzero([fit.support for fit in fits])
    scale, time = units(blocks, columns.reshape(len(columns), -1))
    field = LatticeField(
        lattice=lattice.having([lattice.terms[j] for j in chosen]),
        targets=tuple(targets.tolist()),
        parameters=np.concatenate([fit.values[fit.support] for fit in fits]),
        scale=scale,
        time=time,
        order=np.argsort(columns, axis=None),
    )
    covariances = (fit.covariance[np.ix_(fit.support, fit.support)] for fit in fits)
    covariance = np.asarray(scipy.linalg.block_diag(*covariances))
    covariance = covariance[: len(chosen), : len(chosen)]
    worst = max(fits, key=lambda fit: fit.misfit)
    return Reading(field, covariance, blocks, worst.misfit, worst.adequate)


def _labels(lattice: Lattice, blocks: int, times: int) -> np.ndarray:
    """Each row's band: half an octave of wavenumber, and an octave of frequency."""
    shape = lattice.columns.shape[1:]
    wavenumbers = [
        2 * np.fft.fftfreq(size) if ring else np.arange(size) / size
        for size, ring in zip(shape, lattice.periodic, strict=True)
    ]
    length = np.linalg.norm(np.meshgrid(*wavenumbers, indexing="ij"), axis=0).ravel()
    octave = np.log2(frequencies(times)).astype(int)[:, None]
    labels = (2 * np.log2(1 + max(shape) * length)).astype(int) * times + octave
    return np.tile(labels.ravel(), blocks)


def _rarity(term: Term) -> float:
    """Of terms that fit alike, a low power with a narrow stencil is chosen."""
    wide = len(term.stencils) > 2 or len(SMOOTH & term.uses())
    return len(term.factors) / 2 + wide + 5 * (not term.polynomial)
