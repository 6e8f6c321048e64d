"""Stretches of the runs with their rates, and with a simulation of their noise.

Each quantity comes in three copies: at the observed states `y`, and at `y ± ε`, where
`ε` is as large as the noise. For any smooth `f`, `(f₊ - f₋) / 2` is then a draw of the
noise on `f(y)`, and `(f₊ + f₋) / 2 - f(y)` one of its bias (Cook and Stefanski, 1994).
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._data._observations import Observations

Copies = Float[np.ndarray, "3 blocks times *rest"]

# The fewest and the most samples in a block, and how many blocks are wanted at least.
_SHORTEST, _LONGEST, _FEWEST_BLOCKS = 16, 96, 8
# A central difference reaches over one sample in so many of a run, within these bounds.
_REACH, _LEAST_REACH, _MOST_REACH = 25, 2, 6
FEWEST_SAMPLES = _SHORTEST + 2 * _LEAST_REACH
# The share of the frequencies that is used. Differences are accurate for those.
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
    """About `budget` samples from all over the runs; `None` if those are too short."""
    samples = observations.samples
    lengths = np.diff(samples.starts)
    usual = int(np.median(lengths[samples.run]))
    if usual < FEWEST_SAMPLES:
        return None
    reach = int(np.clip(usual // _REACH, _LEAST_REACH, _MOST_REACH))
    inner = usual - 2 * reach
    longest = np.clip(budget // _FEWEST_BLOCKS, _SHORTEST, _LONGEST)
    length = max(inner // math.ceil(inner / longest), _SHORTEST)
    firsts = np.concatenate(
        [
            np.arange(start + reach, start + n - reach - length + 1, length)
            for start, n in zip(samples.starts, lengths, strict=False)
        ]
    )
    firsts = np.sort(rng.permutation(firsts)[: max(budget // length, 1)])
    wide = firsts[:, None] + np.arange(-reach, length + reach)
    ys, ts = observations.guess[wide], samples.ts[wide]
    noise = observations.noise.at(ys) * rng.choice([-1.0, 1.0], ys.shape)
    copies = np.stack([ys, ys + noise, ys - noise])
    states = copies[:, :, reach:-reach].copy()
    first, second = _differences(ts, reach)
    # A large offset would cost the differences their digits.
    copies -= ys.mean(axis=1, keepdims=True)
    rates = first @ copies
    for position, velocity in observations.velocities:
        states[..., velocity] = rates[..., position]
        rates[..., velocity] = (second @ copies[..., [position]])[..., 0]
    return Blocks(states, rates, wide[:, reach:-reach])


def _differences(
    ts: Float[np.ndarray, "blocks wide"], reach: int
) -> Float[np.ndarray, "2 blocks times wide"]:
    """Matrices of central first and second differences, for any spacing of `ts`."""
    centres = np.arange(ts.shape[1] - 2 * reach)[:, None]
    nodes = centres + np.arange(2 * reach + 1)
    offsets = ts[:, nodes] - ts[:, centres + reach]
    # They differentiate Lagrange's polynomial through the nodes (Fornberg, 1988).
    others = np.delete(offsets, reach, axis=-1)
    gaps = others[..., :, None] - others[..., None, :]
    ratios = -others[..., None, :] / np.where(gaps == 0, -others[..., None, :], gaps)
    first = ratios.prod(axis=-1) / others
    second = 2 * first * (1 / others - np.sum(1 / others, axis=-1, keepdims=True))
    weights = np.stack([first, second])
    weights = np.insert(weights, reach, -weights.sum(axis=-1), axis=-1)
    matrices = np.zeros((2, len(ts), len(centres), ts.shape[1]))
    matrices[..., centres, nodes] = weights
    return matrices


def harmonics(x: Copies) -> Float[np.ndarray, "2 blocks frequencies *rest"]:
    """Integrals of `x` against sines: without the noise's bias, and of its noise."""
    _, blocks, times, *rest = x.shape
    angles = np.outer(frequencies(times), np.arange(1, times + 1)) / (times + 1)
    sines = np.sqrt(2 / (times + 1)) * np.sin(np.pi * angles)
    here, above, below = sines @ x.reshape(3, blocks, times, -1)
    both = np.stack([2 * here - (above + below) / 2, (above - below) / 2])
    return both.reshape(2, blocks, -1, *rest)


def frequencies(times: int) -> Int[np.ndarray, " frequencies"]:
    """The half waves in each of the sines of `harmonics`."""
    return np.arange(1, int(_RESOLVED * times) + 1)
