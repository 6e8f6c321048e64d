"""Recognising bobs on rigid links, tracked in a plane."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

from ..._data._noise import is_gross
from ..._estimate._likelihood import INSTRUMENT
from ..._estimate._robust import redundancy

# A link's length varies by no more than so many times the noise, plus the share of the
# bob's motion that a lens, or a swing out of the plane, may distort.
_NOISES = 1.5
# The arc lies so many times closer to a circle than to a line.
_CURVED = 1.1
_MOST_POINTS, _ROBUST_ROUNDS = 2000, 3


class Link(NamedTuple):
    """A bob whose columns `bob` give the unit vector `weight @ positions + bias`.

    Attributes:
        error: The relative standard error of the link's length.
    """

    bob: tuple[int, ...]
    weight: Float[np.ndarray, "2 positions"]
    bias: Float[np.ndarray, " 2"]
    error: float


def find_links(
    positions: Float[np.ndarray, "samples positions"],
    noise: Float[np.ndarray, " positions"],
) -> list[Link]:
    """A link for each pair of columns, to a pivot or to another bob; or else none."""
    positions = positions[:: 1 + len(positions) // _MOST_POINTS]
    pick, links = np.eye(len(noise)), []
    left = set(range(len(noise)))
    while left:
        parents = [np.zeros((2, len(noise))), *(pick[list(x.bob)] for x in links)]
        options = []
        for bob in itertools.permutations(sorted(left), 2):
            for parent in parents[bob[0] > bob[1] :]:
                arm = pick[list(bob)] - parent
                sigma = float(np.sqrt(np.mean(arm**2 @ noise**2)))
                if circle := _circle(positions @ arm.T, sigma):
                    misfit, centre, radius, error = circle
                    link = Link(bob, arm / radius, -centre / radius, error / radius)
                    options.append((misfit, link))
        if not options:
            return []
        links.append(min(options, key=lambda option: option[0])[1])
        left -= set(links[-1].bob)
    return links


def _circle(
    points: Float[np.ndarray, "samples 2"], noise: float
) -> tuple[float, np.ndarray, float, float] | None:
    """The misfit, centre, radius and radius's error of a circle through the points."""
    mean = points.mean(axis=0)
    p, kept = points - mean, np.ones(len(points), bool)
    radii = lambda centre: np.linalg.norm(p - centre, axis=1)
    # |p|² = 2 c·p + k is linear, and starts the fit of the distances (Kåsa, 1976).
    design, squares = np.c_[2 * p, np.ones(len(p))], np.sum(p**2, axis=1)
    for _ in range(_ROBUST_ROUNDS):
        linear = np.linalg.lstsq(design[kept], squares[kept])[0]
        # The distortion grows with the swing, and must not pass for outliers.
        left = radii(linear[:2]) - np.median(radii(linear[:2]))
        kept = ~is_gross(left) | (np.abs(left) < INSTRUMENT * np.std(p[kept]))
    p, start = p[kept], linear[:2]  # pyright: ignore[reportPossiblyUnboundVariable]
    across, along = np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(p.T))))
    if not radii(start).std() < _NOISES * (
        limit := _NOISES * noise + INSTRUMENT * along
    ):
        return None
    fit = scipy.optimize.least_squares(lambda c: radii(c) - radii(c).mean(), start)
    r = radii(fit.x)
    if not r.std() < min(limit, across / _CURVED):
        return None
    slopes = np.c_[(p - fit.x) / r[:, None], np.ones(len(p))]
    variance = r.var() * np.linalg.pinv(slopes.T @ slopes)[-1, -1]
    error = np.sqrt(variance * redundancy((r - r.mean())[:, None] / (r.std() or 1)))
    if not error < INSTRUMENT * r.mean():
        return None
    return float(r.std()), mean + fit.x, float(r.mean()), float(error)
