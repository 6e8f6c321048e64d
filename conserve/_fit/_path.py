"""Fitting the path: the lowest degree and the fewest coefficients that the data need."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data import Samples
from .._noise import estimate_noise
from .._terms import Atoms, Expansion, Terms
from ._dynamics import Given, Path
from ._regression import regress
from ._shooting import (
    Shot,
    Windows,
    advance,
    cost,
    cut,
    linearise,
    refine,
    scales,
    shoot,
)
from ._stepwise import solve, stepwise

# Each degree is tried while it has at most this many coefficients.
_DEGREES = {1: math.inf, 2: 500, 3: 500, 5: 170}
_MAX_SHOOTING = 700
# Short windows converge from a rough field, and long ones pin its frequencies down.
_SHORT, _LONGER = 5, (17, 50)


class PathFit(NamedTuple):
    """A fitted path.

    Attributes:
        states: The samples' states, without noise where a window covers them.
        rates: How fast the field turns at each.
        length: The longest windows that it was fitted on.
        exact: Whether it leaves nothing but noise.
    """

    path: Path
    states: np.ndarray
    rates: np.ndarray
    length: int
    exact: bool


def fit_path(
    samples: Samples,
    potentials: Expansion | Given | None,
    embedding: np.ndarray,
    sparse: bool,
    effort: float,
) -> PathFit:
    """Fit the path to latent samples. Principal components have no `sparse` field."""
    size, states = samples.ys.shape[1], _interpolated(samples)
    noise = estimate_noise(samples, samples.ys)
    linear = Atoms("linear", np.eye(size), np.zeros(size))
    extra = (
        0
        if potentials is None
        else potentials.gradients(states[:1] @ embedding.T).shape[1] * size
    )
    paths = []
    for degree, budget in _DEGREES.items():
        if (count := math.comb(size + degree, degree) + extra) * size <= budget:
            terms = Terms.powers(linear, degree)
            paths.append(Path(terms, potentials, embedding, np.zeros((size, count))))
    charge = lambda path: _charges(path, np.isfinite(samples.ys).sum(), sparse)
    first = regress(paths[0], samples, noise, charge(paths[0])[0])
    if first.coefficients.size > _MAX_SHOOTING:
        return PathFit(first, states, _rates(first, states), _SHORT, False)

    # Every degree is judged on the same windows, with steps fine enough for any.
    guesses = [first, *(regress(p, samples, noise, charge(p)[0]) for p in paths[1:3])]
    limit = _limit(effort, size, first.coefficients.size)
    windows = cut(samples, _SHORT, _rates(guesses[-1], states), limit)
    start = lambda path: refine(
        shoot(path, windows, states[windows.rows[0]]), windows, 2, True
    )
    shot, level = _select(refine(start(first), windows, 5), windows, charge), 0
    for i, path in enumerate(paths[1:], 1):
        if _is_exact(shot, noise) and i > level + 1:
            break
        trial = shot._replace(path=_widened(shot.path, path))
        if i < len(guesses) and not _is_exact(shot, noise):
            trial = _better(trial, refine(start(guesses[i]), windows, 4), charge)
        trial = _select(trial, windows, charge)
        if trial.path.coefficients[
            :, 1 + len(paths[i - 1].terms) : 1 + len(path.terms)
        ].any():
            if _better(shot, trial, charge) is trial:
                shot, level = trial, i

    length, exact = _SHORT, _is_exact(shot, noise)
    for longer in _LONGER:
        if not exact or length >= np.diff(samples.starts).max():
            break
        states = _smoothed(states, shot, windows)
        wider = cut(samples, longer, _rates(shot.path, states), limit)
        trial = refine(shoot(shot.path, wider, states[wider.rows[0]]), wider, 3, True)
        trial = _select(refine(trial, wider, 3), wider, charge)
        # In chaos, or with a field that is slightly wrong, long windows lose the data.
        if np.median(scales(trial) / scales(shot)) > 1.3 * np.sqrt(
            length / (length - 1)
        ):
            break
        shot, windows, length = trial, wider, longer
        exact = _is_exact(shot, noise)
    states = _smoothed(states, shot, windows)
    return PathFit(shot.path, states, _rates(shot.path, states), length, exact)


def refit(fitted: PathFit, samples: Samples, effort: float) -> Path:
    """The same coefficients, fitted again to more samples."""
    path, states = fitted.path, _interpolated(samples)
    limit = _limit(effort, states.shape[1], np.count_nonzero(path.coefficients))
    rates = _rates(path, states)
    for length in (_SHORT, *_LONGER):
        windows = cut(samples, length, rates, limit)
        shot = refine(shoot(path, windows, states[windows.rows[0]]), windows, 3, True)
        if length == fitted.length:
            return refine(shot, windows, 2).path
        states = _smoothed(states, shot, windows)
    return path


def _limit(effort: float, size: int, coefficients: int) -> int:
    """How many samples the windows may hold."""
    return (
        int(effort * min(30_000, max(4e7 / (size * max(coefficients, 1)), 2000))) + 100
    )


def _charges(path: Path, cells: int, sparse: bool) -> np.ndarray:
    """What each coefficient must take off χ² to be kept.

    Powers are many, and one kept by chance ruins extrapolation, so they cost more.
    """
    charges = np.full(
        path.coefficients.shape, np.log(cells) + 2 * np.log(path.coefficients.size)
    )
    charges[:, : 1 + len(charges)] = np.log(cells) if sparse else 2
    return charges


def _select(shot: Shot, windows: Windows, charge: Callable[[Path], np.ndarray]) -> Shot:
    """Add and drop coefficients by the linearised problem, while the true one agrees."""
    free = np.arange(shot.path.coefficients.size)
    for _ in range(3):
        current = shot.path.coefficients.ravel()
        normal = linearise(shot, windows, scales(shot), free)
        right = normal.right + normal.matrix @ current
        # A pattern in the residuals makes every effect look more certain than it is.
        charges = charge(shot.path).ravel() * (1 + 20 * max(_correlation(shot), 0))
        keep = stepwise(normal.matrix, right, charges, current != 0)
        if np.array_equal(keep, current != 0):
            break
        change = -current
        change[keep] += solve(normal.matrix[keep][:, keep], right[keep, None])[:, 0]
        trial = refine(advance(shot, windows, normal, free, change), windows, 3)
        if _better(shot, trial, charge) is shot:
            break
        shot, changed = trial, np.sum(keep != (current != 0))
        if changed > 0 and np.all(keep <= (current != 0)):
            break
    return shot


def _better(a: Shot, b: Shot, charge: Callable[[Path], np.ndarray]) -> Shot:
    scale = np.minimum(scales(a), scales(b))
    total = lambda s: cost(s, scale) + charge(s.path)[s.path.coefficients != 0].sum()
    return min(a, b, key=total)


def _widened(path: Path, to: Path) -> Path:
    """`path`, in the features of one of higher degree."""
    position = [1 + len(path.terms)] * (len(to.terms) - len(path.terms))
    return dataclasses.replace(
        to, coefficients=np.insert(path.coefficients, position, 0, 1)
    )


def _correlation(shot: Shot) -> float:
    """The largest correlation of successive residuals in a channel, beyond chance."""
    r = np.clip(shot.residuals / scales(shot), -3, 3)
    pairs = np.isfinite(r[1:] * r[:-1]).sum(axis=(0, 1)) + 1
    power = np.nansum(r**2, axis=(0, 1)) / (np.isfinite(r).sum(axis=(0, 1)) + 1) + 1e-2
    correlation = np.nansum(r[1:] * r[:-1], axis=(0, 1)) / pairs / power
    return float(np.max(correlation - 3 / np.sqrt(pairs)))


def _is_exact(shot: Shot, noise: np.ndarray) -> bool:
    """Whether the states' residuals are white noise, or too small to matter."""
    scale = scales(shot)[: len(noise)]
    # Each window's start takes up one of its samples.
    count = np.mean(np.sum(~np.isnan(shot.residuals[..., 0]), axis=0))
    excess = scale * np.sqrt(count / max(count - 1, 0.5)) / np.maximum(noise, 1e-4)
    return bool(
        np.all(scale < 1e-4) or (np.mean(excess) < 1.15 and _correlation(shot) < 0.05)
    )


