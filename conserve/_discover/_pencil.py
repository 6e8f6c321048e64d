"""The sum of given terms whose level sets pass closest to the runs.

For `h = φ @ v`, the mean square distance from the level sets is close to

    vᵀ W v / vᵀ N v,    W = Σ w δφ δφᵀ,    N = Σ w (σ∇φ)(σ∇φ)ᵀ,

where `δφ` is the departure from a run's mean. Its minimum is a generalised eigenvector
(Taubin, 1991). The normals of earlier laws are taken out of `N`, so that a function of
those has no gradient left, and cannot be found again.
"""

from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from .._terms import Terms, term_gradients, term_steepness, term_values
from ._residuals import EXACT
from ._sample import TINY, Index, Row, SearchData, spread_evenly

Vector = Float[np.ndarray, " _terms"]
Matrix = Float[np.ndarray, "*folds terms terms"]
Subset = Int[np.ndarray, " _chosen"]

# What is minimised: the scatter; that with its slow part stressed, which separates
# exact laws from slow modes; or the variance within runs over that between them.
Objective = Literal["scatter", "slow", "contrast"]

# `N` is a smooth average, so it is taken over a subsample: of about this number of
# gradients' entries, and at least this number of samples.
_GRADIENT_CELLS, _GRADIENT_SAMPLES = 150_000, 300
# Terms are dependent if they cancel to the square root of this.
_RIDGE = 1e-12
# The relative gap within which eigenvalues count as degenerate.
_DEGENERATE = 0.3
# The quantile of a term's steepness that is its unit; and the floor on the total
# steepness, relative to its median.
_QUANTILE, _FLOOR = 0.75, 0.1


class Pencil(NamedTuple):
    """The quadratic forms.

    Attributes:
        within: `W`.
        tangent: `N`, within the earlier laws' level sets.
        whole: `N`, before their normals were taken out.
    """

    within: Matrix
    tangent: Matrix
    whole: Matrix

    def total(self, without: int | None = None) -> "Pencil":
        """The sum over the leading axis of folds."""
        kept = np.arange(len(self.within)) != without
        return Pencil(*(x[kept].sum(axis=0) for x in self))

    def take(self, index: Int[np.ndarray, "*subsets chosen"]) -> "Pencil":
        """The forms of some terms, or of each of a batch of subsets."""
        return Pencil(*(x[index[..., None], index[..., None, :]] for x in self))

    @property
    def definite(self) -> Matrix:
        """`W`, as if no law held better than the arithmetic can show."""
        return self.within + (EXACT / 2) ** 2 * self.whole

    def _balanced(self) -> tuple[Matrix, Matrix, Float[np.ndarray, "*folds terms"]]:
        # Functions of the earlier laws give 0/0, which the ridge makes infinite.
        within = self.definite
        size = 1 / np.sqrt(np.abs(np.diagonal(within, 0, -2, -1)) + TINY)
        balance = size[..., None] * size[..., None, :]
        within = within * balance + _RIDGE * np.eye(size.shape[-1])
        return self.tangent * balance, within, size

    def spectrum(self) -> tuple[Vector, Matrix]:
        """Squared scatters, ascending, and their vectors as columns: `vᵀWv = 1`."""
        tangent, within, size = self._balanced()
        try:
            values, vectors = scipy.linalg.eigh(tangent, within, check_finite=False)
        except np.linalg.LinAlgError:
            root = _inverse_root(within)
            values, vectors = np.linalg.eigh(root @ tangent @ root.T)
            vectors = root.T @ vectors
        floor = np.finfo(float).eps * abs(values[-1]) + TINY
        return 1 / np.maximum(values[::-1], floor), size[:, None] * vectors[:, ::-1]

    def least(self) -> Float[np.ndarray, "*folds"]:
        """The least squared scatter of each of a batch."""
        tangent, within, _ = self._balanced()
        root = _inverse_root(within)
        values = np.linalg.eigvalsh(root @ tangent @ root.swapaxes(-1, -2))
        return np.asarray(1 / np.maximum(values[..., -1], TINY))

    def best(self, near: Vector | None = None, noise: float = 0.0) -> Vector:
        """The vector of least scatter, or of about the least the one nearest `near`.

        Flexible terms fit every function of a law equally well, folded ones too.
        Staying near a simple function picks one that does not fold. A squared scatter
        below `noise` is only overfitting, and no better than `noise`.
        """
        squares, vectors = self.spectrum()
        v = vectors[:, 0]
        if near is not None:
            least = max(squares[0], noise)
            excess = np.maximum(squares - least, 0) / (_DEGENERATE * least)
            overlap = vectors.T @ self.tangent @ near * squares
            v = vectors @ (overlap / (1 + np.minimum(excess, 1 / _RIDGE) ** 2))
        return v / np.sqrt(abs(v @ self.whole @ v) + TINY)


