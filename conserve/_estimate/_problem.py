"""Observations in the coordinates of a field."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._data._coordinates import Coordinates
from .._data._gaps import fill_gaps, guess_states
from .._data._noise import Noise
from .._data._trajectories import Samples

States = Float[np.ndarray, "samples latent"]

# No noise counts as less than this share of a coordinate's size, as the solver's error
# must stay far below it.
PRECISION = 1e-6
# A thinned problem keeps stretches of at least so many samples, and so many stretches.
_STRETCH, _STRETCHES = 50, 16
# Leverage is high at so many times its mean (Belsley, Kuh and Welsch, 1980), and so
# many samples on each side go with it.
_HIGH_LEVERAGE, _AROUND = 3.0, 8
# A run is resolved if it turns by less than this angle between samples, beyond what so
# many times the noise's variance would explain.
_TURN, _PLAINLY = 0.6, 1.5
# A hidden state may move so many times further in a step than one that has a guess.
_UNGUESSED = 30.0
_ENDS = np.s_[:-1], np.s_[1:]


class Problem(NamedTuple):
    """What a field's solutions are compared with.

    Attributes:
        samples: Standardised times, coordinates and inputs; NaN where not measured.
        guess: The states, with rough values where they were not measured.
        variance: That of the noise on each cell of `samples.ys`.
        derivative_variance: That on `samples.dys`, if there are any.
        stated: Whether the user stated the noise, so that it must not be rescaled.
        velocities: For each velocity that was not measured, the coordinate of its
            position, its own, and the factor in `position' = factor · velocity`.
        hidden: The last coordinates are hidden states. This has, for each, the
            coordinate to whose rate it adds.
        recordings: Each sample's run in the data, if runs have since been cut.
    """

    samples: Samples
    guess: States
    variance: States
    derivative_variance: States | None
    stated: bool
    velocities: tuple[tuple[int, int, float], ...] = ()
    hidden: tuple[int, ...] = ()
    recordings: Int[np.ndarray, " samples"] | None = None

    @property
    def recording(self) -> Int[np.ndarray, " samples"]:
        """Each sample's run in the data. It may have several here."""
        return self.samples.run if self.recordings is None else self.recordings

    @property
    def duration(self) -> float:
        """That of the longest run."""
        return float(np.bincount(self.samples.run, self.dt).max())

    @property
    def cut(self) -> bool:
        """Whether some run of the data is several here."""
        return bool(np.any(np.diff(self.samples.run)[np.diff(self.recording) == 0]))

    def integral(
        self, rates: Float[np.ndarray, "*batch samples"]
    ) -> Float[np.ndarray, "*batch samples"]:
        """The running integral. Across a cut, the rate is its mean on the two sides."""
        run, ts = self.samples.run, self.samples.ts
        starts = self.samples.starts
        means = (np.add.reduceat(rates, starts[:-1], -1) / np.diff(starts))[..., run]
        ends = (np.where(np.diff(run), means[..., s], rates[..., s]) for s in _ENDS)
        steps = sum(ends) / 2 * np.diff(ts) * (np.diff(self.recording) == 0)
        return np.cumsum(np.concatenate([0 * rates[..., :1], steps], -1), -1)

    @property
    def dt(self) -> Float[np.ndarray, " samples"]:
        """The time to the next sample; zero at the end of a run."""
        return self.samples.dt

    def hiding(self, parents: tuple[int, ...]) -> "Problem":
        """With its last coordinates hidden, whose tolerances follow the noise."""
        variance, first = self.variance.copy(), self.guess.shape[1] - len(parents)
        variance[:, first:] = variance[:, :first].mean()
        return self._replace(variance=variance, hidden=parents)

    @property
    def slack(self) -> Float[np.ndarray, " latent"]:
        """How much freer each coordinate is to move, as a hidden one has no guess."""
        size = self.guess.shape[1]
        return np.where(np.arange(size) < size - len(self.hidden), 1, _UNGUESSED)

    def take(self, rows: np.ndarray, run: np.ndarray | None = None) -> "Problem":
        """Some rows. By default a run is cut wherever rows are left out of it."""
        rows = np.arange(len(self.guess))[rows]
        if run is None:
            same = np.diff(self.samples.run[rows], prepend=-1) == 0
            run = np.cumsum(~same | (np.diff(rows, prepend=-1) != 1))
        rates = self.derivative_variance
        return self._replace(
            samples=self.samples.take(rows, run),
            guess=self.guess[rows],
            variance=self.variance[rows],
            derivative_variance=None if rates is None else rates[rows],
            recordings=self.recording[rows],
        )

    def resolved(self) -> Bool[np.ndarray, " samples"]:
        """The samples of those runs that turn by little from one sample to the next.

        On a wave that turns by θ, second differences are θ² times the amplitude.
        """
        z, run = self.guess, self.samples.run
        inner = np.flatnonzero(run[2:] == run[:-2]) + 1
        bends = (z[inner - 1] - 2 * z[inner] + z[inner + 1]) ** 2
        bends = np.sum(bends - 6 * _PLAINLY * self.variance[inner], axis=1)
        counts = np.bincount(run)
        centres = np.add.reduceat(z, self.samples.starts[:-1]) / counts[:, None]
        swings = np.bincount(run, np.sum((z - centres[run]) ** 2, axis=1))
        return (np.bincount(run[inner], bends, len(counts)) < _TURN**4 * swings)[run]

    def influential(self) -> Bool[np.ndarray, " samples"]:
        """The samples of high leverage, and those around them.

        A fast transient shows in few samples, which thinning must not lose.
        """
        z = self.guess - self.guess.mean(axis=0)
        leverage = np.sum(z @ np.linalg.pinv(z.T @ z, hermitian=True) * z, axis=1)
        high = leverage > _HIGH_LEVERAGE * leverage.mean()
        near, run = high.copy(), self.samples.run
        for k in range(1, _AROUND + 1):
            same = run[k:] == run[:-k]
            near[k:] |= high[:-k] & same
            near[:-k] |= high[k:] & same
        return near

    def thinned(self, size: int) -> Bool[np.ndarray, " samples"]:
        """About `size` of the rows, in long stretches from all over the data."""
        total, run = len(self.guess), self.samples.run
        if total <= size:
            return np.ones(total, bool)
        position = np.arange(total) - self.samples.starts[run]
        lengths = np.diff(self.samples.starts)[run]
        part = (
            position
            * np.maximum(lengths // max(size // _STRETCHES, _STRETCH), 1)
            // lengths
        )
        stretch = np.cumsum((position == 0) | (np.diff(part, prepend=0) != 0)) - 1
        # A low-discrepancy choice, which cannot resonate with a periodic motion.
        return stretch * (np.sqrt(5) - 1) / 2 % 1 < size / total


def pose(
    samples: Samples,
    coordinates: Coordinates,
    noise: Noise,
    derivative_noise: Noise | None = None,
    velocities: tuple[tuple[int, int], ...] = (),
) -> Problem:
    """The problem of `samples`, which are in the user's columns and units."""
    scale, time, encoder = coordinates.scale, coordinates.time, coordinates.encoder
    guess = guess_states(samples, velocities, noise.typical(samples.ys))
    # A component needs every column, so that one gap would cost a whole sample.
    ys = fill_gaps(samples) if coordinates.reduced else samples.ys
    spread = lambda sigma: np.maximum((sigma / scale) ** 2 @ encoder.T**2, PRECISION**2)
    sigma = noise.at(_neighbours(samples, guess))
    if samples.errors is not None:
        sigma = np.where(np.isnan(samples.errors), sigma, samples.errors)
    variance = spread(sigma)
    dzs = rates = None
    # The modes that components leave out decay fast, so they bias derivatives far more
    # than they bias states.
    if samples.dys is not None and derivative_noise and not coordinates.reduced:
        dzs = coordinates._replace(origin=0 * scale).encode(samples.dys * time)
        rates = spread(time * derivative_noise.at(samples.dys))
    pairs = []
    for position, velocity in velocities:
        if encoder[:, position].any() and not coordinates.reduced:
            i, j = (int(np.argmax(encoder[:, k])) for k in (position, velocity))
            pairs.append(
                (i, j, factor := float(time * scale[velocity] / scale[position]))
            )
            variance[:, j] = variance[:, i] / factor**2
    latent = samples._replace(
        ts=(samples.ts - samples.ts[samples.starts[samples.run]]) / time,
        ys=coordinates.encode(ys),
        dys=dzs,
        errors=None,
        us=(samples.us - coordinates.input_origin) / coordinates.input_scale,
        slopes=samples.slopes * time / coordinates.input_scale,
    )
    return Problem(
        latent, coordinates.encode(guess), variance, rates, noise.stated, tuple(pairs)
    )


def _neighbours(samples: Samples, ys: np.ndarray) -> np.ndarray:
    """Each value's size by its neighbours, lest an error set its own weight."""
    index, run = np.arange(len(ys)), samples.run
    before = np.maximum(index - 1, samples.starts[run])
    after = np.minimum(index + 1, samples.starts[run + 1] - 1)
    return np.sqrt((ys[before] ** 2 + ys[after] ** 2) / 2)
