"""Regression of rates on terms, in bands of frequency.

Shooting costs the cube of the states. For many states, the equations are instead
integrated against sines, whose residuals are nearly independent. Each band is weighted
by its residuals' inverse covariance (Whittle, 1953), and each block of time by their
size in it. The score is corrected for the noise on the terms (Nakamura, 1990).

Arrays have a leading axis of two, as from `harmonics`: the data, and a draw of noise.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from ._marquardt import solve
from ._stepwise import stepwise

Vector = Float[np.ndarray, " _parameters"]
Mask = Bool[np.ndarray, " _parameters"]
Matrix = Float[np.ndarray, "_rows _columns"]
Rates = Float[np.ndarray, "2 rows channels"]
Slopes = Float[np.ndarray, "_copies rows channels parameters"]

_PLAIN_ROUNDS, _MAX_ROUNDS = 2, 16
_TINY = 1e-200
# The penalties rise by this factor while too many terms are chosen.
_STRICTER = 2.0
# The largest fraction of noise in the square of any combination of the terms. Beyond it
# the largest term is left out, with the sizes of those in use times `_INCUMBENT`.
_MAX_NOISE_FRACTION, _INCUMBENT = 0.5, 0.01
# The least number of rows from which a band's variance is estimated.
_FEWEST_ROWS = 24
# A band's covariance is shrunk to its diagonal by `(this · channels / rows)²`.
_ROWS_PER_CHANNEL = 3
# The number of blocks from which the sandwich covariance is clustered by block.
_MIN_CLUSTERS = 20
# The largest weight of a block, relative to the median.
_MAX_WEIGHT = 4.0
# The floor on a residual, relative to its channel's rates.
_ROUNDING = 1e-8
# The least effect of a term, relative to the rates. On clean data, any error is
# significant.
_LEAST_EFFECT = 1e-4
# A band's excess variance is that above `_VARIANCE_RATIO · (1 + _Z · standard error)`
# times the noise's.
_VARIANCE_RATIO, _Z = 1.5, 4.0
# The largest misfit of an adequate field; and the relative residual, noise included,
# that some band must be below for the misfit to be measurable.
_ADEQUATE, _VISIBLE = 0.01, 0.5


class Equations(NamedTuple):
    """The observed rates, with the band and the block of each row. Bands ascend."""

    rates: Rates
    band: Int[np.ndarray, " rows"]
    block: Int[np.ndarray, " rows"]

    def bands(self) -> list[slice]:
        """The rows of each band, with neighbours merged until none is small."""
        edges, count = [0], len(self.band)
        for edge in np.flatnonzero(np.diff(self.band)) + 1:
            if min(edge - edges[-1], count - edge) >= _FEWEST_ROWS:
                edges.append(int(edge))
        return list(itertools.starmap(slice, itertools.pairwise([*edges, count])))


class Regression(NamedTuple):
    """The fitted parameters.

    Attributes:
        support: Which of those that may be left out are not zero.
        cost: -2 log L, and the penalties.
        misfit: What is left beyond the noise, as a share of the rates.
        matrix: With `right`, the normal equations of the parameters that may be left
            out, in units of χ².
    """

    values: Vector
    support: Mask
    covariance: Matrix
    cost: float
    misfit: float
    matrix: Matrix
    right: Vector

    @property
    def adequate(self) -> bool:
        return self.misfit < _ADEQUATE

    @property
    def complete(self) -> bool:
        """Whether too little is left for anything more to explain."""
        return self.misfit < _LEAST_EFFECT


class _Normal(NamedTuple):
    """Sums over rows, in units of χ².

    Attributes:
        noise: The part of the normal `matrix` that is the terms' noise.
        scores: Each block's part of the score.
        spread: The score's variance, if the rows are independent.
        squares: Each block's χ².
        signal: The χ² of the rates themselves.
    """

    matrix: Matrix
    noise: Matrix
    scores: Matrix
    spread: Matrix
    squares: Float[np.ndarray, " blocks"]
    log_determinant: float
    signal: float


def regress(
    model: Callable[[Vector], tuple[Rates, Slopes]],
    equations: Equations,
    values: Vector,
    free: Mask,
    penalties: Vector,
    *,
    rough: bool = False,
    correction_error: Vector | None = None,
) -> Regression:
    """Gauss–Newton steps from `values`, with the terms chosen anew at each.

    Args:
        model: Gives the rates for some parameters, and their derivatives in those.
        equations: The observed rates.
        values: The start.
        free: The parameters that are always fitted.
        penalties: What each other one must take off χ². If that is infinite, it keeps
            its value.
        rough: Whether to begin with a choice among all the terms, uncorrected. Terms
            that amplify the noise cannot be corrected until the weights show where they
            do. Otherwise, terms are added one a round, as the weights settle.
        correction_error: The relative error of each term's correction. A term must also
            earn the χ² that such an error would give it.
    """
    optional = np.isfinite(penalties) & ~free
    used = np.flatnonzero(free | optional)
    always, values = free[used], values.copy()
    kept = always | (values[used] != 0)
    cells = np.bincount(equations.block) * equations.rates.shape[2]
    weights, rounds = np.ones(len(cells)), 0
    while True:
        rounds += 1
        predicted, slopes = model(values)
        plain = rough and rounds <= _PLAIN_ROUNDS
        slopes = slopes[
            : 2 - plain, ..., used if len(used) < len(values) else slice(None)
        ]
        # Until the terms are known, a weak band may be all noise on them.
        pooled = equations._replace(band=0 * equations.band) if plain else equations
        normal = _normal(pooled, predicted, slopes, weights)
        right = normal.matrix @ values[used] + normal.scores.sum(axis=0)
        many = len(cells) >= _MIN_CLUSTERS and not plain
        scores = normal.scores - normal.scores.mean(axis=0)
        spread = scores.T @ scores if many else normal.spread

        # The correction errs by some of what it corrects, so no smaller effect counts.
        terms = values[used] * ~always
        noise_fraction = (
            terms @ normal.noise @ terms / (terms @ normal.matrix @ terms + _TINY)
        )
        least = (
            _LEAST_EFFECT + min(noise_fraction, _MAX_NOISE_FRACTION) / 2
        ) ** 2 * normal.signal
        inflation = _inflation(normal.matrix, spread, kept)[~always]
        own = _directions(normal.matrix, kept)
        bias = (
            0
            if correction_error is None
            else correction_error[used] * (normal.noise @ values[used])
        )
        sizes = np.abs(np.sum(normal.matrix @ own * own, 0)) + _TINY
        spurious = (bias * np.diag(own)) ** 2 / sizes
        # Among near twins, a price of its own would keep out the better one.
        charged = penalties[optional] * (np.median(inflation) if rough else inflation)
        charged *= 1 + least / penalties[optional].min()
        charged += spurious[~always]
        change = _beside(normal.matrix, always)[:, ~always]
        matrix, noise = (change.T @ x @ change for x in (normal.matrix, normal.noise))
        before = kept[~always]
        most = len(before) if rough else max(before.sum() + (rounds > 1), 1)
        while (
            support := _choose(matrix, noise, right @ change, charged, before)
        ).sum() > most:
            charged *= _STRICTER

        kept[~always] = support
        block, step = np.ix_(kept, kept), -values[used]
        values[used] = 0
        values[used[kept]] = solve(normal.matrix[block], right[kept])
        step += values[used]
        settled = (
            np.all(support == before) and step @ normal.matrix @ step <= kept.sum()
        )
        if (settled and not plain and rounds > 2) or rounds == _MAX_ROUNDS:
            break
        weights = weights * cells / (normal.squares + _TINY)
        weights = np.minimum(weights / np.median(weights), _MAX_WEIGHT)

    # The sandwich of White (1980).
    inverse = solve(normal.matrix[block], np.eye(kept.sum()))
    covariance = np.zeros((len(values), len(values)))
    covariance[np.ix_(used[kept], used[kept])] = inverse @ spread[block] @ inverse
    optional[optional] = support
    cost = normal.squares.sum() + normal.log_determinant - cells @ np.log(weights)
    cost += penalties[optional].sum() + np.log(cells.sum()) * free.sum()
    misfit = _misfit(equations, model(values)[0])
    return Regression(
        values, optional, covariance, cost, misfit, matrix, right @ change
    )


def _beside(matrix: Matrix, fitted: Mask) -> Matrix:
    """Each parameter's direction, once the `fitted` ones have made up for it."""
    directions = np.eye(len(matrix))
    directions[fitted] -= solve(matrix[np.ix_(fitted, fitted)], matrix[fitted])
    return directions


