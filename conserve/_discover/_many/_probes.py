"""The trial of sums whose gradients would be too many to hold.

It needs only how far a function moves under a draw of the noise, and under the motion.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from ..._data._observations import Observations
from ..._estimate._blocks import gaps
from ..._fields import LatticeField, ParticleField, Reading
from .._residuals import Function, pattern, residuals
from .._sample import TINY, SearchData, noise_floor
from .._trial import Trial

States = Float[np.ndarray, "samples state"]
Table = Float[np.ndarray, "functions samples"]
Vector = Float[np.ndarray, " functions"]

# The window, in samples, of the moving average that gives a function's variance.
_WINDOW = 41
# The number of states at which `∇h · f` is evaluated.
_STATES = 128
# The step of a central difference, as a share of the motion.
_STEP = 1e-5


class Probes(NamedTuple):
    """Some functions on the samples, of which any combination can be judged.

    Attributes:
        values: Those without the noise's bias.
        noise: What a draw of the noise adds to the `values`.
        motion: What another sample's departure from its run's mean would add, once
            `scrambled` so that it keeps no law.
        rates: Their rates under the field, at states between the observed ones.
        scrambled: Those under the field when it is scrambled.
    """

    sample: SearchData
    values: Table
    noise: Table
    motion: Table
    rates: Float[np.ndarray, "functions states"]
    scrambled: Float[np.ndarray, "functions states"]

    def deflated(self, law: Vector) -> "Probes":
        """What each function adds to any function of the combination `law`.

        On one run the law has one level, where a function of it is a multiple of it.
        """
        sample, own = self.sample, law @ self.motion
        multiples = sample.totals((self.motion * own).T).T / (
            sample.totals(own**2) + TINY
        )
        values, noise, motion = (
            x - multiples[:, sample.run] * (law @ x) for x in self[1:4]
        )
        return self._replace(values=values, noise=noise, motion=motion)

    def trial(self, v: Vector) -> Trial:
        """That of the combination `v`. It has few constants, so nothing is held out."""
        sample = self.sample
        size = lambda x: float(np.sqrt(np.mean((v @ x) ** 2))) + TINY
        local = scipy.ndimage.uniform_filter1d((v @ self.noise) ** 2, _WINDOW)
        slope = np.sqrt(np.maximum(local, 0))[None]
        fit = residuals(Function(v @ self.values, slope, slope, 0.0), sample)
        return Trial(
            sample=sample,
            fitted=fit,
            held_out=fit,
            white=pattern(fit, sample).white or sample.resolves_nothing(fit.scatter),
            motion=size(self.motion) / size(self.noise),
            rate=size(self.rates) / size(self.scrambled),
        )


def probe(
    functions: Callable[[States], Table],
    scramble: Callable[[States], States],
    reading: Reading[LatticeField] | Reading[ParticleField],
    observations: Observations,
    rng: np.random.Generator,
) -> Probes:
    """`functions` on the samples that a field was read from."""
    samples, field, rows = (
        observations.samples,
        reading.field,
        reading.blocks.rows.ravel(),
    )
    ys, above, below = reading.blocks.states.reshape(3, len(rows), -1)
    floor = noise_floor(observations) * observations.moving
    measured = np.mean((above - ys) ** 2, axis=0)
    extra = np.sqrt(np.maximum(floor**2 - measured, 0))
    unseen = extra * rng.choice([-1.0, 1.0], ys.shape)
    ts, run = samples.ts[rows], np.unique(samples.run[rows], return_inverse=True)[1]
    first, last = np.searchsorted(run, run), np.searchsorted(run, run, "right") - 1
    sample = SearchData(
        x=ys,
        noise=(above - ys + unseen).T,
        resolution=float(np.mean(extra**2 / (measured + extra**2 + TINY))),
        run=run,
        phase=(ts - ts[first]) / (ts[last] - ts[first]),
        weight=np.ones(len(ys)),
        normals=np.zeros((0, *ys.T.shape)),
        levels=np.zeros((0, run[-1] + 1)),
        noise_to_signal=0.0,
        trend=0.0,
        # A filled cell takes its error from a neighbour on each side.
        correlation=2 * float(gaps(observations)[rows].mean(axis=0).max()),
    )

    def along(ys: States, direction: States) -> Table:
        step = _STEP * direction
        return (functions(ys + step) - functions(ys - step)) / (2 * _STEP)

    values, up, down = map(functions, (ys, above, below))
    linear = lambda direction: (functions(ys + _STEP * direction) - values) / _STEP
    moves = scramble(rng.permutation(sample.deviations(ys, sample.weight)[0]))
    # Every density is constant on a travelling wave, but not on two that meet.
    between = np.average(ys[rng.integers(len(ys), size=(2, _STATES))], 0, [2, 1])
    rates = np.asarray(field(between / field.scale)) * field.scale
    return Probes(
        sample,
        2 * values - (up + down) / 2,
        (up - down) / 2 + (linear(unseen) if extra.any() else 0),
        linear(moves),
        along(between, rates),
        along(between, scramble(rates)),
    )
