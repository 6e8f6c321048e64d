"""Fitting the path, on ever longer windows."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from .._data._noise import estimate_noise
from .._data._trajectories import Samples
from .._terms._terms import Expansion
from ._dynamics import Given, Path
from ._features import MAX_SHOOTING, compact, empty_paths, jacobians
from ._gauss_newton import refine
from ._regression import regress
from ._selection import better, charges, grow, is_exact
from ._shooting import Shot, Windows, cut, scales, shoot

# Short windows converge from a rough field, and long ones pin its frequencies down.
_SHORT, _LONGER = 5, (17, 50)
# The misfit, as a share of the spread, up to which a window follows its run.
_CLOSE = 0.02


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
    mesh: Mesh | None,
    rng: np.random.Generator,
) -> PathFit:
    """Fit the path to latent samples."""
    size, states = samples.ys.shape[1], _interpolated(samples)
    noise = estimate_noise(samples, samples.ys)
    paths = empty_paths(states, potentials, embedding, reduced, rng)
    charge = lambda path: charges(path, np.isfinite(samples.ys).sum(), not reduced)
    first = regress(paths[0], samples, noise, charge(paths[0])[0], mesh)
    if np.count_nonzero(first.coefficients) > MAX_SHOOTING:
        return PathFit(first, states, _rates(first, states), 0, False, False)

    if reduced:
        # The modes that were cut off decay fast, so they bias derivatives far more than
        # they bias states.
        samples = samples._replace(dys=None)
    polynomials = [p for p in paths[1:3] if p.terms.polynomial().all()]
    guesses = [
        first,
        *(regress(p, samples, noise, charge(p)[0], mesh) for p in polynomials),
    ]
    guesses = [g for g in guesses if np.count_nonzero(g.coefficients) <= MAX_SHOOTING]
    limit = _limit(effort, size, first.coefficients.size)
    # Every degree is judged on the same windows, with steps fine enough for any.
    windows = cut(samples, _SHORT, _rates(guesses[-1], states), limit, mesh)
    shot = _start(first, windows, states, 5)
    for guess in guesses[1:]:
        if not is_exact(shot, noise):
            shot = better(shot, _start(guess, windows, states, 4), charge)
    shot, length = grow(shot, windows, paths, noise, charge), _SHORT
    for longer in _LONGER[: 1 if effort < 0.5 else None]:
        if length >= np.diff(samples.starts).max():
            break
        states = _smoothed(states, shot, windows)
        wider = cut(samples, longer, _rates(shot.path, states), limit, mesh)
        trial = grow(_start(shot.path, wider, states, 3), wider, paths, noise, charge)
        # In chaos, or with a field that is far off, long windows lose the data.
        growth = np.median(scales(trial) / scales(shot))
        if growth > 1.45 and np.max(scales(trial)[:size]) > _CLOSE:
            break
        shot, windows, length = trial, wider, longer
    exact = is_exact(shot, noise)
    states = _smoothed(states, shot, windows)
    return PathFit(
        compact(shot.path),
        states,
        _rates(shot.path, states),
        length,
        exact,
        not reduced,
    )


def follow(
    fitted: PathFit, samples: Samples, effort: float, mesh: Mesh | None, adapt: bool
) -> PathFit:
    """Lay the path over other samples, and with `adapt` fit it to them."""
    path, states = fitted.path, _interpolated(samples)
    if not fitted.derivatives:
        samples = samples._replace(dys=None)
    limit = _limit(effort, states.shape[1], np.count_nonzero(path.coefficients))
    rates = _rates(path, states)
    for length in (_SHORT, *_LONGER):
        if length <= fitted.length:
            windows = cut(samples, length, rates, limit, mesh)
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


def _start(path: Path, windows: Windows, states: np.ndarray, iterations: int) -> Shot:
    """Fit the windows' starts, and then the path's coefficients with them."""
    shot = refine(shoot(path, windows, states[windows.rows[0]]), windows, 3, hold=True)
    return refine(shot, windows, iterations)


def _rates(path: Path, states: np.ndarray) -> np.ndarray:
    """About the largest eigenvalue of the field's Jacobian, at each state."""
    rates, parts = [], 1 + states.size * states.shape[1] // 2_000_000
    with np.errstate(all="ignore"):
        for part in np.array_split(states, parts):
            matrices = jacobians(path, part)
            if matrices.strides[0] == 0:  # A linear field has only one.
                matrices = matrices[:1]
            norms = np.linalg.norm(np.linalg.matrix_power(matrices, 4), axis=(1, 2))
            rates.append(np.resize(norms**0.25, len(part)))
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
    misfit = np.abs(shot.residuals / scales(shot))[..., : states.shape[1]]
    misfit = np.nan_to_num(misfit, posinf=1e4)
    good = np.mean(np.minimum(misfit, 10), axis=(0, 2)) < 2
    states = states.copy()
    states[windows.rows[:, good]] = shot.states[:, good]
    return states