def _inverse_root(within: Matrix) -> Matrix:
    """`R` with `R W Rᵀ = I`, but for directions that rounding has made negative."""
    try:
        return np.linalg.inv(np.linalg.cholesky(within))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(within)
        lost = np.maximum(-10 * values[..., :1], _RIDGE)
        inverse = (values > lost) / np.sqrt(np.maximum(values, lost))
        return inverse[..., None] * vectors.swapaxes(-1, -2)


def pencil(
    terms: Terms,
    sample: SearchData,
    weight: Row,
    objective: Objective = "scatter",
    fold: Index | None = None,
) -> Pencil | None:
    """The forms, for each `fold` if given; `None` if a term is undefined somewhere."""
    values, weight = term_values(terms, sample.x), weight * sample.weight
    change, kept = sample.deviations(values, weight)
    count, size = sample.x.shape
    share = max(_GRADIENT_CELLS / (size * len(terms)), _GRADIENT_SAMPLES) / count
    some = np.flatnonzero(spread_evenly(np.arange(count), share))
    slopes = term_gradients(terms, sample.x[some]).transpose(2, 0, 1)
    factor = sample.noise[:, some] * np.sqrt((weight * kept)[some] * count / len(some))
    slopes = slopes * factor
    across = np.einsum("tds,fds->tfs", slopes, sample.normals[..., some], optimize=True)

    def gram(x: Float[np.ndarray, "terms *rows"], at: np.ndarray | slice) -> Matrix:
        """`Σ x xᵀ`, where the last axis of `x` holds the samples `at`."""
        if fold is None:
            return (flat := x.reshape(len(x), -1)) @ flat.T
        parts = (
            x[..., fold[at] == k].reshape(len(x), -1) for k in range(fold.max() + 1)
        )
        return np.stack([part @ part.T for part in parts])

    within, whole = gram(change.T * np.sqrt(weight), slice(None)), gram(slopes, some)
    tangent = whole - gram(across, some)
    if sample.noisy and terms.polynomial().all() and terms.degrees().max() > 1:
        # What noise adds to the gradients beyond what it adds to the values.
        bent = term_gradients(terms, sample.perturbed[some]).transpose(2, 0, 1)
        bent = bent * factor - slopes
        across = np.einsum("tds,fds->tfs", bent, sample.normals[..., some])
        tangent = tangent - (gram(bent, some) - gram(across, some)) / 2
    if objective == "slow":
        # A mean over m samples keeps a slow pattern and 1/m of the noise. Adding the
        # means' squares √m times gives each form the weight of its own χ² test.
        stretch, total = sample.stretch, 1.0
        for group in (sample.run * (stretch.max() + 1) + stretch, stretch):
            if fold is not None:
                group = group * (fold.max() + 1) + fold
            _, first, group = np.unique(group, return_index=True, return_inverse=True)
            sums = np.stack([np.bincount(group, weight * c) for c in change.T])
            stress = np.sqrt(count / len(first))
            within += stress * gram(sums / np.sqrt(np.bincount(group, weight)), first)
            total += 1 / stress
        within /= total
    elif objective == "contrast":
        means, root = sample.means(values, weight), np.sqrt(sample.totals(weight))
        known = np.vstack([np.ones(sample.n_runs), sample.levels]).T * root[:, None]
        between = means * root[:, None]
        between -= known @ np.linalg.lstsq(known, between)[0]
        tangent = gram(between.T, sample.starts)
    forms = Pencil(within, tangent, whole)
    return forms if all(np.isfinite(x).all() for x in forms) else None


def even_weights(terms: Terms, sample: SearchData) -> Row:
    """Weights under which no sample near a term's pole dominates the gradients."""
    size = term_steepness(terms, sample.x, sample.noise.mean(axis=1))
    some = np.sort(size[:: 1 + len(size) // _GRADIENT_SAMPLES], axis=0)
    typical = some[int(_QUANTILE * len(some))] + _RIDGE * size.mean(axis=0) + TINY
    total = size @ (1 / typical) * np.mean(sample.noise**2, axis=0)
    return 1 / (total + _FLOOR * np.median(total) + TINY)
