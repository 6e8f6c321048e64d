"""Weak SINDy for many states: on polynomials, or on terms that suit the structure."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.ndimage
import scipy.sparse
from jaxtyping import Float

import conserve
from conserve._data._structure import Bodies, Sites, layouts

from ..recording import rms
from .sindy import MAX_TERMS
from .weak_sindy import THRESHOLDS, Library, bumps, regress

States = Float[np.ndarray, "batch state"]
Field = Callable[[States], States]
# Gives the terms at each place, of which a grid has many and anything else one.
Terms = Callable[[States], Float[np.ndarray, "batch places terms"]]
Predict = Callable[[np.ndarray, States], Float[np.ndarray, "batch times state"]]

WIDTHS = (4, 10)
# Runge–Kutta takes no longer step than this.
STEP = 0.005


def polynomials(data: conserve.Trajectories, seed: int) -> Predict:
    """Polynomials in all the columns, of the highest degree that is affordable."""
    size = data.state_size
    degree = max(d for d in (1, 2, 3) if math.comb(size + d, d) <= MAX_TERMS)
    features = Library(degree).compiled(size, 0)
    terms = lambda y: features(y, y[:, :0])[:, None]
    return _tuned(data, seed, [(terms, np.arange(size)[None], 0.0)])


def structured(data: conserve.Trajectories, seed: int) -> Predict:
    """It is told the structure: powers of pairs' distances, or a ring's stencil."""
    layout = layouts("auto", data.names)[0]
    if isinstance(layout, Bodies):
        return _tuned(
            data, seed, [(_pairs(layout), np.arange(data.state_size)[None], 0)]
        )
    options = [(_neighbours(layout), layout.columns.T, 0.0)]
    if len(layout.labels) == 1:
        options += [(_derivatives, layout.columns.T, blur) for blur in (2.0, 4.0)]
    return _tuned(data, seed, options)


def _pairs(bodies: Bodies) -> Terms:
    i, j = np.triu_indices(len(bodies.labels), 1)

    def terms(y: States) -> np.ndarray:
        d = y[:, bodies.positions[:, i]] - y[:, bodies.positions[:, j]]
        r = np.linalg.norm(d, axis=1, keepdims=True)
        return np.hstack([y, *((d / r**k).reshape(len(y), -1) for k in (2, 3, 4))])[
            :, None
        ]

    return terms


def _monomials(variables: list[np.ndarray], degree: int) -> np.ndarray:
    choices = itertools.combinations_with_replacement(
        [1 + 0 * variables[0], *variables], degree
    )
    return np.stack([functools.reduce(np.multiply, x) for x in choices], axis=-1)


def _neighbours(sites: Sites) -> Terms:
    """Cubics in each field at a site, and in the first one at its two neighbours."""

    def terms(y: States) -> np.ndarray:
        fields = [y[:, columns] for columns in sites.columns]
        return _monomials([*fields, *(np.roll(fields[0], k, 1) for k in (1, -1))], 3)

    return terms


def _derivatives(u: States) -> np.ndarray:
    """The terms of PDE-FIND (Rudy et al., 2017), with spectral derivatives."""
    k = 2j * np.pi * np.fft.rfftfreq(u.shape[1])
    orders = [(u, 0), (u, 1), (u, 2), (u, 3), (u, 4), (u**2, 0), (u**2, 1), (u**3, 1)]
    k = np.where(np.abs(k) < 2 * np.pi / 3, k, 0)
    return np.stack([np.fft.irfft(np.fft.rfft(x) * k**n) for x, n in orders], axis=-1)


def _fields(
    data: conserve.Trajectories,
    option: tuple[Terms, np.ndarray, float],
    width: int,
    thresholds: tuple[float, ...],
) -> Iterator[Field]:
    """`option` is the terms, the columns of each place, and a blur across those."""
    terms, columns, blur = option
    tests = bumps(tuple(data.ts[0]), width)

    def weak(matrix: scipy.sparse.csr_array, x: np.ndarray) -> np.ndarray:
        x = (matrix @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])
        x = scipy.ndimage.gaussian_filter1d(x, blur, 1, mode="wrap") if blur else x
        return x[:, :: 1 + len(columns) // 8].reshape(-1, x.shape[-1])

    left = np.concatenate([weak(tests.slopes, y[:, columns]) for y in data.ys])
    right = np.concatenate([weak(tests.values, terms(y)) for y in data.ys])
    for threshold in thresholds:
        c = regress(right, left, threshold)
        yield lambda y, c=c: (terms(y) @ c.T).reshape(y.shape)[
            :, np.argsort(columns, None)
        ]


def _tuned(
    data: conserve.Trajectories,
    seed: int,
    options: list[tuple[Terms, np.ndarray, float]],
) -> Predict:
    """The option, width and threshold that predict a fifth of the runs best."""
    np.random.seed(seed)
    held, scored = np.arange(len(data)) % 5 == 0, []
    ts = data.ts[0][: len(data.ts[0]) // 10 + 1]
    ys = np.array(data[held].ys)[:, : len(ts)]
    for option, width in itertools.product(options, WIDTHS):
        fields = _fields(data[~held], option, width, THRESHOLDS)
        for threshold, field in zip(THRESHOLDS, fields, strict=True):
            error = np.nan_to_num(rms(_solve(field, ts, ys[:, 0]) - ys), nan=np.inf)
            scored.append((error, option, width, (threshold,)))
    return functools.partial(
        _solve, next(_fields(data, *min(scored, key=lambda x: x[0])[1:]))
    )


@np.errstate(all="ignore")
def _solve(field: Field, ts: np.ndarray, y: States) -> np.ndarray:
    """Classical Runge–Kutta. A failure is not finite."""
    ys = [y]
    for dt in np.diff(ts):
        for _ in range(steps := math.ceil(dt / STEP)):
            k1 = field(y) * dt / steps
            k2 = field(y + k1 / 2) * dt / steps
            k3 = field(y + k2 / 2) * dt / steps
            y = y + (k1 + 2 * k2 + 2 * k3 + field(y + k3) * dt / steps) / 6
        ys.append(y)
    return np.stack(ys, axis=1)