def _directions(matrix: Matrix, kept: Mask) -> Matrix:
    """Each term's own direction, once the other `kept` ones have made up for it."""
    directions = _beside(matrix, kept)
    inverse = solve(matrix[np.ix_(kept, kept)], np.eye(kept.sum()))
    directions[np.ix_(kept, kept)] = inverse
    return directions


def _inflation(matrix: Matrix, spread: Matrix, kept: Mask) -> Vector:
    """How many times noisier each term's own score is than the weights say; at least 1.

    A steep term is decided by the few rows where the noise is largest.
    """
    directions = _directions(matrix, kept)
    real, assumed = (np.sum(x @ directions * directions, 0) for x in (spread, matrix))
    dependent = ~kept & (assumed < _ROUNDING * np.diag(matrix))
    return np.where(dependent, 1, np.fmax(real / (np.abs(assumed) + _TINY), 1))


def _choose(
    matrix: Matrix, noise: Matrix, right: Vector, penalties: Vector, start: Mask
) -> Mask:
    """The best terms, of which no combination is mostly noise.

    Such a combination would make the corrected score diverge.
    """
    allowed = (np.diag(noise) < _MAX_NOISE_FRACTION * np.diag(matrix)) & np.isfinite(
        penalties
    )
    while allowed.any():
        chosen, among = start & False, (x[allowed] for x in (right, penalties, start))
        chosen[allowed] = stepwise(matrix[np.ix_(allowed, allowed)], *among)[0]
        if not chosen.any():
            break
        block, index = np.ix_(chosen, chosen), np.flatnonzero(chosen)
        shares, vectors = np.linalg.eig(solve(matrix[block], noise[block]))
        if np.real(shares).max() < _MAX_NOISE_FRACTION:
            return chosen
        parts = (
            np.abs(vectors[:, np.real(shares).argmax()]) * np.diag(noise)[index] ** 0.5
        )
        allowed[index[np.argmax(parts * np.where(start[index], _INCUMBENT, 1))]] = False
    return start & False


