"""Fitting the path: the lowest degree and the fewest coefficients that the data need."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data import Samples
from .._noise import estimate_noise
from .._terms import Atoms, Expansion, Terms, steps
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

# The most features to regress on, and the most coefficients to shoot with.
_MAX_FEATURES, _MAX_SHOOTING = 320, 700
# Short windows converge from a rough field, and long ones pin its frequencies down.
_SHORT, _LONGER = 5, (17, 50)
# The misfit, as a share of the spread, up to which a window follows its run.
_CLOSE = 0.02

Charge = Callable[[Path], np.ndarray]


class PathFit(NamedTuple):
    """A fitted path.

    Attributes:
        states: The samples' states, without noise where a window covers them.
        rates: How fast the field turns at each.
        length: The longest windows that it was fitted on; zero if it was too large.
        exact: Whether it leaves nothing but noise.
        derivatives: Whether the shooting used observed derivatives.
    """

    path: Path
    states: np.ndarray
    rates: np.ndarray
    length: int
    exact: bool
    derivatives: bool


def fit_path(
    samples: Samples,
    potentials: Expansion | Given | None,
    embedding: np.ndarray,
    reduced: bool,
    effort: float,
    rng: np.random.Generator,
) -> PathFit:
    """Fit the path to latent samples."""
    size, states = samples.ys.shape[1], _interpolated(samples)
    noise = estimate_noise(samples, samples.ys)
    paths = _empty_paths(states, potentials, embedding, reduced, rng)
    charge = lambda path: _charges(path, np.isfinite(samples.ys).sum(), not reduced)
    first = regress(paths[0], samples, noise, charge(paths[0])[0])
    if np.count_nonzero(first.coefficients) > _MAX_SHOOTING:
        return PathFit(first, states, _rates(first, states), 0, False, False)

    if reduced:
        # The modes that were cut off decay fast, so they bias derivatives far more than
        # they bias states.
        samples = samples._replace(dys=None)
    polynomials = [p for p in paths[1:3] if p.terms.polynomial().all()]
    guesses = [first, *(regress(p, samples, noise, charge(p)[0]) for p in polynomials)]
    guesses = [g for g in guesses if np.count_nonzero(g.coefficients) <= _MAX_SHOOTING]
    limit = _limit(effort, size, first.coefficients.size)
    # Every degree is judged on the same windows, with steps fine enough for any.
    windows = cut(samples, _SHORT, _rates(guesses[-1], states), limit)
    shot = _start(first, windows, states, 5)
    for guess in guesses[1:]:
        if not _is_exact(shot, noise):
            shot = _better(shot, _start(guess, windows, states, 4), charge)
    shot, length = _grow(shot, windows, paths, noise, charge), _SHORT
    for longer in _LONGER:
        if length >= np.diff(samples.starts).max():
            break
        states = _smoothed(states, shot, windows)
        wider = cut(samples, longer, _rates(shot.path, states), limit)
        trial = _grow(_start(shot.path, wider, states, 3), wider, paths, noise, charge)
        # In chaos, or with a field that is far off, long windows lose the data.
        growth = np.median(scales(trial) / scales(shot))
        if growth > 1.45 and np.max(scales(trial)[:size]) > _CLOSE:
            break
        shot, windows, length = trial, wider, longer
    exact = _is_exact(shot, noise)
    states = _smoothed(states, shot, windows)
    return PathFit(
        _compact(shot.path),
        states,
        _rates(shot.path, states),
        length,
        exact,
        not reduced,
    )


def _empty_paths(
    states: np.ndarray,
    potentials: Expansion | Given | None,
    embedding: np.ndarray,
    reduced: bool,
    rng: np.random.Generator,
) -> list[Path]:
    """Paths whose terms extend one another: polynomials, and then smooth steps."""
    size = states.shape[1]
    linear = Atoms("linear", np.eye(size), np.zeros(size))
    limit = _MAX_SHOOTING // size if reduced else min(_MAX_FEATURES, len(states) // 5)
    degrees = [1, *(d for d in (2, 3) if math.comb(size + d, d) <= limit)]
    if size <= 3 and math.comb(size + 5, 5) <= limit:
        degrees.append(5)
    sets = [Terms.powers(linear, degree) for degree in degrees]
    spare = min(_MAX_SHOOTING // size, len(states) // 5) - len(sets[-1]) - 10 * size
    if spare >= 0:
        sets.append(sets[-1] + steps(states, min(spare, 20 * size), rng))
    paths = [Path(terms, potentials, embedding, None) for terms in sets]
    with np.errstate(all="ignore"):
        zeros = [np.zeros((size, path.features(states[:1]).size)) for path in paths]
    return [
        dataclasses.replace(path, coefficients=coefficients)
        for path, coefficients in zip(paths, zeros, strict=True)
    ]


def _compact(path: Path) -> Path:
    """`path` without the features that it does not use, linear ones apart."""
    size, end = len(path.coefficients), 1 + len(path.terms)
    used = path.coefficients.any(axis=0)
    used[: 1 + size] = True
    used[end:] = needed = used[end:].any()
    potentials = path.potentials if needed else None
    terms = path.terms[used[1:end]]
    return Path(terms, potentials, path.embedding, path.coefficients[:, used])


def follow(fitted: PathFit, samples: Samples, effort: float, adapt: bool) -> PathFit:
    """Lay the path over other samples, and fit its coefficients again if told to `adapt`."""
    path, states = fitted.path, _interpolated(samples)
    if not fitted.derivatives:
        samples = samples._replace(dys=None)
    limit = _limit(effort, states.shape[1], np.count_nonzero(path.coefficients))
    rates = _rates(path, states)
    for length in (_SHORT, *_LONGER):
        if length <= fitted.length:
            windows = cut(samples, length, rates, limit)
            shot = _start(
                path, windows, states, 2 * (adapt and length == fitted.length)
            )
            path, states = shot.path, _smoothed(states, shot, windows)
    return fitted._replace(path=path, states=states, rates=rates)


def _limit(effort: float, size: int, coefficients: int | np.integer) -> int:
    """How many samples the windows may hold."""
    return (
        int(effort * min(30_000, max(4e7 / (size * max(coefficients, 1)), 2000))) + 100
    )


def _charges(path: Path, cells: int | np.integer, sparse: bool) -> np.ndarray:
    """What each coefficient must take off χ² to be kept.

    A field is seldom `sparse` in principal components. Powers are many, and one kept by chance ruins extrapolation, so they cost more.
    """
    charges = np.full(
        path.coefficients.shape, np.log(cells) + 2 * np.log(path.coefficients.size)
    )
    charges[:, : 1 + len(charges)] = np.log(cells) if sparse else 2
    return charges


def _start(path: Path, windows: Windows, states: np.ndarray, iterations: int) -> Shot:
    """Fit the windows' starts, and then the path's coefficients with them."""
    shot = refine(shoot(path, windows, states[windows.rows[0]]), windows, 3, hold=True)
    return refine(shot, windows, iterations)


def _grow(
    shot: Shot, windows: Windows, paths: list[Path], noise: np.ndarray, charge: Charge
) -> Shot:
    """Choose among the features, and among those of higher degree while that may help."""
    shot = _select(shot, windows, charge)
    higher = [path for path in paths if len(path.terms) > len(shot.path.terms)]
    for i, path in enumerate(higher):
        large = path.coefficients.size > _MAX_SHOOTING
        if large or (
            (i > 1 or not path.terms.polynomial().all()) and _is_exact(shot, noise)
        ):
            break
        wider = _select(shot._replace(path=_widened(shot.path, path)), windows, charge)
        if wider.path.coefficients[
            :, 1 + len(shot.path.terms) : 1 + len(path.terms)
        ].any():
            shot = wider
    return shot


def _select(shot: Shot, windows: Windows, charge: Charge) -> Shot:
    """Add and drop coefficients by the linearised problem, while the true one agrees."""
    for _ in range(4):
        everything = shot.path.coefficients.ravel()
        # Of too many, only those in use can be weighed.
        free = np.flatnonzero((everything != 0) | (len(everything) <= _MAX_SHOOTING))
        current = everything[free]
        normal = linearise(shot, windows, scales(shot), free)
        right = normal.right + normal.matrix @ current
        # A pattern in the residuals makes every effect look more certain than it is.
        charges = charge(shot.path).ravel()[free] * (1 + 5 * max(_correlation(shot), 0))
        keep = stepwise(normal.matrix, right, charges, current != 0)
        if np.array_equal(keep, current != 0):
            break
        change = -current
        change[keep] += solve(normal.matrix[keep][:, keep], right[keep, None])[:, 0]
        trial = refine(advance(shot, windows, normal, free, change), windows, 3)
        if _better(shot, trial, charge) is shot:
            break
        shot = trial
        if np.all(keep <= (current != 0)):
            break
    return shot


def _better(a: Shot, b: Shot, charge: Charge) -> Shot:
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
