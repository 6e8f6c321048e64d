"""Choosing among terms, from their pencil alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._terms import Terms
from ._pencil import Pencil, Subset, Vector
from ._residuals import EXACT, PENALTY

Squares = Float[np.ndarray, "..."]

# A term that is no polynomial is picked from many, and is charged this much more.
_UNUSUAL = 0.5
# While there are more terms than this, useless ones are dropped many at a time.
_MANY = 24
_BISECTIONS = 18


def sizes(terms: Terms) -> Vector:
    """What each term adds to the length of a formula."""
    return 1 + _UNUSUAL * ~terms.polynomial()


def misfit(square: Squares, count: float, resolution: float) -> Squares:
    """Minus twice the log likelihood of `count` samples with this squared scatter.

    Below the `resolution` the shortest formula wins, unless another is exact.
    """
    floored = np.log(np.maximum(square, max(resolution, EXACT**2)))
    return np.asarray(count * (floored - (square < EXACT**2)))


class Library(NamedTuple):
    """Terms to choose from, the simplest first.

    Attributes:
        samples: How many independent samples lie behind `forms`.
        resolution: The squared scatter below which fits count as equal.
    """

    forms: Pencil
    sizes: Vector
    samples: float
    resolution: float

    def misfit(self, square: Squares) -> Squares:
        return misfit(square, self.samples, self.resolution)

    def costs(self, subsets: Sequence[Subset]) -> Float[np.ndarray, " subsets"]:
        """The misfit of each subset, and the penalty for its terms."""
        costs, lengths = np.empty(len(subsets)), np.array([len(s) for s in subsets])
        for length in np.unique(lengths):
            which = np.flatnonzero(lengths == length)
            batch = np.array([subsets[i] for i in which])  # pyright: ignore[reportArgumentType, reportCallIssue]
            squares = self.forms.take(batch).least()
            costs[which] = self.misfit(squares) + PENALTY * self.sizes[batch].sum(
                axis=1
            )
        return costs

    def prune(self, kept: Subset) -> Subset:
        """Backward elimination, until every term is significant."""
        while len(kept) > 1:
            squares, vectors = self.forms.take(kept).spectrum()
            without = scatters_without(squares, vectors)
            # Two laws among the terms mix by chance, and one then fits better than
            # either by some √count in χ². Over the gap between them, it is χ² again
            # (Kleibergen, 2002).
            gap = 1 - max(squares[0], self.resolution) / max(
                squares[1], self.resolution
            )
            loss = (self.misfit(without) - self.misfit(squares[:1])) * gap
            if np.all(loss > PENALTY * self.sizes[kept]):
                break
            # Of terms that cost about the same, the later and less simple one goes.
            complexity = self.sizes[kept] + kept / len(self.sizes) / 2
            score = self.misfit(without) + np.log(without) - PENALTY * complexity
            order = np.argsort(
                np.where(loss > PENALTY * self.sizes[kept], np.inf, score)
            )
            dropped = max((len(kept) - _MANY) // 2, 1)
            while dropped > 1:
                rest = self.forms.take(np.delete(kept, order[:dropped])).least()
                if self.misfit(rest) - self.misfit(squares[:1]) < 2 * dropped:
                    break
                dropped //= 2
            kept = np.delete(kept, order[:dropped])
        return kept

    def exchange(self, kept: Subset, pool: Subset) -> list[Subset]:
        """A subset that no exchange with `pool` improves, and then its runners-up."""
        seen = {frozenset(kept)}
        while True:
            others = np.setdiff1d(pool, kept)
            rests = [kept, *(np.delete(kept, i) for i in range(len(kept)))]
            trials = [kept, *(np.append(rest, j) for rest in rests for j in others)]
            order = np.argsort(self.costs(trials), kind="stable")
            better = self.prune(np.sort(trials[order[0]]))
            if frozenset(better) in seen:
                return [kept, *(np.sort(trials[i]) for i in order[:3] if i)]
            kept = better
            seen.add(frozenset(kept))


def scatters_without(squares: Vector, vectors: Float[np.ndarray, "n n"]) -> Vector:
    """The least squared scatter without each term in turn, from `Pencil.spectrum`.

    For term `j`, it is the root between the first two `squares` of the secular equation
    `Σᵢ vectors[j, i]² / (1/squares[i] - 1/root) = 0` (Golub, 1973). That stays exact
    when several laws mix, which is how the sparsest of them is found.
    """
    low, high = np.full((2, len(squares)), squares[:2, None])
    weights, values = vectors**2, 1 / squares
    with np.errstate(all="ignore"):
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            above = np.sum(weights / (values - 1 / middle[:, None]), axis=1) > 0
            low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.sqrt(low * high)
