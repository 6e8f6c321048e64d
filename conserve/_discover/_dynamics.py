"""The fitted dynamics as evidence, where the states alone are too noisy or too few.

A field ties the samples of a run together, and says what would happen beside it. Both
are turned into observations, which the one test of a law then judges like any others.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._data._coordinates import Coordinates
from .._data._noise import Noise
from .._data._observations import Observations
from .._data._trajectories import join
from .._estimate import Problem, Solution, estimate, pose, rollouts
from .._fields import Context, SparseField
from .._fields._functions import compose
from .._terms import Expansion
from .._terms._families import Expression
from ._residuals import PENALTY
from ._sample import MARGIN, noise_floor

Mask = Bool[np.ndarray, " samples"]

# The field's terms are chosen on so many samples, and it is fitted to at most so many.
_CHOICE_SAMPLES, _MOST_SAMPLES = 1000, 6000
# Smoothing is of no use if it leaves more than this share of the noise.
_USELESS = 0.6
# A run pins a field down if each coefficient is so many standard errors from zero.
_PINNED = 10.0
# New runs: how many, of at most how many samples, and how far from the observed states
# they start, as a share of each coordinate's spread or of a positive one's value.
_RUNS, _LENGTH, _DISPLACEMENT = 20, 100, 0.25
# An orbit is closed if its continuation, for so many times its duration, passes within
# the second number of the noises that are left of this share of the observed states.
_CONTINUATION, _NEAR, _RETRACED = 4, 3.0, 0.9
_TOLERANCE, _REFINEMENT = 1e-6, 30


class Dynamics(NamedTuple):
    """A sparse field, and the `rows` of the observations that it was fitted to.

    Attributes:
        share: The share of the noise that is left on the states that it gives.
    """

    observations: Observations
    coordinates: Coordinates
    rows: Mask
    problem: Problem
    estimate: Solution
    share: float


def fit_dynamics(
    observations: Observations,
    coordinates: Coordinates,
    own: list[Expression],
    potentials: Expansion | None,
    rng: np.random.Generator,
) -> Dynamics | None:
    """The field, if it follows the runs for long enough to average out their noise."""
    o, c = observations, coordinates
    if np.all(o.typical_noise < (floor := noise_floor(o))):
        o = o._replace(noise=Noise(floor, 0 * floor, stated=True))
    whole = pose(o.samples, c, o.noise, o.derivative_noise)
    if (resolved := whole.resolved()).mean() < 1 / 2:
        return None
    whole = whole.take(resolved)
    o = o._replace(samples=o.samples.take(resolved))
    latent = potentials and compose(potentials, c.origin, c.scale[:, None] * c.decoder)
    few = whole.take(rows := whole.thinned(_CHOICE_SAMPLES))
    if _share(np.inf, few) > _USELESS:
        return None

    def dynamics(rows: Mask, problem: Problem, fitted: Solution) -> Dynamics:
        share = _share(fitted.tolerances.window / fitted.redundancy, problem)
        return Dynamics(o, c, rows, problem, fitted, share)

    best = None
    with contextlib.suppress(np.linalg.LinAlgError):
        candidate = next(SparseField.propose(few, Context(o, c, own, latent, 1.0, rng)))
        if (first := dynamics(rows, few, candidate.estimate)).share > _USELESS:
            return None
        best, problem = first, whole.take(rows := whole.thinned(_MOST_SAMPLES))
        second = dynamics(rows, problem, candidate.refit(problem))
        # One run that the estimator loses shortens the window of all.
        complete = len(second.estimate.states) == len(problem.guess)
        if complete and second.share < min(_USELESS, 2 * first.share):
            best = second
    return best


def _share(window: float, problem: Problem) -> float:
    """A state is estimated from the `n` samples of a window, so it errs by `σ/√n`."""
    per_run = len(problem.dt) / (len(problem.samples.starts) - 1)
    per_window = window / problem.dt.mean()
    seen = np.isfinite(problem.samples.ys).mean()
    return float(MARGIN / np.sqrt(max(seen * min(per_run, per_window), 1)))


def smoothed(dynamics: Dynamics) -> Observations:
    """The observations, moved most of the way to the field's solutions."""
    samples = dynamics.observations.samples.take(dynamics.rows)
    states = dynamics.coordinates.decode(dynamics.estimate.states)
    ys = states + dynamics.share * (samples.ys - states)
    return _quieter(dynamics)._replace(samples=samples._replace(ys=ys))


