"""Correlated errors, as a drift and an autoregression of each column's innovations.

An instrument's smoothing, drift and ripple all leave the innovations of a white-noise
filter correlated. Taking out what their own past predicts is the prediction-error
method (Ljung, "System Identification", chapter 7): the result is again a likelihood,
and least squares on it is generalised least squares.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Bool, Float, Int

from .._data._noise import ORDERS, is_gross

Series = Float[np.ndarray, " samples"]

# Enough for a ripple, a drift and a filter of ten samples together.
_MAX_ORDER = 12
# A drift is a polynomial of this degree, which follows a sine for about one period.
_DEGREE = 3


class Autoregression(NamedTuple):
    """A stationary autoregression, by its best predictors of each lower order.

    Attributes:
        filters: Row `m` gives the error in predicting a value from the `m` before it.
            Its entry `i` multiplies the value at lag `i`.
        variances: Those of the errors, as shares of the series' own.
    """

    filters: Float[np.ndarray, "orders orders"]
    variances: Float[np.ndarray, " orders"]

    @staticmethod
    def from_reflections(reflections: Float[np.ndarray, " _"]) -> "Autoregression":
        """The Levinson–Durbin recursion."""
        filters = np.zeros((len(reflections) + 1,) * 2)
        filters[:, 0] = 1
        for m, k in enumerate(reflections, 1):
            filters[m, : m + 1] = filters[m - 1, : m + 1] - k * filters[m - 1, m::-1]
        return Autoregression(filters, np.cumprod(np.append(1, 1 - reflections**2)))

    @property
    def order(self) -> int:
        return len(self.variances) - 1

    def correlations(self, lags: int) -> Float[np.ndarray, " _"]:
        """At the lags from zero to `lags`, by the Yule–Walker equations."""
        r = np.ones(lags + 1)
        for k in range(1, lags + 1):
            m = min(k, self.order)
            r[k] = -self.filters[m, 1 : m + 1] @ r[k - m : k][::-1]
        return r

    def apparent_variance(self) -> float:
        """The share of the variance that `estimate_noise` would take for white."""
        r = self.correlations(max(ORDERS))
        shares = []
        for m in ORDERS:
            # The autocorrelation of the weights of an m-th difference.
            lags = np.arange(-m, m + 1)
            weights = (-1.0) ** lags * scipy.special.binom(2 * m, m + lags)
            shares.append(weights @ r[np.abs(lags)] / weights[m])
        return max(min(shares), np.finfo(float).eps)


def burg(
    e: Series, depth: Int[np.ndarray, " samples"], least: float, penalty: float
) -> Autoregression:
    """The autoregression of `e`, of the order that the BIC chooses (Burg, 1975).

    Args:
        e: The series, which may be in separate stretches.
        depth: How many values of its stretch precede each; -1 for one that is in none.
        least: No error is resolved below this size.
        penalty: What any order but zero must also take off -2 log L.
    """
    count = max(np.count_nonzero(depth >= 0), 1)
    forward = backward = e * (depth >= 0)
    variance, reflections, gains = forward @ forward / count, [], [penalty]
    for m in range(1, _MAX_ORDER + 1):
        inside = depth[m:] >= m
        f, b = forward[1:] * inside, backward[:-1] * inside
        if variance <= least**2 or (power := f @ f + b @ b) == 0:
            break
        k = 2 * (f @ b) / power
        # An exact recurrence has |k| = 1, and would have an infinite likelihood.
        k = np.copysign(min(abs(k), np.sqrt(1 - least**2 / variance)), k)
        forward, backward, variance = f - k * b, b - k * f, variance * (1 - k**2)
        reflections.append(k)
        gain = -np.count_nonzero(inside) * np.log1p(-(k**2)) - np.log(count)
        gains.append(gain + (gains[-1] if m > 1 else 0))
    return Autoregression.from_reflections(np.array(reflections[: np.argmax(gains)]))


class Drift(NamedTuple):
    """A drifting zero, as Gaussian coefficients of a few slow functions of time.

    It adds `Q (S² - I) Qᵀ` to the innovations' covariance, whose inverse root is then
    `I - Q (I - S⁻¹) Qᵀ`.

    Attributes:
        basis: The orthonormal columns `Q`.
        sizes: The diagonal of `S`.
    """

    basis: scipy.sparse.csc_array
    sizes: Float[np.ndarray, " functions"]


class Whitening(NamedTuple):
    """A linear map that makes the innovations independent.

    Attributes:
        matrix: The autoregression's filter, which is lower triangular.
        drift: What is left of a drift after that.
        cost: What it adds to -2 log L: its determinant, and its coefficients' price.
        sizes: For each channel, the innovations' size over that of the whitened ones.
    """

    matrix: scipy.sparse.csr_array | None
    drift: Drift | None
    cost: float
    sizes: Float[np.ndarray, " channels"]

    @property
    def trivial(self) -> bool:
        """Whether the innovations are independent already."""
        return self.matrix is None and self.drift is None

    def __call__(self, rows: Float[np.ndarray, "rows *rest"]) -> np.ndarray:
        rows = rows if self.matrix is None else self.matrix @ rows
        if self.drift is None:
            return rows
        basis, sizes = self.drift
        return rows - basis @ ((basis.T @ rows).T * (1 - 1 / sizes)).T


def whitening(
    e: Float[np.ndarray, "samples channels"],
    informative: Bool[np.ndarray, "samples channels"],
    runs: Sequence[slice],
    least: float,
    most: Float[np.ndarray, " channels"],
    penalty: float,
    *,
    stated: bool,
) -> Whitening:
    """The whitening of the `informative` innovations, which starts anew after a gap.

    Args:
        e: The innovations.
        informative: False for those that belong to no measurement.
        runs: Those that are long enough to tell a drift from the motion.
        least: The size below which they are not resolved.
        most: The size beyond which they are no instrument's, and are left as they are.
        penalty: As in `burg`.
        stated: Whether the noise's level is its whole size. Otherwise it is the part
            that differences in time show.
    """
    count, channels = e.shape
    index, cost, sizes = np.arange(count), 0.0, np.ones(channels)
    filters, drifts = {}, {}
    for j in np.flatnonzero(informative.any(axis=0)):
        usable, series = informative[:, j].copy(), np.ascontiguousarray(e[:, j])
        usable[usable] = ~is_gross(series[usable])
        if np.mean(series[usable] ** 2) > most[j] ** 2:
            continue
        depth = index - np.maximum.accumulate(np.where(usable, -1, index)) - 1
        slow = _polynomials(usable, runs)
        steady = series - slow @ (slow.T @ series)
        if (model := burg(steady, depth, least, penalty)).order:
            sizes[j] = 1 if stated else model.apparent_variance() ** -0.5
            filters[j], price = _filter(model, informative[:, j], depth, sizes[j])
            cost += price + penalty
            series, steady = filters[j] @ series, filters[j] @ steady
            slow = _orthonormal(filters[j] @ slow)
        if runs:
            noise = max(np.mean(steady[usable] ** 2), least**2)
            squares = np.mean((slow.T @ series).reshape(-1, _DEGREE) ** 2, axis=0)
            ratios = np.tile(np.maximum(squares / noise, 1), len(runs))
            if np.sum(ratios - 1 - np.log(ratios)) > penalty:
                drifts[j] = Drift(slow, np.sqrt(ratios))
                cost += np.log(ratios).sum()
    # The channels are interleaved.
    unit, same = np.eye(channels), scipy.sparse.eye_array(count)
    place = lambda x, j: scipy.sparse.kron(x, unit[:, [j]] * unit[j], "csr")
    matrix = drift = None
    if filters:
        matrix = sum(place(filters.get(j, same), j) for j in range(channels))
    if drifts:
        bases = [scipy.sparse.kron(x.basis, unit[:, [j]]) for j, x in drifts.items()]
        scales = np.concatenate([x.sizes for x in drifts.values()])
        drift = Drift(scipy.sparse.csc_array(scipy.sparse.hstack(bases)), scales)
    return Whitening(matrix, drift, float(cost), sizes)  # pyright: ignore[reportArgumentType]


def _filter(
    model: Autoregression, informative: np.ndarray, depth: np.ndarray, size: float
) -> tuple[scipy.sparse.csr_array, float]:
    """The prediction-error filter, and what it adds to -2 log L."""
    rows, shape = np.flatnonzero(informative), (len(depth),) * 2
    order = np.clip(depth[rows], 0, model.order)
    deviations = size * np.sqrt(model.variances[order])
    entries = model.filters[order] / deviations[:, None]
    entries[:, 0] -= 1
    row, lag = np.nonzero(entries)
    change = scipy.sparse.csr_array(
        (entries[row, lag], (rows[row], rows[row] - lag)), shape
    )
    cost = 2 * np.log(deviations).sum() + model.order * np.log(len(rows))
    return scipy.sparse.eye_array(len(depth), format="csr") + change, float(cost)


def _polynomials(usable: np.ndarray, runs: Sequence[slice]) -> scipy.sparse.csc_array:
    """Orthonormal ones without the constant, on the `usable` samples of each run."""
    values, rows = [np.zeros(0)], [np.zeros(0, int)]
    for run in runs:
        t = np.linspace(-1, 1, run.stop - run.start)
        powers = np.vander(t, _DEGREE + 1, True) * usable[run, None]
        values += list(np.linalg.qr(powers)[0].T[1:] * usable[run])
        rows += [np.arange(run.start, run.stop)] * _DEGREE
    ends = np.cumsum([len(x) for x in rows])
    parts = np.concatenate(values), np.concatenate(rows), ends
    return scipy.sparse.csc_array(parts, (len(usable), len(ends) - 1))


def _orthonormal(columns: scipy.sparse.csc_array) -> scipy.sparse.csc_array:
    """By Cholesky's factor of the Gram matrix, which has a block for each run."""
    gram = (columns.T @ columns).toarray()
    gram += 1e-12 * np.eye(len(gram))
    return columns @ scipy.sparse.csc_array(np.linalg.inv(np.linalg.cholesky(gram)).T)
