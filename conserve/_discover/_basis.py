"""The plainest basis of the linear laws: sparse, and in small non-negative integers."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from .._terms import sum_gradient
from ._candidate import Candidate, fit, refit, shorten
from ._pencil import pencil
from ._residuals import PENALTY
from ._rounding import drop_zeros, whole_numbers
from ._sample import Sample
from ._sources import Space

# How many numbers the covariances of all the trial vectors may take.
_CELLS = 1_000_000
_MOST_PIVOTS = 200
# Coefficients are rounded twice: up to each of these standard errors.
_VAGUEST = (0.3, 1.0)
# Pivots are used if their volume is within this factor of the largest.
_CONDITION = 100.0
# A vector is taken if it is this far from those before it; failing that, the next.
_SINES = (0.3, 0.1, 0.02, 1e-6)


def sparse_basis(
    laws: Sequence[Candidate], space: Space, raw: Sample, rng: np.random.Generator
) -> list[Candidate]:
    """Linear laws with the span of `laws`, each in as few columns as can be.

    The sparsest vectors of a subspace of dimension `m` vanish in `m - 1` columns, so
    they are rows of its reduced echelon forms. Those in whole numbers, the non-negative
    and the short are taken first: for a reaction network, they are its moieties.
    """
    lines, count, scale = space.polynomial(1), len(laws), np.diag(space.domain.weight)
    forms = pencil(lines, raw, laws[0].residuals.trust * laws[0].residuals.precision)
    assert forms is not None
    # A basis of the laws, and one of the other functions, both with `vᵀWv = 1`.
    span = known = np.array(
        [sum_gradient(h.terms, h.coefficients, raw.x[:1])[:, 0] for h in laws]
    )
    span = np.linalg.solve(np.linalg.cholesky(span @ forms.definite @ span.T), span)
    squares, vectors = forms.spectrum()
    # A law errs along each other eigenvector, the more the nearer that is to a law.
    samples = min(law.pattern.count for law in laws)
    gaps = np.maximum(1 - squares[:count].mean() / squares[count:], samples**-0.5)
    others = vectors[:, count:].T / gaps[:, None] / np.sqrt(samples)
    unit = np.sqrt(np.diag(forms.whole))
    tries = np.clip(_CELLS // (count * space.size**2), 1, _MOST_PIVOTS)

    rows, covariances = [], []
    for pivots in _pivots(span * unit, int(tries), rng):
        mix = np.linalg.inv(span[:, pivots])
        errors = (others - others[:, pivots] @ mix @ span) / scale
        errors[:, pivots] = 0
        mix = mix * scale[pivots, None]  # One in the pivot, in the user's units.
        rows.append(mix @ span / scale)
        covariances.append(np.sum(mix**2, axis=1)[:, None, None] * (errors.T @ errors))
    rows, covariances = np.concatenate(rows), np.concatenate(covariances)
    integers = [whole_numbers(rows, covariances, vaguest) for vaguest in _VAGUEST]
    whole = np.concatenate([vectors[agree] for vectors, agree in integers])
    options = np.concatenate([whole, drop_zeros(rows, covariances)]) * scale
    # What each has lost by leaving the span, as a χ².
    outside = options @ forms.definite @ vectors[:, count:]
    loss = (
        outside**2 @ gaps * samples / np.sum(options @ forms.definite * options, axis=1)
    )
    length = np.sum(options != 0, axis=1) + loss / PENALTY
    fraction = np.arange(len(options)) >= len(whole)
    order = np.lexsort((length, (options < 0).any(axis=1), fraction))
    # A plain total comes before any fitted factor, though it need not be sparse.
    totals = [i for i, law in enumerate(laws) if len(law.terms) == 1]
    options = np.insert(options[order], len(whole), known[totals], axis=0)

    # Their coordinates in the span.
    directions = options @ forms.definite @ span.T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    basis = []
    for sine in _SINES:
        while len(basis) < count:
            lengths = np.linalg.norm(directions, axis=1)
            if lengths[i := np.argmax(lengths > sine)] <= sine:
                break
            new, used = directions[i] / lengths[i], options[i] != 0
            directions = directions - np.outer(directions @ new, new)
            if 0 <= i - len(whole) < len(totals):
                basis.append(refit(laws[totals[i - len(whole)]], raw))
            else:
                law = fit(lines[used], raw, near=options[i][used])
                basis.append(shorten(law, raw) if law and i >= len(whole) else law)
    return basis if len(basis) == count and all(basis) else list(laws)


def _pivots(
    span: Float[np.ndarray, "laws state"], tries: int, rng: np.random.Generator
) -> Int[np.ndarray, "sets laws"]:
    """Sets of columns in which `span` is invertible, the best conditioned first."""
    count, size = span.shape
    span = np.linalg.qr(span.T)[0].T
    if math.comb(size, count) <= tries:
        sets = np.array(list(itertools.combinations(range(size), count)))
    else:
        # Each further column is drawn in proportion to what it adds to those before.
        left, sets = np.tile(span, (tries, 1, 1)), np.zeros((tries, count), int)
        for k in range(count):
            lengths = np.sum(left**2, axis=1)
            sets[:, k] = np.argmax(lengths / rng.exponential(size=lengths.shape), 1)
            column = left[np.arange(tries), :, sets[:, k]]
            column /= np.linalg.norm(column, axis=1, keepdims=True)
            left -= column[..., None] * (column[:, None] @ left)
    volumes = np.abs(np.linalg.det(span[:, sets].transpose(1, 0, 2)))
    order = np.argsort(-volumes)
    return sets[order[volumes[order] > volumes.max() / _CONDITION]]
