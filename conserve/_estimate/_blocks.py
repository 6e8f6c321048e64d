"""Stretches of the runs with their rates, and with a simulation of their noise.

Each quantity comes in three copies: at the observed states `y`, and at `y ± ε`, where
`ε` is as large as the noise. For any smooth `f`, `(f₊ - f₋) / 2` is then a draw of the
noise on `f(y)`, and `(f₊ + f₋) / 2 - f(y)` one of its bias (Cook and Stefanski, 1994).
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._data._gaps import States
from .._data._observations import RESOLUTION, Observations

Copies = Float[np.ndarray, "3 blocks times *rest"]

# The least and the largest number of samples in a block, and the least of blocks.
_SHORTEST, _LONGEST, _FEWEST_BLOCKS = 16, 96, 8
# The half-width of a central difference is a run's length over the first number, within
# the other two.
_REACH, _LEAST_REACH, _MOST_REACH = 25, 2, 6
FEWEST_SAMPLES = _SHORTEST + 2 * _LEAST_REACH
# The fraction of the Nyquist frequency up to which those differences are accurate.
_RESOLVED = 1 / 3


class Blocks(NamedTuple):
    """Equally long stretches, in the user's units. Unmeasured velocities are filled in.

    Attributes:
        rows: The rows of the observations that they hold.
    """

    states: Float[np.ndarray, "3 blocks times state"]
    rates: Float[np.ndarray, "3 blocks times state"]
    rows: Int[np.ndarray, "blocks times"]


def cut(
    observations: Observations, budget: int, rng: np.random.Generator
) -> Blocks | None:
    """About `budget` samples from all over the runs; `None` if those are too short.

    A gap is interpolated in `y` and in `ε` alike, so it carries the noise of its
    neighbours and none of its own. No block spans a gap that is too long for that.
    """
    samples = observations.samples
    ys = _interpolated(observations, observations.guess)
    usable = np.flatnonzero(_is_accurate(observations, ys))
    breaks = (np.diff(usable) > 1) | (np.diff(samples.run[usable]) > 0)
    segments = np.split(usable, np.flatnonzero(breaks) + 1)
    lengths = [len(segment) for segment in segments]
    usual = int(np.median(np.repeat(lengths, lengths))) if len(usable) else 0
    if usual < FEWEST_SAMPLES:
        return None
    reach = int(np.clip(usual // _REACH, _LEAST_REACH, _MOST_REACH))
    inner = usual - 2 * reach
    longest = np.clip(budget // _FEWEST_BLOCKS, _SHORTEST, _LONGEST)
    length = max(inner // math.ceil(inner / longest), _SHORTEST)
    firsts = np.concatenate(
        [rows[reach : 1 - reach - length : length] for rows in segments]
    )
    firsts = np.sort(rng.permutation(firsts)[: max(budget // length, 1)])
    wide = firsts[:, None] + np.arange(-reach, length + reach)
    noise = observations.noise.at(samples.ys) * rng.choice([-1.0, 1.0], ys.shape)
    ys, noise = ys[wide], _interpolated(observations, noise)[wide]
    copies = np.stack([ys, ys + noise, ys - noise])
    states = copies[:, :, reach:-reach].copy()
    first, second = _differences(samples.ts[wide], reach)
    # A large offset would cost the differences their digits.
    copies -= ys.mean(axis=1, keepdims=True)
    rates = first @ copies
    for position, velocity in observations.velocities:
        states[..., velocity] = rates[..., position]
        rates[..., velocity] = (second @ copies[..., [position]])[..., 0]
    return Blocks(states, rates, wide[:, reach:-reach])


def gaps(observations: Observations) -> Bool[np.ndarray, "samples state"]:
    """The missing cells of the columns that were measured."""
    missing = np.isnan(observations.samples.ys)
    return missing & ~missing.all(axis=0)


def _interpolated(observations: Observations, values: States, nodes: int = 6) -> States:
    """`values`, with each gap on Lagrange's polynomial through its nearest `nodes`.

    A gap is NaN if its run has fewer measurements of that column.
    """
    samples, missing = observations.samples, gaps(observations)
    values = values.copy() if missing.any() else values
    for j in np.flatnonzero(missing.any(axis=0)):
        seen, rows = np.flatnonzero(~missing[:, j]), np.flatnonzero(missing[:, j])
        ends = np.searchsorted(seen, samples.starts)
        low, high = ends[samples.run[rows]], ends[samples.run[rows] + 1]
        enough = high - low >= nodes
        values[rows[~enough], j] = np.nan
        first = np.clip(np.searchsorted(seen, rows) - nodes // 2, low, high - nodes)
        near, rows = seen[first[enough, None] + np.arange(nodes)], rows[enough]
        weights = _lagrange(samples.ts[near] - samples.ts[rows, None])
        values[rows, j] = np.sum(weights * values[near, j], axis=1)
    return values


def _is_accurate(
    observations: Observations, ys: States
) -> Bool[np.ndarray, " samples"]:
    """The rows of `ys` to which interpolation adds less error than the noise does.

    The error is estimated by the difference from a polynomial of lower order.
    """
    error = ys - _interpolated(observations, ys, nodes=4)
    noise = np.maximum(observations.typical_noise, RESOLUTION * observations.spread)
    return np.mean((error / noise) ** 2, axis=1) < 1


def _lagrange(
    offsets: Float[np.ndarray, "*batch nodes"],
) -> Float[np.ndarray, "*batch nodes"]:
    """Lagrange's basis at zero: `wᵢ = Π_{j ≠ i} tⱼ / (tⱼ - tᵢ)` for the `offsets` t."""
    others = offsets[..., None, :]
    spans = others - offsets[..., None]
    return np.prod(others / np.where(spans == 0, others, spans), axis=-1)


def _differences(
    ts: Float[np.ndarray, "blocks wide"], reach: int
) -> Float[np.ndarray, "2 blocks times wide"]:
    """Matrices of central first and second differences, for any spacing of `ts`."""
    centres = np.arange(ts.shape[1] - 2 * reach)[:, None]
    nodes = centres + np.arange(2 * reach + 1)
    offsets = ts[:, nodes] - ts[:, centres + reach]
    # They differentiate Lagrange's polynomial through the nodes (Fornberg, 1988).
    others = np.delete(offsets, reach, axis=-1)
    first = _lagrange(others) / others
    second = 2 * first * (1 / others - np.sum(1 / others, axis=-1, keepdims=True))
    weights = np.stack([first, second])
    weights = np.insert(weights, reach, -weights.sum(axis=-1), axis=-1)
    matrices = np.zeros((2, len(ts), len(centres), ts.shape[1]))
    matrices[..., centres, nodes] = weights
    return matrices


def harmonics(x: Copies) -> Float[np.ndarray, "2 blocks frequencies *rest"]:
    """The sine transform of `x`, corrected for the noise's bias; and of its noise."""
    _, blocks, times, *rest = x.shape
    angles = np.outer(frequencies(times), np.arange(1, times + 1)) / (times + 1)
    sines = np.sqrt(2 / (times + 1)) * np.sin(np.pi * angles)
    here, above, below = sines @ x.reshape(3, blocks, times, -1)
    both = np.stack([2 * here - (above + below) / 2, (above - below) / 2])
    return both.reshape(2, blocks, -1, *rest)


def frequencies(times: int) -> Int[np.ndarray, " frequencies"]:
    """The half waves in each of the sines of `harmonics`."""
    return np.arange(1, int(_RESOLVED * times) + 1)
