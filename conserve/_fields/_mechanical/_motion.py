"""Smooth positions, velocities and accelerations from noisy positions."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.interpolate
import scipy.linalg
import scipy.sparse
from jaxtyping import Float, Int

from ..._data._noise import is_gross
from ..._estimate import Problem

Vectors = Float[np.ndarray, "positions nodes"]

# A penalised spline (Eilers and Marx, 1996) of this degree, with a penalty on the
# differences of this order, whose weight is chosen by generalised cross-validation.
_DEGREE, _ORDER, _WEIGHTS = 5, 4, np.logspace(-3, 9, 13)
_ROBUST_ROUNDS = 3
# It bridges gaps of up to so many steps.
_LONGEST_GAP = 3.5
# There are at most so many knots in the time in which the motion turns by a radian.
_KNOTS_PER_RADIAN = 12
# A bump lasts so many radians, and at least so many knots; so many overlap.
_BUMP, _FEWEST_KNOTS, _OVERLAP = 2.5, 6, 3
_MOST_NODES = 8000
# The fewest steps in a radian, which make about twelve samples a swing.
_COARSE = 2.0
# In standard deviations: a path is one curve if, near most of so many probes, its
# passes lie this close.
_PROBES, _NEAR, _THIN = 100, 0.3, 0.08


class Motion(NamedTuple):
    """A smoothed recording at evenly spaced nodes.

    Attributes:
        x: The positions and the inputs.
        bumps: Takes averages over short windows. The average of the acceleration under
            `(1 - s²)⁴` is, by parts, one of the positions, so it has little noise.
        radian: The time in which the motion turns by a radian.
        step: The time from one node to the next.
        rows: The sample at each node, or else the next.
        brief: Whether all the runs together make less than two swings.
        closed: Whether the motion goes round and round one curve.
    """

    x: Float[np.ndarray, "nodes arguments"]
    v: Vectors
    a: Vectors
    bumps: scipy.sparse.csr_array
    radian: float
    step: float
    rows: Int[np.ndarray, " nodes"]
    brief: bool
    closed: bool = False

    @property
    def coarse(self) -> bool:
        """Whether the samples are too far apart for a spline to follow the motion."""
        return self.radian < _COARSE * self.step


def _is_closed(motion: Motion) -> bool:
    if motion.x.shape[1] > len(motion.v):
        return False  # Inputs tell the forces apart, even on one curve.
    z = np.vstack([motion.x.T, motion.v])
    unit = z.std(axis=1, keepdims=True)
    z, heading = (z / unit).T, (np.vstack([motion.v, motion.a]) / unit).T
    heading /= np.linalg.norm(heading, axis=1, keepdims=True)
    thin = []
    for i in range(0, len(z), 1 + len(z) // _PROBES):
        squares = np.sum((z - z[i]) ** 2, axis=1)
        near = np.flatnonzero(squares < _NEAR**2)
        across = squares[near] - ((z[near] - z[i]) @ heading[i]) ** 2
        returns = np.ptp(near) * motion.step > np.pi * motion.radian
        thin.append(returns and np.quantile(across, 0.9) < _THIN**2)
    return bool(np.mean(thin) > 1 / 2)


@np.errstate(all="ignore")
def smoothed(
    problem: Problem, positions: np.ndarray, rng: np.random.Generator
) -> tuple[Motion, Motion] | None:
    """The motion, and the same with as much noise again; `None` if it is too short."""
    samples = problem.samples
    seen = np.flatnonzero(~np.isnan(samples.ys[:, positions]).any(axis=1))
    ts, run, q = samples.ts[seen], samples.run[seen], samples.ys[seen][:, positions]
    steps, same = np.diff(ts), np.diff(run) == 0
    if not same.any():
        return None
    # Where the steps are uneven, the knots are as far apart as the longer ones.
    step = float(np.quantile(steps[same], 0.6))
    longest = _LONGEST_GAP * step
    noise = rng.normal(size=q.shape) * np.sqrt(problem.variance[seen][:, positions])
    for last in (False, True):
        cuts = np.flatnonzero(~same | (steps > max(longest, 2 * step))) + 1
        pieces = np.split(np.arange(len(ts)), cuts)
        pieces = [p for p in pieces if ts[p[-1]] - ts[p[0]] >= _FEWEST_KNOTS * step]
        if not (pieces := [p for p in pieces if len(p) > _ORDER]):
            return None
        spline, counts, offsets = _spline(ts, q, noise, pieces, step)
        nodes = np.concatenate(
            [o + np.arange(n) for o, n in zip(offsets, counts, strict=True)]
        )
        x, v, a = (spline(nodes, k).T / step**k for k in range(3))
        radian = step * _radian(x[: len(positions)], counts)
        if last or radian < 2 * _KNOTS_PER_RADIAN * step:
            break
        step = radian / _KNOTS_PER_RADIAN

    width = min(_BUMP * radian / step, np.max(counts) / 2, np.sum(counts) / 4)  # pyright: ignore[reportPossiblyUnboundVariable]
    bumps = _bumps(counts, max(int(width), _FEWEST_KNOTS))
    used = np.unique(bumps.indices)
    inputs, rows = [], []
    for p, n in zip(pieces, counts, strict=True):
        times = ts[p[0]] + step * np.arange(n)
        inputs.append(_inputs(problem, seen[p], times))
        rows.append(seen[p][np.searchsorted(ts[p][:-1], times)])
    rows, brief = np.concatenate(rows)[used], problem.dt.sum() < 4 * np.pi * radian
    us, bumps = np.concatenate(inputs)[used], bumps[:, used]
    first, second = (
        Motion(np.hstack([y[0].T, us]), y[1], y[2], bumps, radian, step, rows, brief)
        for y in np.split(np.stack([x, v, a])[..., used], 2, axis=1)
    )
    return first._replace(closed=_is_closed(first)), second


def _radian(x: Vectors, counts: np.ndarray) -> float:
    """The steps in which the fastest position that they resolve turns by a radian.

    Where a wave turns by θ within a lag, its second difference is `2 tan(θ / 2)` times
    its central first. Correlated errors dominate both at short lags, so the lag is the
    longest with θ < 1, among those over which the first difference still grows.
    """
    piece, lag = np.repeat(np.arange(len(counts)), counts), 1
    size = lambda y: np.quantile(np.abs(y), 0.75, axis=1) + 1e-300
    last, radians = np.zeros(len(x)), np.zeros(len(x))
    growing, resolved = np.ones(len(x), bool), np.zeros(len(x), bool)
    while growing.any() and 2 * lag < counts.max():
        k = np.flatnonzero(piece[2 * lag :] == piece[: -2 * lag])
        k = k[:: 1 + len(k) // _MOST_NODES]
        before, here, after = x[:, k], x[:, k + lag], x[:, k + 2 * lag]
        first = size(after - before) / 2
        theta = 2 * np.arctan(size(before - 2 * here + after) / first / 2)
        growing &= (first > last) & ~(resolved & (theta > 1))
        radians = np.where(growing & (theta < 1) | (lag == 1), lag / theta, radians)
        resolved |= growing & (theta < 1)
        last, lag = first, max(lag + 1, int(1.5 * lag))
    return float(radians[resolved | ~resolved.any()].min())


def _spline(
    ts: np.ndarray,
    q: np.ndarray,
    noise: np.ndarray,
    pieces: list[np.ndarray],
    step: float,
) -> tuple[scipy.interpolate.BSpline, np.ndarray, np.ndarray]:
    """One spline for `q` and then `q + noise`, with the pieces laid end to end.

    Returns:
        The spline of time in steps, and each piece's number of knots and first knot.
    """
    counts = np.array([int((ts[p[-1]] - ts[p[0]]) / step + 1e-6) + 1 for p in pieces])
    offsets = np.cumsum(counts + _DEGREE) - counts - _DEGREE
    size, rows = int(np.sum(counts + _DEGREE)), np.concatenate(pieces)
    s = [o + (ts[p] - ts[p[0]]) / step for o, p in zip(offsets, pieces, strict=True)]
    knots = np.arange(-_DEGREE, size + 1.0)
    design = scipy.interpolate.BSpline.design_matrix(np.concatenate(s), knots, _DEGREE)
    piece = np.repeat(np.arange(len(pieces)), counts + _DEGREE)
    differences = scipy.sparse.eye_array(size, format="csr")
    for _ in range(_ORDER):
        differences = differences[1:] - differences[:-1]  # pyright: ignore[reportIndexIssue]
    differences = differences[piece[_ORDER:] == piece[:-_ORDER]]  # pyright: ignore[reportIndexIssue]
    y, roughness = (
        np.hstack([q[rows], (q + noise)[rows]]),
        _bands(scipy.sparse.csr_array(differences)),
    )
    # The smoother's degrees of freedom follow from its response to each frequency.
    response = (2 * np.sin(np.linspace(0, np.pi / 2, 500))) ** (2 * _ORDER)
    density, count = len(rows) / counts.sum(), q.shape[1]

    def smooth(kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients from the `kept` rows, and each position's score."""
        fit, right = (
            _bands(part := scipy.sparse.csr_array(design[kept])),
            part.T @ y[kept],
        )
        best, lowest = np.zeros_like(right), np.full(count, np.inf)
        for weight in _WEIGHTS:
            c = scipy.linalg.solveh_banded(fit + weight * roughness, right, lower=True)
            spent = counts.sum() * np.mean(1 / (1 + weight * response / density))
            spare = max(1 - (spent + _ORDER / 2 * len(pieces)) / len(rows), 1e-3)
            score = np.mean((part @ c - y[kept])[:, :count] ** 2, axis=0) / spare**2
            better = np.tile(score < lowest, 2)
            best[:, better], lowest = c[:, better], np.minimum(score, lowest)
        return best, lowest

    # Outliers are left out, for as long as that halves a score.
    best, lowest = smooth(np.ones(len(rows), bool))
    with contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(_ROBUST_ROUNDS):
            gross = [is_gross(e) for e in (design @ best - y).T[:count]]
            trial, score = smooth(~np.any(gross, axis=0))
            if not np.any(score < lowest / 2):
                break
            best, lowest = trial, score
    return scipy.interpolate.BSpline(knots, best, _DEGREE), counts, offsets


