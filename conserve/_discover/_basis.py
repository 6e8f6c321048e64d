"""The plainest basis of the linear laws: sparse, and in small non-negative integers."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from .._terms import sum_gradient
from ._candidate import Candidate, fit, refit, shorten
from ._pencil import pencil
from ._residuals import PENALTY, SIGNIFICANCE, evaluate, residuals
from ._rounding import drop_zeros, prior_cost, whole_numbers
from ._sample import SearchData
from ._sources import Space

# How many numbers the covariances of all the trial vectors may take.
_CELLS = 1_000_000
_MOST_PIVOTS = 200
# The whole numbers that a pivot may have.
_MULTIPLES = (1, 2)
# With a larger standard error, a whole number may well be wrong by one.
_MAX_ERROR = 1 / 3
# Pivots are used if their volume is within this factor of the largest.
_CONDITION = 100.0
# A vector is taken if it is this far from those before it; failing that, the next.
_SINES = (0.3, 0.1, 0.02, 1e-6)


class Member(NamedTuple):
    """One law of a basis.

    Attributes:
        doubtful: The columns whose whole number in it, or zero, may be wrong.
        rivalled: Whether other whole numbers are as likely.
    """

    law: Candidate
    doubtful: tuple[int, ...] = ()
    rivalled: bool = False


def sparse_basis(
    laws: Sequence[Candidate], space: Space, raw: SearchData, rng: np.random.Generator
) -> list[Member]:
    """Linear laws with the span of `laws`.

    The sparsest vectors of a subspace of dimension `m` vanish in `m - 1` columns, so
    they are rows of its reduced echelon forms. Those in whole numbers, the non-negative
    and the short are taken first: for a reaction network, they are its moieties.
    """
    lines, count, scale = space.polynomial(1), len(laws), np.diag(space.domain.weight)
    forms = pencil(lines, raw, laws[0].residuals.robust * laws[0].residuals.precision)
    assert forms is not None
    # A basis of the laws, and one of the other functions, both with `vᵀWv = 1`.
    span = known = np.array(
        [sum_gradient(h.terms, h.coefficients, raw.x[:1])[:, 0] for h in laws]
    )
    span = np.linalg.solve(np.linalg.cholesky(span @ forms.definite @ span.T), span)
    squares, vectors = forms.spectrum()
    # A law errs along each other eigenvector, the more the nearer that is to a law.
    samples = min(law.pattern.effective_size for law in laws)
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
    integers = [whole_numbers(k * rows, k**2 * covariances) for k in _MULTIPLES]
    whole, agree, tied = map(np.concatenate, zip(*integers, strict=True))
    variances = np.concatenate(
        [k**2 * np.diagonal(covariances, 0, 1, 2) for k in _MULTIPLES]
    )
    # Each vector once, from the pivots that leave the fewest uncertain entries.
    uncertain = variances > _MAX_ERROR**2
    kept = np.flatnonzero(agree & whole.any(axis=1))
    kept = kept[np.argsort(uncertain[kept].sum(axis=1), kind="stable")]
    kept = kept[np.unique(whole[kept], axis=0, return_index=True)[1]]
    whole, tied, fractions = whole[kept], tied[kept], drop_zeros(rows, covariances)
    uncertain = np.concatenate(
        [uncertain[kept], uncertain[: len(rows)] & (fractions == 0)]
    )
    options = np.concatenate([whole, fractions]) * scale
    # What each has lost by leaving the span, as a χ².
    outside = options @ forms.definite @ vectors[:, count:]
    loss = (
        outside**2 @ gaps * samples / np.sum(options @ forms.definite * options, axis=1)
    )
    length = PENALTY * np.sum(options != 0, axis=1) + loss
    length[: len(whole)] = prior_cost(whole).sum(axis=1) + loss[: len(whole)]
    fraction = np.arange(len(options)) >= len(whole)
    # The covariances are linearised, so a vector may round to one far outside the span.
    rejected = scipy.special.chdtrc(space.size, loss) < SIGNIFICANCE
    order = np.lexsort((length, (options < 0).any(axis=1), fraction))
    order, rounded = order[~rejected[order]], np.sum(~(rejected | fraction))
    # A plain total comes before any fitted factor, though it need not be sparse.
    totals = [i for i, law in enumerate(laws) if len(law.terms) == 1]
    options = np.insert(options[order], rounded, known[totals], axis=0)

    # Their coordinates in the span.
    directions = options @ forms.definite @ span.T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    basis: list[Member] = []
    failure = list(map(Member, laws))
    for sine in _SINES:
        while len(basis) < count:
            lengths = np.linalg.norm(directions, axis=1)
            if not np.any(lengths > sine):
                break
            i = np.argmax(lengths > sine)
            new, used = directions[i] / lengths[i], options[i] != 0
            directions = directions - np.outer(directions @ new, new)
            if 0 <= i - rounded < len(totals):
                if (law := refit(laws[totals[i - rounded]], raw)) is None:
                    return failure
                basis.append(Member(law))
                continue
            option = order[i if i < rounded else i - len(totals)]
            law = fit(lines[used], raw, near=options[i][used])
            if law and i < rounded:
                h = evaluate(law.terms, v := options[i][used], raw)
                law = law._replace(
                    coefficients=v, function=h, residuals=residuals(h, raw)
                )
            elif law is None or (law := shorten(law, raw)) is None:
                return failure
            doubtful = tuple(np.flatnonzero(uncertain[option]).tolist())
            basis.append(Member(law, doubtful, bool(i < rounded and tied[option])))
    return basis if len(basis) == count else failure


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
