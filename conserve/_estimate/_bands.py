"""Regression of rates on terms, in bands of frequency.

Shooting costs the cube of the states. For many states, the equations are instead
integrated against sines, whose residuals are nearly independent. Each band is weighted
by its residuals' inverse covariance (Whittle, 1953), and the score is corrected for the
noise on the terms (Nakamura, 1990).

Arrays have a leading axis of two, as from `harmonics`: the data, and a draw of noise.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ._likelihood import solve
from ._stepwise import stepwise

Vector = Float[np.ndarray, " parameters"]
Mask = Bool[np.ndarray, " parameters"]
Matrix = Float[np.ndarray, "parameters parameters"]
Rates = Float[np.ndarray, "2 rows channels"]
Slopes = Float[np.ndarray, "2 rows channels parameters"]

_MAX_ROUNDS = 12
_TINY = 1e-200
# No combination of the terms may have more noise than this share of its square. Of one
# that does, the largest part is left out; one in use counts by the second share.
_MOSTLY_NOISE, _INCUMBENT = 0.5, 0.01
# A band has at least so many rows, to estimate its variance from.
_FEWEST_ROWS = 24
# Correlations between channels are shrunk to zero at so many rows a channel.
_ROWS_PER_CHANNEL = 3
# No residual counts as less than this share of its channel's rates.
_ROUNDING = 1e-8
# A term must add this share of the rates. On clean data, any error is significant.
_LEAST_EFFECT = 1e-4
# A band holds more than noise if its variance exceeds the noise's by this factor, and
# by so many standard errors.
_AT_NOISE, _CHANCE = 1.5, 4.0
# A field is adequate if it leaves less than this share of the rates beside the noise,
# and in some band less than the second share in all.
_ADEQUATE, _VISIBLE = 0.01, 0.5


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
    matrix: Float[np.ndarray, "optional optional"]
    right: Float[np.ndarray, " optional"]

    @property
    def adequate(self) -> bool:
        return self.misfit < _ADEQUATE


class _Normal(NamedTuple):
    """Sums over rows, in units of χ².

    Attributes:
        noise: The part of the normal `matrix` that is the terms' noise.
        spread: The variance of the `score`.
        signal: The χ² of the rates themselves.
    """

    matrix: Matrix
    noise: Matrix
    score: Vector
    spread: Matrix
    deviance: float
    signal: float


def bands(labels: Int[np.ndarray, " rows"]) -> list[slice]:
    """Slices of ascending `labels`, with neighbours merged until none is small."""
    edges = [0]
    for edge in np.flatnonzero(np.diff(labels)) + 1:
        if min(edge - edges[-1], len(labels) - edge) >= _FEWEST_ROWS:
            edges.append(int(edge))
    return list(itertools.starmap(slice, itertools.pairwise([*edges, len(labels)])))


def regress(
    model: Callable[[Vector], tuple[Rates, Slopes]],
    rates: Rates,
    groups: list[slice],
    values: Vector,
    free: Mask,
    penalties: Vector,
) -> Regression:
    """Gauss–Newton steps from `values`, with the terms chosen anew at each.

    Args:
        model: Gives the rates for some parameters, and their derivatives in those.
        rates: The observed ones.
        groups: The bands of rows.
        values: The start.
        free: The parameters that are always fitted.
        penalties: What each other one must take off χ². If that is infinite, it keeps
            its value.
    """
    optional = np.isfinite(penalties) & ~free
    used = np.flatnonzero(free | optional)
    always, support, values = free[used], values[optional] != 0, values.copy()
    floor = _ROUNDING**2 * (np.mean(rates[0] ** 2, axis=0) + _ROUNDING * rates[0].var())
    for rounds in itertools.count(1):
        predicted, slopes = model(values)
        slopes = slopes if len(used) == len(values) else slopes[..., used]
        left = rates - predicted
        parts = (_band(left[:, g], slopes[:, g], rates[0, g], floor) for g in groups)
        normal = _Normal(*map(sum, zip(*parts, strict=True)))
        right = normal.matrix @ values[used] + normal.score
        # This eliminates the parameters that are always fitted.
        change = np.eye(len(used))[:, ~always]
        fixed = normal.matrix[always]
        change[always] = -solve(fixed[:, always], fixed[:, ~always])
        matrix, noise = (change.T @ x @ change for x in (normal.matrix, normal.noise))
        # Where a term is large, the noise may be larger than its band's too.
        inflation = np.diag(normal.spread) / (np.diag(normal.matrix) + _TINY)
        charged = penalties[optional] * np.maximum(inflation[~always], 1)
        charged *= 1 + _LEAST_EFFECT**2 * normal.signal / penalties[optional].min()
        before, kept = support, always.copy()
        kept[~always] = support = _choose(matrix, noise, right @ change, charged, before)
        block, step = np.ix_(kept, kept), -values[used]
        values[used] = 0
        values[used[kept]] = solve(normal.matrix[block], right[kept])
        step += values[used]
        settled = np.all(support == before) and step @ normal.matrix @ step <= kept.sum()
        if settled or rounds == _MAX_ROUNDS:
            # The sandwich of White (1980).
            inverse = solve(normal.matrix[block], np.eye(kept.sum()))
            covariance = np.zeros((len(values), len(values)))
            covariance[np.ix_(used[kept], used[kept])] = (
                inverse @ normal.spread[block] @ inverse
            )
            optional[optional] = support
            length = penalties[optional].sum() + np.log(rates[0].size) * free.sum()
            misfit = _misfit(rates, rates - model(values)[0], groups)
            cost = normal.deviance + length
            return Regression(values, optional, covariance, cost, misfit, matrix, right @ change)
    raise AssertionError


def _choose(
    matrix: Matrix, noise: Matrix, right: Vector, penalties: Vector, start: Mask
) -> Mask:
    """The best terms, of which no combination is mostly noise.

    Such a combination would make the corrected score diverge.
    """
    allowed, chosen = np.diag(noise) < _MOSTLY_NOISE * np.diag(matrix), start & False
    while allowed.any():
        block, chosen = np.ix_(allowed, allowed), start & False
        chosen[allowed] = stepwise(matrix[block], right[allowed], penalties[allowed], start[allowed])[0]
        if not chosen.any():
            break
        block, index = np.ix_(chosen, chosen), np.flatnonzero(chosen)
        shares, vectors = np.linalg.eig(solve(matrix[block], noise[block]))
        if shares.real.max() < _MOSTLY_NOISE:
            break
        parts = np.abs(vectors[:, shares.real.argmax()]) * np.sqrt(np.diag(noise)[index])
        allowed[index[np.argmax(parts * np.where(start[index], _INCUMBENT, 1))]] = False
    return chosen & allowed


def _band(
    residuals: Rates,
    slopes: Slopes,
    rates: Float[np.ndarray, "rows channels"],
    floor: Float[np.ndarray, " channels"],
) -> _Normal:
    rows, channels = rates.shape
    covariance = residuals[0].T @ residuals[0] / rows
    shrinkage = min((_ROWS_PER_CHANNEL * channels / rows) ** 2, 1)
    variances = shrinkage * np.diag(covariance) + floor + _TINY
    root = np.linalg.cholesky((1 - shrinkage) * covariance + np.diag(variances))
    whiten = np.linalg.inv(root)
    e = (residuals @ whiten.T).reshape(2, -1)
    design = whiten * slopes if channels == 1 else whiten @ slopes
    data, noise = design.reshape(2, e.shape[1], -1)
    scores = data * e[0, :, None]
    return _Normal(
        data.T @ data,
        noise.T @ noise,
        e[0] @ data - e[1] @ noise,
        scores.T @ scores,
        float(e[0] @ e[0] + 2 * rows * np.log(np.diag(root)).sum()),
        float(np.sum((rates @ whiten.T) ** 2)),
    )


def _misfit(rates: Rates, residuals: Rates, groups: list[slice]) -> float:
    """The share of the rates that is neither explained nor noise; one if all is."""
    counts = np.array([[g.stop - g.start] for g in groups])
    whole, left, noise = (
        np.add.reduceat(x**2, [g.start for g in groups])
        for x in (rates[0], *residuals)
    )
    if not np.any(left.sum(axis=1) < _VISIBLE**2 * whole.sum(axis=1)):
        return float(whole.any())
    excess = left - _AT_NOISE * (1 + _CHANCE * np.sqrt(4 / counts)) * noise
    shares = np.maximum(excess, 0).sum(axis=0) / (whole.sum(axis=0) + _TINY)
    return float(np.sqrt(np.mean(np.minimum(shares, 1))))