def _bands(matrix: scipy.sparse.csr_array) -> np.ndarray:
    """The lower diagonals of `matrixᵀ matrix`."""
    square = matrix.T @ matrix
    return np.stack([np.pad(square.diagonal(k), (0, k)) for k in range(_DEGREE + 1)])


def _bumps(counts: np.ndarray, width: int) -> scipy.sparse.csr_array:
    """A row for each window of `width` steps that lies within one piece."""
    stride, ends = -(-width // _OVERLAP), np.cumsum(counts)
    starts = np.concatenate(
        [np.arange(e - n, e - width, stride) for e, n in zip(ends, counts, strict=True)]
    )
    # Of a long recording, groups of neighbouring windows from all over it.
    group = np.arange(len(starts)) // (8 * _OVERLAP)
    starts = starts[group % (1 + len(starts) * stride // _MOST_NODES) == 0]
    bump = (1 - np.linspace(-1, 1, width + 1)[1:-1] ** 2) ** 4
    columns = starts[:, None] + np.arange(1, width)
    pointers = np.arange(len(starts) + 1) * len(bump)
    values = np.tile(bump / bump.sum(), len(starts))
    return scipy.sparse.csr_array(
        (values, columns.ravel(), pointers), shape=(len(starts), ends[-1])
    )


def _inputs(problem: Problem, rows: np.ndarray, ts: np.ndarray) -> np.ndarray:
    """The inputs at `ts`, which lie among `rows`; at a jump, the mean of both sides."""
    samples, times = problem.samples, problem.samples.ts[rows[0] : rows[-1] + 1]
    total, nudge = 0, 1e-6 * (ts[1] - ts[0])
    for side in (-nudge, nudge):
        i = rows[0] + np.maximum(np.searchsorted(times, ts + side) - 1, 0)
        total = (
            total + samples.us[i] + samples.slopes[i] * (ts - samples.ts[i])[:, None]
        )
    return np.asarray(total) / 2
