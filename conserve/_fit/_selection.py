"""Choosing the lowest degree and the fewest coefficients that the data need."""

from collections.abc import Callable

import numpy as np

from ._dynamics import Path
from ._features import MAX_SHOOTING, widened
from ._gauss_newton import advance, linearise, refine
from ._shooting import Shot, Windows, cost, scales
from ._stepwise import solve, stepwise

Charge = Callable[[Path], np.ndarray]


def charges(path: Path, cells: int | np.integer, sparse: bool) -> np.ndarray:
    """What each coefficient must take off χ² to be kept.

    Powers are many, and one kept by chance ruins extrapolation, so they cost more. In
    principal components a field is seldom `sparse`, and linear terms cost little.
    """
    result = np.full(
        path.coefficients.shape, np.log(cells) + 2 * np.log(path.coefficients.size)
    )
    result[:, : 1 + len(result)] = np.log(cells) if sparse else 2
    return result


def grow(
    shot: Shot, windows: Windows, paths: list[Path], noise: np.ndarray, charge: Charge
) -> Shot:
    """Choose among the features, and those of higher degree while that may help."""
    shot = _select(shot, windows, charge)
    higher = [path for path in paths if len(path.terms) > len(shot.path.terms)]
    for i, path in enumerate(higher):
        large = path.coefficients.size > MAX_SHOOTING
        # An odd field gains nothing from the next degree, so two are always tried.
        optional = i > 1 or not path.terms.polynomial().all()
        if large or (optional and is_exact(shot, noise)):
            break
        wider = _select(shot._replace(path=widened(shot.path, path)), windows, charge)
        new = slice(1 + len(shot.path.terms), 1 + len(path.terms))
        if wider.path.coefficients[:, new].any():
            shot = wider
    return shot


def _select(shot: Shot, windows: Windows, charge: Charge) -> Shot:
    """Add and drop coefficients by the linearised problem, if the true one agrees."""
    for _ in range(4):
        everything = shot.path.coefficients.ravel()
        # Of too many, only those in use can be weighed.
        free = np.flatnonzero((everything != 0) | (len(everything) <= MAX_SHOOTING))
        current = everything[free]
        normal = linearise(shot, windows, scales(shot), free)
        right = normal.right + normal.matrix @ current
        # A pattern in the residuals makes every effect look more certain than it is.
        prices = charge(shot.path).ravel()[free] * (1 + 5 * max(_correlation(shot), 0))
        keep = stepwise(normal.matrix, right, prices, current != 0)
        if np.array_equal(keep, current != 0):
            break
        change = -current
        change[keep] += solve(normal.matrix[keep][:, keep], right[keep, None])[:, 0]
        trial = refine(advance(shot, windows, normal, free, change), windows, 3)
        if better(shot, trial, charge) is shot:
            break
        shot = trial
        if np.all(keep <= (current != 0)):
            break
    return shot


def better(a: Shot, b: Shot, charge: Charge) -> Shot:
    scale = np.minimum(scales(a), scales(b))
    total = lambda s: cost(s, scale) + charge(s.path)[s.path.coefficients != 0].sum()
    return min(a, b, key=total)


def is_exact(shot: Shot, noise: np.ndarray) -> bool:
    """Whether the states' residuals are white noise, or too small to matter."""
    scale = scales(shot)[: len(noise)]
    # Each window's start takes up one of its samples.
    count = np.mean(np.sum(~np.isnan(shot.residuals[..., 0]), axis=0))
    excess = scale * np.sqrt(count / max(count - 1, 0.5)) / np.maximum(noise, 1e-4)
    return bool(
        np.all(scale < 1e-4) or (np.mean(excess) < 1.15 and _correlation(shot) < 0.05)
    )


def _correlation(shot: Shot) -> float:
    """The largest correlation of successive residuals in a channel, beyond chance."""
    r = np.clip(shot.residuals / scales(shot), -3, 3)
    pairs = np.isfinite(r[1:] * r[:-1]).sum(axis=(0, 1)) + 1
    power = np.nansum(r**2, axis=(0, 1)) / (np.isfinite(r).sum(axis=(0, 1)) + 1) + 1e-2
    correlation = np.nansum(r[1:] * r[:-1], axis=(0, 1)) / pairs / power
    return float(np.max(correlation - 3 / np.sqrt(pairs)))