def _rates(path: Path, states: np.ndarray) -> np.ndarray:
    """About the largest eigenvalue of the field's Jacobian, at each state."""
    rates = []
    with np.errstate(all="ignore"):
        for part in np.array_split(
            states, 1 + states.size * states.shape[1] // 2_000_000
        ):
            jacobians = path.jacobians(part)
            fourth = np.linalg.matrix_power(
                jacobians[: 1 if jacobians.strides[0] == 0 else None], 4
            )
            rates.append(
                np.resize(np.linalg.norm(fourth, axis=(1, 2)) ** 0.25, len(part))
            )
    return np.nan_to_num(np.concatenate(rates), nan=1e6, posinf=1e6)


def _interpolated(samples: Samples) -> np.ndarray:
    """The states with every gap filled roughly, as starting guesses."""
    states = samples.ys.copy()
    for run in np.unique(samples.run[np.isnan(states).any(axis=1)]):
        rows = slice(*samples.starts[run : run + 2])
        for column in states[rows].T:
            seen = ~np.isnan(column)
            t = samples.ts[rows]
            column[:] = np.interp(t, t[seen], column[seen]) if seen.any() else 0
    return states


def _smoothed(states: np.ndarray, shot: Shot, windows: Windows) -> np.ndarray:
    """`states`, replaced by the solutions of the windows that fit."""
    size = states.shape[1]
    misfit = np.nan_to_num(np.abs(shot.residuals / scales(shot)), posinf=1e4)[
        ..., :size
    ]
    good = np.mean(np.minimum(misfit, 10), axis=(0, 2)) < 2
    states = states.copy()
    states[windows.rows[:, good]] = shot.states[:, good]
    return states
