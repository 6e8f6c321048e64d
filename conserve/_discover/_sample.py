"""The data as the search sees them: whole rows of the columns that move."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._data._coordinates import SMALL_STATE, Coordinates
from .._data._gaps import fill_gaps
from .._data._observations import RESOLUTION, Observations

Row = Float[np.ndarray, " samples"]
Index = Int[np.ndarray, " samples"]
Table = Float[np.ndarray, "samples *rest"]

# With fewer runs, none can be held out, and blocks of time are held out instead.
MIN_RUNS = 4
# The phases at which a run is cut into stretches. The first sample is a stretch of its
# own, and the next ones are short, so that a fast transient shows.
_STRETCHES = np.array([0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4])
# The fraction of complete rows below which gaps are interpolated.
_WHOLE_ROWS = 0.5
# The weight of a sample at rest, and the most times the usual speed that adds to it.
_AT_REST, _FASTEST = 0.3, 5
# Thinning leaves out whole runs before it leaves fewer samples than this in each.
_PER_RUN = 15
# Between stretches lies 95 % of the variance of a ramp, and 84 % of a wave's period.
ONE_WAY = 0.88
# A column counts as positive if no z-score is below minus `_MAX_Z`, and the fraction of
# its values within the noise of zero is below `_FEW_ROWS`.
_MAX_Z, _FEW_ROWS = 4.5, 0.05
# The `noise_to_signal` above which second-order terms in the noise are kept.
_HEAVY = 1e-3
# The white noise that is left on a smoothed state, over the smoother's own error.
MARGIN = 2.5
_GOLDEN = (np.sqrt(5) - 1) / 2


class SearchData(NamedTuple):
    """Samples, ordered by run and time, with the laws found so far.

    Attributes:
        x: The standardised columns, moved onto the level sets of those laws.
        noise: The standard deviation of each value of `x`.
        resolution: The share of the noise's variance that is only `RESOLUTION`.
        run: The run of each sample. A run has one level of each law.
        phase: Its time, from 0 at the start of its run to 1 at the end.
        weight: Larger where the state moves, since at rest anything is constant.
        normals: Orthonormal gradients of the laws so far, in units of the noise.
        levels: Their values on each run.
        noise_to_signal: The noise's variance over the motion's, in a typical column.
            Relative errors of this order come from taking level sets as flat.
        trend: The share of the motion's variance that lies between a run's stretches.
        leak: If positive, a run's level is a line in time, as under slow friction, and
            such lines have this variance in units of the noise.
        white: Whether there are laws so far, and all have white residuals.
        smoothing: Of the real noise, the share that smoothing has left on `x`.
        correlation: That of neighbouring errors, which smoothing or interpolation gave.
    """

    x: Float[np.ndarray, "samples state"]
    noise: Float[np.ndarray, "state samples"]
    resolution: float
    run: Index
    phase: Row
    weight: Row
    normals: Float[np.ndarray, "found state samples"]
    levels: Float[np.ndarray, "found runs"]
    noise_to_signal: float
    trend: float
    leak: float = 0.0
    white: bool = False
    smoothing: float = 1.0
    correlation: float = 0.0

    @property
    def drifting(self) -> bool:
        return self.leak > 0

    @property
    def returns(self) -> bool:
        """Whether the state swings back and forth, rather than moving one way."""
        return self.trend <= ONE_WAY

    @property
    def noisy(self) -> bool:
        """Whether the noise is so heavy that level sets may bend within it."""
        return self.noise_to_signal > _HEAVY

    @property
    def perturbed(self) -> Float[np.ndarray, "samples state"]:
        """`x`, with as much noise again."""
        signs = np.random.default_rng(0).integers(2, size=self.x.shape) * 2 - 1
        return self.x + signs * self.noise.T

    @property
    def n_runs(self) -> int:
        return int(self.run[-1]) + 1

    @property
    def stretch(self) -> Index:
        """Which stretch of its run each sample lies in."""
        return np.searchsorted(_STRETCHES, self.phase)

    @property
    def starts(self) -> Int[np.ndarray, " runs"]:
        """The first sample of each run."""
        return np.searchsorted(self.run, np.arange(self.n_runs))

    def resolves_nothing(self, scatter: float) -> bool:
        """Whether `scatter` is so far within the resolution that no pattern counts."""
        return scatter < np.sqrt(max(self.resolution, 0)) / 4

    def take(self, chosen: Bool[np.ndarray, " samples"]) -> "SearchData":
        """Some of the samples."""
        kept, run = np.unique(self.run[chosen], return_inverse=True)
        return self._replace(
            x=self.x[chosen],
            noise=self.noise[:, chosen],
            run=run,
            phase=self.phase[chosen],
            weight=self.weight[chosen],
            normals=self.normals[..., chosen],
            levels=self.levels[:, kept],
        )

    def thin(self, size: int) -> "SearchData":
        """About `size` of the samples, from runs that each keep enough to vary."""
        if len(self.x) <= size:
            return self
        counts = np.bincount(self.run)
        share = min(1.0, max(size / len(self.x), _PER_RUN / counts.mean()))
        runs = np.ceil(len(counts) * size / (share * len(self.x)))
        position = np.arange(len(self.x)) - self.starts[self.run]
        # Neighbours stay together, since their correlation shows a pattern.
        in_run = spread_evenly(position // 2, np.maximum(share, 2 / counts)[self.run])
        return self.take(in_run & spread_evenly(self.run, runs / len(counts)))

    def totals(self, values: Table) -> Float[np.ndarray, "runs *rest"]:
        """Sums over each run."""
        return np.add.reduceat(values, self.starts, axis=0)

    def means(self, values: Table, weight: Row) -> Float[np.ndarray, "runs *rest"]:
        """Weighted means over each run."""
        return (self.totals((values.T * weight).T).T / self.totals(weight)).T

    def deviations(self, values: Table, weight: Row) -> tuple[Table, Row]:
        """Departures from each run's level, and the share of its noise that each keeps.

        That share is one less the sample's leverage in the fit of the level.
        """
        change = values - self.means(values, weight)[self.run]
        leverage = weight / self.totals(weight)[self.run]
        if self.drifting:
            time = self.phase - self.means(self.phase, weight)[self.run]
            lever = weight * time / (self.totals(weight * time**2) + TINY)[self.run]
            change -= (self.totals((change.T * lever).T)[self.run].T * time).T
            leverage = leverage + lever * time
        return change, np.maximum(1 - leverage, 0)


# Keeps 0/0 from being NaN, and is small beside any product of two measured numbers.
TINY = 1e-200


def spread_evenly(index: Index, share: float | Row) -> Bool[np.ndarray, " samples"]:
    """A low-discrepancy choice, which cannot resonate with a periodic motion."""
    return index * _GOLDEN % 1 < share


def searched_columns(observations: Observations) -> Bool[np.ndarray, " state"]:
    """The columns that move and were measured."""
    return observations.moving & ~np.isnan(observations.samples.ys).all(axis=0)


def noise_floor(observations: Observations) -> Float[np.ndarray, " state"]:
    """The least noise on each column that scatter is measured against."""
    return RESOLUTION * observations.spread * (not observations.noise.stated)


def _lost_in_noise(
    ys: Float[np.ndarray, "samples state"], noise: Float[np.ndarray, " state"]
) -> Bool[np.ndarray, " samples"]:
    """The few rows in which noise takes a positive column to zero, or below it.

    They would rule out its logarithm and its powers.
    """
    low = ys < noise
    crosses = (ys <= 0).any(axis=0) & ~(ys < -_MAX_Z * noise).any(axis=0)
    lost = low[:, crosses & (low.mean(axis=0) < _FEW_ROWS)].any(axis=1)
    return lost & (ys.shape[1] <= SMALL_STATE)


def _variance_within(
    x: Float[np.ndarray, "samples state"], group: Index
) -> Float[np.ndarray, " state"]:
    """The pooled variance within groups of consecutive samples."""
    _, first, group, counts = np.unique(group, True, True, True)
    means = np.add.reduceat(x, first, axis=0) / counts[:, None]
    return np.sum((x - means[group]) ** 2, axis=0) / max(len(x) - len(first), 1)


def prepare(observations: Observations, coordinates: Coordinates) -> SearchData | None:
    """The sample; `None` if no run has two whole states."""
    samples, columns = observations.samples, searched_columns(observations)
    ys = samples.ys
    if np.isnan(ys[:, columns]).any(axis=1).mean() > 1 - _WHOLE_ROWS:
        ys = fill_gaps(samples)
    usable = ~np.isnan(ys[:, columns]).any(axis=1)
    usable &= ~_lost_in_noise(ys[:, columns], observations.noise.floor[columns])
    usable &= np.bincount(samples.run, usable)[samples.run] >= 2
    if not usable.any() or not columns.any():
        return None
    ys, ts, scale = ys[usable], samples.ts[usable], coordinates.scale[columns]
    run = np.unique(samples.run[usable], return_inverse=True)[1]
    x = (ys[:, columns] - coordinates.origin[columns]) / scale
    measured = observations.noise.at(ys)[:, columns] / scale
    noise = np.maximum(measured, noise_floor(observations)[columns] / scale)

    index = np.arange(len(x))
    first, last = np.searchsorted(run, run), np.searchsorted(run, run, "right") - 1
    before, after = np.maximum(index - 2, first), np.minimum(index + 2, last)
    steps = (x[after] - x[before]) / noise.mean(axis=0)
    speed = np.linalg.norm(steps, axis=1) / (after - before)
    usual = (np.bincount(run, speed) / np.bincount(run))[run] + TINY
    phase = (ts - ts[first]) / (ts[last] - ts[first])
    stretch = run * (len(_STRETCHES) + 1) + np.searchsorted(_STRETCHES, phase)
    variance, motion = np.mean(measured**2, axis=0), _variance_within(x, run)
    swing = _variance_within(x, stretch) - variance
    clear = motion > 2 * variance
    shares = (swing / (motion - variance + TINY))[clear]
    return SearchData(
        noise_to_signal=float(min(np.median(variance / (motion + TINY)), 1)),
        trend=float(1 - np.median(shares)) if clear.any() else 0.0,
        x=x,
        noise=np.ascontiguousarray(noise.T),
        resolution=float(1 - np.mean((measured / noise) ** 2)),
        run=run,
        phase=phase,
        weight=_AT_REST + (1 - _AT_REST) * np.minimum(speed / usual, _FASTEST),
        normals=np.zeros((0, *x.T.shape)),
        levels=np.zeros((0, run[-1] + 1)),
    )