def _normal(
    equations: Equations,
    predicted: Rates,
    slopes: Slopes,
    weights: Float[np.ndarray, " blocks"],
) -> _Normal:
    """The sums. With one copy of `slopes`, the score is not corrected."""
    root = np.sqrt(weights)[equations.block, None]
    rates, residuals = equations.rates[0] * root, (equations.rates - predicted) * root
    floor = _ROUNDING**2 * (np.mean(rates**2, axis=0) + _ROUNDING * rates.var()) + _TINY

    def band(rows: slice) -> _Normal:
        count, channels = (left := residuals[0, rows]).shape
        covariance = left.T @ left / count
        shrinkage = min((_ROWS_PER_CHANNEL * channels / count) ** 2, 1)
        variances = np.diag(shrinkage * np.diag(covariance) + floor)
        factor = np.linalg.cholesky((1 - shrinkage) * covariance + variances)
        whiten = np.linalg.inv(factor)
        e = (residuals[:, rows] @ whiten.T).reshape(2, -1)
        mixing = whiten * root[rows, None]
        design = mixing * slopes[:, rows] if channels == 1 else mixing @ slopes[:, rows]
        data, *draws = design.reshape(len(design), e.shape[1], -1)
        scores = data * e[0, :, None] - sum(x * e[1, :, None] for x in draws)
        places = np.repeat(equations.block[rows], channels), np.arange(len(data))
        by_block = scipy.sparse.csr_array(
            (np.ones(len(data)), places), (len(weights), len(data))
        )
        return _Normal(
            data.T @ data,
            sum((x.T @ x for x in draws), np.zeros((data.shape[1],) * 2)),
            by_block @ scores,
            scores.T @ scores,
            by_block @ e[0] ** 2,
            float(2 * count * np.log(np.diag(factor)).sum()),
            float(np.sum((rates[rows] @ whiten.T) ** 2)),
        )

    return _Normal._make(map(sum, zip(*map(band, equations.bands()), strict=True)))


def _misfit(equations: Equations, predicted: Rates) -> float:
    """The share of the rates that is neither explained nor noise; one if all is."""
    bands, rates = equations.bands(), equations.rates
    counts = np.array([[rows.stop - rows.start] for rows in bands])
    whole, left, noise = (
        np.add.reduceat(x**2, [rows.start for rows in bands])
        for x in (rates[0], *(rates - predicted))
    )
    if not np.any(left.sum(axis=1) < _VISIBLE**2 * whole.sum(axis=1)):
        return float(whole.any())
    excess = left - _VARIANCE_RATIO * (1 + _Z * np.sqrt(4 / counts)) * noise
    shares = np.maximum(excess, 0).sum(axis=0) / (whole.sum(axis=0) + _TINY)
    return float(np.sqrt(np.mean(np.minimum(shares, 1))))
