"""Choosing and fitting the stencil, and deciding which axes are periodic."""

import itertools

import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Float

from ..._data._observations import Observations
from ..._data._structure import Sites
from ..._estimate._bands import Equations, regress
from ..._estimate._blocks import Blocks, cut, frequencies, harmonics
from ..._terms._stencils import Lattice, Term, site_values
from .._reading import Reading, units
from ._field import LatticeField
from ._library import SMOOTH, rate_terms

# So many measured values are used.
_CELLS = 600_000
# A band is used if some field's power in it is so many times its noise's.
_SIGNAL = 10.0
# The fall in χ² that a term must earn, and what each thing that is unusual adds to it.
_PENALTY, _UNUSUAL = 25.0, 5.0
# A term with a larger value than this is an exponential in the wrong units.
_OVERFLOW = 1e50


@np.errstate(all="ignore")
def read_lattice(
    sites: Sites, observations: Observations, rng: np.random.Generator
) -> Reading[LatticeField] | None:
    """The best stencil; `None` if the runs are too short, or show only noise."""
    if (blocks := cut(observations, _CELLS // sites.columns.size, rng)) is None:
        return None
    options = (True, False) if sites.periodic is None else (bool(sites.periodic),)
    best = None
    for periodic in itertools.product(options, repeat=sites.columns.ndim - 1):
        terms = tuple(rate_terms(sites.columns.shape, periodic))
        reading = _fit(Lattice(sites.columns, sites.labels, periodic, terms), blocks)
        if reading and (best is None or reading.misfit < best.misfit):
            best = reading
        if best and best.misfit == 0:
            break
    return best


def _fit(lattice: Lattice, blocks: Blocks) -> Reading[LatticeField] | None:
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
        kept |= np.bincount(labels, signal - _SIGNAL * noise) > 0
    rows = np.flatnonzero(kept[labels])
    if len(rows) == 0:
        return None
    rows = rows[np.argsort(labels[rows], kind="stable")]
    design = np.empty((len(lattice.terms), 2, len(rows)))
    flat = blocks.states.reshape(-1, columns.size)
    for row, values in zip(design, site_values(lattice, flat), strict=True):
        row[:] = waves(np.asarray(values))[:, rows]
    design[~(np.abs(design).max(axis=(1, 2)) < _OVERFLOW)] = 0
    design = np.ascontiguousarray(design.transpose(1, 2, 0))
    penalties = np.array([_PENALTY + _UNUSUAL * _rarity(t) for t in lattice.terms])
    fits = [
        regress(
            lambda values: (design @ values[:, None], design[:, :, None]),
            Equations(
                waves(blocks.rates[..., field])[:, rows, None],
                labels[rows],
                rows * shape[1] // len(labels),
            ),
            np.zeros(len(penalties)),
            np.zeros(len(penalties), bool),
            penalties,
            rough=True,
        )
        for field in columns
    ]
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
