"""Recognising bobs on rigid links, tracked in a plane."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

# A link's length varies by no more than so many times the noise, plus this share of the
# bob's motion, which allows for a lens's distortion.
_NOISES, _DISTORTION = 1.5, 0.02
# The arc lies so many times closer to a circle than to a line.
_CURVED = 1.3
_MOST_POINTS = 2000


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
    p = points - mean
    across, along = np.linalg.svd(p, compute_uv=False)[::-1] / np.sqrt(len(p))
    # |p|² = 2 c·p + k is linear, and starts the fit of the distances (Kåsa, 1976).
    start = np.linalg.lstsq(np.c_[2 * p, np.ones(len(p))], np.sum(p**2, 1))[0][:2]
    radii = lambda centre: np.linalg.norm(p - centre, axis=1)
    limit = min(_NOISES * noise + _DISTORTION * along, across / _CURVED)
    if not radii(start).std() < _NOISES * limit:
        return None
    fit = scipy.optimize.least_squares(lambda c: radii(c) - radii(c).mean(), start)
    r = radii(fit.x)
    if not r.std() < limit:
        return None
    slopes = np.c_[(p - fit.x) / r[:, None], np.ones(len(p))]
    error = r.std() * np.sqrt(np.linalg.pinv(slopes.T @ slopes)[-1, -1])
    return float(r.std()), mean + fit.x, float(r.mean()), float(error)
