"""The sum of given terms whose level sets pass closest to the runs.

For `h = terms @ v`, a sample's distance from its run's level set is its deviation in
`h` over the gradient's length. The mean square of that is a ratio of two quadratic
forms in `v`, so its minimum is a generalised eigenvector (Taubin's fit).

Earlier invariants are deflated sample by sample: the samples lie on their level sets,
and their normals are taken out of the gradients. A function of the earlier invariants
then has no gradient left, and cannot be found again.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._data._noise import robust_scale
from .._terms._terms import Terms, term_gradients, term_values
from ._sample import FOLDS, PENALTY, Row, Sample

Vector = Float[np.ndarray, " terms"]
Matrix = Float[np.ndarray, "terms terms"]


class Features(NamedTuple):
    """Deflated terms at each sample, with gradients in units of the noise.

    Attributes:
        values: The terms.
        tangent: Their gradients within the earlier invariants' level sets.
        normal: Their gradients across them.
    """

    values: np.ndarray
    tangent: np.ndarray
    normal: np.ndarray

    def combine(self, v: np.ndarray) -> "Features":
        """The single function with coefficients `v`, or with `v[i]` at sample `i`."""
        if v.ndim == 1:
            return Features(*(x @ v for x in self))
        return Features(*(np.einsum("...sf,sf->...s", x, v) for x in self))

    def take(self, index: np.ndarray) -> "Features":
        return Features(*(x.take(index, -1) for x in self))


def features(terms: Terms, sample: Sample) -> Features | None:
    """The terms at the samples; `None` if they are undefined at any."""
    with np.errstate(all="ignore"):
        values, tangent = term_values(terms, sample.x), term_gradients(terms, sample.x)
        undefined = ~np.isfinite(values.sum(axis=1) + tangent.sum(axis=(0, 2)))
    if undefined.any():
        return None
    tangent *= sample.noise[:, None, None]
    normal = sample.normals.transpose(2, 0, 1) @ tangent.transpose(1, 0, 2)
    if len(sample.normals):
        tangent -= (sample.normals.transpose(2, 1, 0) @ normal).transpose(1, 0, 2)
    return Features(values, tangent, np.ascontiguousarray(normal.transpose(1, 0, 2)))


class Residuals(NamedTuple):
    """How one function varies along the runs.

    Attributes:
        deviation: Its departure from its run's level.
        variance: The variance that the noise alone would give that.
        precision: The weight that makes samples comparable: about `1 / variance`.
        trust: One for an ordinary sample, and near zero for an outlier.
        level: Its value on each run.
    """

    deviation: Row
    variance: Row
    precision: Row
    trust: Row
    level: Float[np.ndarray, " runs"]

    @property
    def distance(self) -> Row:
        """Signed distances from the level sets, with gross outliers pulled in."""
        distance = self.deviation * np.sqrt(self.precision)
        limit = 4 * max(1.0, robust_scale(distance))
        return np.clip(distance, -limit, limit)

    def scatter(self, sample: Sample) -> float:
        """The root mean square distance, in units of the noise."""
        expected = sample.weight @ (self.precision * self.variance)
        return float(np.sqrt(sample.weight @ self.distance**2 / (expected + 1e-300)))


def residuals(h: Features, sample: Sample) -> Residuals:
    variance = np.sum(h.tangent**2, axis=0)
    full = variance + np.sum(h.normal**2, axis=0) + 1e-300
    # Where the gradient vanishes or nears the earlier ones, its own noise dominates.
    floor = 0.02 * np.median(variance)
    if len(h.normal):
        floor = floor + 0.3 * np.median(variance / full) * full
    precision = 1 / (variance + floor + 1e-300)
    trust = np.ones_like(variance)
    for _ in range(3):
        level = sample.means(h.values, precision * trust)
        distance = (h.values - level[sample.run]) * np.sqrt(precision)
        size = 5 * max(robust_scale(distance), 1e-9)
        trust = 1 / (1 + np.minimum(np.abs(distance) / size, 1e10) ** 4)
    weight = precision * trust
    level = sample.means(h.values, weight)
    free = 1 - weight / sample.totals(weight)[sample.run]
    return Residuals(
        h.values - level[sample.run], variance * free, precision, trust, level
    )


def systematic(fit: Residuals, sample: Sample) -> tuple[float, float]:
    """The mean square distance that is not white noise, and its standard error.

    White noise does not correlate with the next sample, whatever its size.
    """
    distance = fit.distance
    same = sample.run[1:] == sample.run[:-1]
    weight = sample.weight[1:] * same
    square = fit.scatter(sample) ** 2
    scale = np.sum(weight * (distance[1:] ** 2 + distance[:-1] ** 2)) / 2 + 1e-300
    correlation = np.sum(weight * distance[1:] * distance[:-1]) / scale
    # Removing each run's mean makes its samples anticorrelated.
    correlation += min(sample.n_runs / max(same.sum(), 1), 1)
    error = np.linalg.norm(weight) / (weight.sum() + 1e-300)
    return square * min(float(correlation), 1.0), square * float(error)


class Pencil(NamedTuple):
    """The quadratic forms, whose ratio `within / gradient` is the squared scatter.

    Each has a leading axis of folds until `total` or `without` sums it.
    """

    within: np.ndarray
    gradient: np.ndarray
    across: np.ndarray

    def total(self) -> "Pencil":
        return Pencil(*(x.sum(axis=0) for x in self))

    def without(self, fold: int) -> "Pencil":
        return Pencil(*(np.delete(x, fold, 0).sum(axis=0) for x in self))

    def take(self, index: np.ndarray) -> "Pencil":
        return Pencil(*(x[..., index[:, None], index] for x in self))

    def spectrum(self) -> tuple[Vector, Matrix]:
        """Inverse squared scatters, descending, and their vectors as columns."""
        full = self.gradient + self.across
        size = 1 / np.sqrt(np.diag(full) + 1e-100)
        balance = size[:, None] * size
        # Functions of the earlier invariants give 0/0, which the ridge makes infinite.
        within = (self.within + 1e-6 * full) * balance
        within[np.diag_indices_from(within)] += 1e-12 * np.diag(within) + 1e-30
        values, vectors = scipy.linalg.eigh(
            self.gradient * balance, within, check_finite=False
        )
        floor = 1e-14 * abs(values[-1]) + 1e-30
        return np.maximum(values[::-1], floor), size[:, None] * vectors[:, ::-1]

    def best(self, near: Vector | None = None, noise: float = 0.0) -> Vector:
        """The vector of least scatter, or of about the least the one nearest `near`.

        Flexible terms fit every function of an invariant equally well, folded ones too.
        Staying near a simple function picks one that does not fold. A squared scatter
        below `noise` is only overfitting, and no better than `noise`.
        """
        values, vectors = self.spectrum()
        if near is None:
            return vectors[:, 0]
        least = max(1 / values[0], noise)
        excess = np.maximum(1 / values - least, 0) / (0.3 * least + 1e-3)
        overlap = vectors.T @ self.gradient @ near / values
        return vectors @ (overlap / (1 + np.minimum(excess, 1e50) ** 2))


def pencil(phi: Features, sample: Sample, weight: Row, contrast: bool) -> Pencil:
    """The forms, fold by fold.

    With `contrast`, the variance between runs replaces the gradient, so that a function
    must tell the runs apart.
    """
    weight = weight * sample.weight
    means = sample.means(phi.values, weight)
    free = 1 - weight / sample.totals(weight)[sample.run]
    within = (phi.values - means[sample.run]) * np.sqrt(weight)[:, None]
    gradient, across = (x * np.sqrt(weight * free)[:, None] for x in phi[1:])
    if contrast:
        between = (means - means.mean(axis=0))[sample.run] * np.sqrt(weight)[:, None]
        known = sample.levels.T - sample.levels.mean(axis=1)
        known = known[sample.run] * np.sqrt(weight)[:, None]
        gradient = between - known @ np.linalg.lstsq(known, between)[0]
        across = phi.normal * np.sqrt(weight)[:, None]

    def gram(x: np.ndarray) -> np.ndarray:
        parts = (x[..., sample.fold == k, :] for k in range(FOLDS))
        parts = (part.reshape(-1, x.shape[-1]) for part in parts)
        return np.stack([part.T @ part for part in parts])

    return Pencil(gram(within), gram(gradient), gram(across))


def even_weights(phi: Features) -> Row:
    """Weights under which no sample near a term's pole dominates the gradients."""
    squares = lambda x: np.einsum("dsf,dsf->sf", x, x)
    size = squares(phi.tangent) + squares(phi.normal)
    typical = np.quantile(size[:: 1 + len(size) // 300], 0.75, axis=0)
    total = size @ (1 / (typical + 1e-12 * size.mean(axis=0) + 1e-300))
    return 1 / (total + 0.1 * np.median(total) + 1e-300)


def prune(forms: Pencil, sample: Sample) -> np.ndarray:
    """The terms of least cost, by backward elimination."""
    kept = np.arange(len(forms.within))
    best, lowest = kept, np.inf
    while True:
        values, vectors = forms.take(kept).spectrum()
        cost = sample.cost(1 / values[0], len(kept))
        if cost <= lowest:
            best, lowest = kept, cost
        if len(kept) == 1 or sample.cost(1 / values[0], 1) > lowest:
            return best
        # Without term j, the top eigenvalue is the root between the top two of
        # sum_i vectors[j, i]² / (values[i] - root). That stays exact when several laws
        # mix, which is how the sparsest of them is found.
        low, high = np.full((2, len(kept)), [[values[1]], [values[0]]])
        squares = vectors**2
        with np.errstate(all="ignore"):
            for _ in range(24):
                middle = np.sqrt(low * high)
                above = np.sum(squares / (values - middle[:, None]), axis=1) > 0
                low, high = np.where(above, low, middle), np.where(above, middle, high)
        # Of terms that cost about the same, the later and more complex one goes.
        score = np.log(1 / low + 1e-4) - 0.2 * PENALTY * kept / len(forms.within)
        kept = np.delete(kept, np.argmin(score))