def simulated(dynamics: Dynamics, rng: np.random.Generator) -> Observations | None:
    """New runs from beside the observed ones, if those pin the field down.

    One closed orbit does not: the field beside it may as well spiral into it.
    """
    o, c, _, problem, estimate, _ = dynamics
    estimate = _firm_part(estimate, problem)
    if estimate is None or _is_closed(dynamics._replace(estimate=estimate)):
        return None
    states = c.decode(estimate.states)
    # The run's later states may be at rest, so starts are spaced evenly along its path.
    steps = np.linalg.norm(np.diff(estimate.states, axis=0), axis=1) * (
        problem.dt[:-1] > 0
    )
    starts = states[rng.choice(len(steps), _RUNS, p=steps / steps.sum())]
    size = np.where(states.min(axis=0) > 0, np.minimum(starts, o.spread), o.spread)
    starts += _DISPLACEMENT * size * rng.uniform(-2, 2, starts.shape)
    count = min(int(np.diff(problem.samples.starts).max()), _LENGTH)
    ts = np.linspace(0, problem.duration, count)
    runs = _solve(estimate, c.encode(starts), ts)
    if not np.isfinite(runs).all():
        return None
    quiet, ys = _quieter(dynamics), np.stack([c.decode(run) for run in runs])
    ys += quiet.noise.at(ys) * rng.normal(size=ys.shape)
    return quiet._replace(samples=join([ts] * _RUNS, list(ys), None, None, False))


def _firm_part(fitted: Solution, problem: Problem) -> Solution | None:
    """The field without its vague terms, if it still leaves only noise."""
    field = fitted.field
    assert isinstance(field, SparseField)
    values = np.asarray(field.parameters)
    firm = values**2 > _PINNED**2 * np.diag(fitted.covariance)
    if not (fitted.exact and firm.any()):
        return None
    if firm.all():
        return fitted
    try:
        less = estimate(field.keeping(values, firm), problem, fitted.states)
    except np.linalg.LinAlgError:
        return None
    chance = less.deviance - fitted.deviance < 2 * PENALTY * fitted.redundancy
    return less if less.exact and chance else None


def _quieter(dynamics: Dynamics) -> Observations:
    noise, share = dynamics.observations.noise, dynamics.share
    return dynamics.observations._replace(
        noise=noise._replace(floor=share * noise.floor, relative=share * noise.relative)
    )


def _is_closed(dynamics: Dynamics) -> bool:
    """Whether the last run, if it went on, would retrace all the observed states."""
    import scipy.interpolate
    import scipy.spatial

    problem, states = dynamics.problem, dynamics.estimate.states
    count = _CONTINUATION * int(np.diff(problem.samples.starts).max())
    ts = np.linspace(0, _CONTINUATION * problem.duration, count)
    (path,) = _solve(dynamics.estimate, states[-1:], ts)
    if not np.isfinite(path).all():
        return False
    sigma = np.sqrt(problem.variance.mean(axis=0))
    fine = np.linspace(0, ts[-1], _REFINEMENT * count)
    path = scipy.interpolate.CubicSpline(ts, path / sigma)(fine)
    distance, nearest = scipy.spatial.KDTree(path[1:]).query(states / sigma)
    # A state on the path lies within a step of the nearest of its samples.
    step = np.linalg.norm(np.diff(path, axis=0), axis=1)[nearest]
    return bool(np.mean(distance < _NEAR * dynamics.share + step) > _RETRACED)


def _solve(
    estimate: Solution,
    starts: Float[np.ndarray, "runs latent"],
    ts: Float[np.ndarray, " times"],
) -> Float[np.ndarray, "runs times latent"]:
    times = np.tile(ts, (len(starts), 1))
    none = np.zeros((*times.shape, 0))
    return rollouts(estimate.field, starts, times, none, none, _TOLERANCE)
