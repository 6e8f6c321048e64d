"""Pairing positions with their velocities, by the data alone."""

from typing import NamedTuple

import numpy as np

from ._gaps import States
from ._noise import Columns
from ._samples import Samples

# An instrument's smoothing may leave this share of a position's changes unexplained.
_SMOOTHING = 0.1
# Changes are compared over a span in which they are so many times the noise, and must
# be at least the second multiple of it.
_CLEAR, VISIBLE = 30.0, 3.0
# A misfit up to this many times the noise is only noise.
_AT_NOISE = 1.3
# What a velocity is commonly multiplied by, to give its position's rate: angles in
# degrees or turns, prefixes, and minutes. An estimate within the share below is one.
_UNITS = np.array([1, 180 / np.pi, 2 * np.pi, 30 / np.pi, 6, 60, 3.6, 10, 100, 1000])
_SAME_UNIT = 0.01


class Pair(NamedTuple):
    """Two columns with `position' = factor · velocity`.

    Attributes:
        exact: Whether that holds to the noise, unlike for a smoothed velocity.
    """

    position: int
    velocity: int
    factor: float
    exact: bool


def derivative_pairs(
    samples: Samples, states: States, noise: Columns
) -> list[Pair] | None:
    """The columns as positions with their velocities, if they all pair off."""
    if (size := states.shape[1]) % 2:
        return None
    pairs = some_pairs(samples, states, noise)
    return pairs if 2 * len(pairs) == size else None


def some_pairs(samples: Samples, states: States, noise: Columns) -> list[Pair]:
    """The columns that are a position and its velocity."""
    size, unit = states.shape[1], np.abs(states).max() or 1.0
    states, noise = states / unit, noise / unit  # Lest fourth powers overflow.
    same = samples.run[1:] == samples.run[:-1]
    dt = (np.diff(samples.ts) * same)[:, None]
    integral = np.cumsum(
        np.vstack([0 * states[:1], dt * (states[1:] + states[:-1]) / 2]), 0
    )
    options = []
    for i in range(size):
        a, b = spans(samples, states[:, i], noise[i])
        change, areas = states[b, i] - states[a, i], integral[b] - integral[a]
        power, squares = change @ change, np.sum(areas**2, axis=0)
        if not power > len(a) * 2 * (VISIBLE * noise[i]) ** 2:
            continue
        factors = change @ areas / np.where(squares > 0, squares, np.inf)
        left = power - factors**2 * squares
        span = np.sum((samples.ts[b] - samples.ts[a]) ** 2 / (b - a))
        expected = 2 * len(a) * noise[i] ** 2 + (factors * noise) ** 2 * span
        excess = np.maximum(left - _AT_NOISE**2 * expected, 0) / power
        for j in np.flatnonzero((excess < _SMOOTHING**2) & (left < power / 4)):
            # The trapezium rule's own error is (ω dt)² / 12.
            turn = np.mean(np.diff(states[:, j])[same] ** 2) / np.mean(
                states[:, j] ** 2
            )
            factor = _common(factors[j], _SAME_UNIT + float(turn) / 6)
            # Of an oscillator's two readings, prefer the one in which all is usual.
            unusual = (factor < 0) + abs(np.log(abs(factor))) / 10
            pair = Pair(i, int(j), factor, bool(excess[j] == 0))
            options.append((excess[j] + _SMOOTHING**2 * unusual / 10, pair))
    pairs, used = [], set()
    for _, pair in sorted(options):
        if pair.position != pair.velocity and used.isdisjoint(pair[:2]):
            pairs.append(pair)
            used.update(pair[:2])
    return sorted(pairs)


def spans(
    samples: Samples, x: np.ndarray, noise: float, most: float = 1 / 2
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the shortest spans over which `x` changes clear of its noise.

    Or else by the share `most` of its spread.
    """
    stride, longest = 1, np.median(np.diff(samples.starts)) / 4
    wanted = min(_CLEAR * noise, most * float(np.linalg.norm(x.std(axis=0))))
    while True:
        a = np.flatnonzero(samples.run[stride:] == samples.run[:-stride])
        if (
            2 * stride > longest
            or np.sum((x[a + stride] - x[a]) ** 2) >= len(a) * wanted**2
        ):
            return a, a + stride
        stride *= 2


def _common(factor: float, tolerance: float) -> float:
    """The common conversion of units that `factor` estimates, or else itself."""
    units = np.append(_UNITS, 1 / _UNITS)
    errors = np.abs(np.log(abs(factor) / units))
    best = np.copysign(units[np.argmin(errors)], factor)
    return float(best if errors.min() < tolerance else factor)
