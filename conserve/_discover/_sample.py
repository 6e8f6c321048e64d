"""The data as the search sees them: complete rows, in well-scaled coordinates."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._data._coordinates import SMALL_STATE, Coordinates
from .._data._gaps import fill_gaps
from .._data._observations import RESOLUTION, Observations

# The scatter that the noise explains, allowing for the error of its estimate.
AT_NOISE = 1.4
# A scatter that only simulated data and the right formula reach.
EXACT = 2e-3
FOLDS = 5
PENALTY = 0.025

Row = Float[np.ndarray, " samples"]


class Sample(NamedTuple):
    """Samples, ordered by run and time, with the invariants found so far.

    Attributes:
        x: The states, moved onto the level sets of the invariants so far.
        noise: The noise on each coordinate of `x`.
        slack: The share of that noise's variance that is only the resolution.
        run: The run of each sample.
        fold: The part of the data, made of whole runs, that it is held out with.
        phase: Its time, from 0 at the start of its run to 1 at the end.
        weight: Larger where the state moves, since at rest anything is constant.
        normals: Orthonormal gradients of the invariants so far, in units of the noise.
        levels: Their values on each run.
    """

    x: Float[np.ndarray, "samples state"]
    noise: Float[np.ndarray, " state"]
    slack: float
    run: Int[np.ndarray, " samples"]
    fold: Int[np.ndarray, " samples"]
    phase: Row
    weight: Row
    normals: Float[np.ndarray, "found state samples"]
    levels: Float[np.ndarray, "found runs"]

    @property
    def n_runs(self) -> int:
        return int(self.run[-1]) + 1

    def cost(self, square: Any, size: int) -> Any:
        """What to minimise in choosing among fits with `size` terms and this scatter².

        Each term must earn a few per cent, which is what mixing two exact laws can gain
        by chance, and twice that where a pattern is left that it might happen to fit.
        Below the resolution the shortest wins, unless another is exact.
        """
        charge = PENALTY * (2 - 1 / max(square, 1))
        fine = 0.001 * np.log(square + EXACT**2) - 3 * PENALTY * (square < EXACT**2)
        return np.log(max(square, self.slack, 1e-4)) + fine + charge * size

    def thin(self, size: int) -> "Sample":
        """About `size` of the samples, from runs that each keep enough to vary."""
        if len(self.x) <= size:
            return self
        counts = np.bincount(self.run)
        share = min(1.0, max(size / len(self.x), 15 / counts.mean()))
        runs = int(np.ceil(len(counts) * size / (share * len(self.x))))
        position = np.arange(len(self.x)) - (np.cumsum(counts) - counts)[self.run]
        share = np.maximum(share, 2 / counts)[self.run]
        # A low-discrepancy choice, which cannot resonate with a periodic motion.
        golden = (np.sqrt(5) - 1) / 2
        chosen = (position * golden % 1 < share) & (
            self.run * golden % 1 < runs / len(counts)
        )
        return self._replace(
            x=self.x[chosen],
            run=np.unique(self.run[chosen], return_inverse=True)[1],
            fold=self.fold[chosen],
            phase=self.phase[chosen],
            weight=self.weight[chosen],
            normals=self.normals[..., chosen],
            levels=self.levels[:, np.unique(self.run[chosen])],
        )

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sums over each run."""
        starts = np.flatnonzero(np.diff(self.run, prepend=-1))
        return np.add.reduceat(values, starts, axis=0)

    def means(self, values: np.ndarray, weight: Row) -> np.ndarray:
        """Weighted means over each run."""
        share = weight / self.totals(weight)[self.run]
        return self.totals((values.T * share).T)


class Frame(NamedTuple):
    """The coordinates `x = matrix @ ((y - origin) / scale)`.

    Attributes:
        columns: The column of `y` behind each coordinate; `None` if a large state was
            reduced to principal components.
        noise: The noise on each column of `y` that scatter is measured against.
        total: The sum of the moving columns, as a linear function of `x`.
    """

    origin: Float[np.ndarray, " full"]
    scale: Float[np.ndarray, " full"]
    matrix: Float[np.ndarray, "state full"]
    columns: Int[np.ndarray, " state"] | None
    noise: Float[np.ndarray, " full"]
    total: Float[np.ndarray, " state"]


def prepare(
    measured: Observations, coordinates: Coordinates, rng: np.random.Generator
) -> tuple[Sample, Frame] | None:
    """The sample and its coordinates; `None` if no run has two usable states."""
    samples, noise, moving = measured.samples, measured.typical_noise, measured.moving
    columns = np.flatnonzero(moving)
    ys = samples.ys[:, columns]
    usable = ~np.isnan(ys).any(axis=1)
    if len(columns) > SMALL_STATE and not usable.all():
        # Among many columns, few rows are whole.
        ys = fill_gaps(samples)[:, columns]
        usable = ~np.isnan(ys).any(axis=1)
    usable &= np.bincount(samples.run, usable)[samples.run] >= 2
    if not usable.any() or len(columns) == 0:
        return None
    ys, ts = ys[usable], samples.ts[usable]
    run = np.unique(samples.run[usable], return_inverse=True)[1]
    if not measured.noise.stated:
        noise = np.maximum(noise, RESOLUTION * measured.spread)
    origin, scale, pick = coordinates.origin, coordinates.scale, coordinates.encoder
    if coordinates.reduced:
        lengths = np.linalg.norm(pick, axis=1)
        basis = np.linalg.qr(np.vstack([pick, scale * moving]).T)[0].T
        unit = np.mean((noise / scale)[columns])
        size = np.append(1 / lengths, unit)
        matrix, sigma = basis / size[:, None], unit / size
        frame = Frame(
            origin, scale, matrix, None, noise, basis @ (scale * moving) * size
        )
    else:
        sigma = (noise / scale)[columns]
        frame = Frame(origin, scale, pick, columns, noise, scale[columns])
    x = ((ys - origin[columns]) / scale[columns]) @ frame.matrix[:, columns].T

    index = np.arange(len(x))
    first, last = np.searchsorted(run, run), np.searchsorted(run, run, "right") - 1
    before, after = np.maximum(index - 2, first), np.minimum(index + 2, last)
    speed = np.linalg.norm((x[after] - x[before]) / sigma, axis=1) / (after - before)
    usual = (np.bincount(run, speed) / np.bincount(run))[run] + np.finfo(float).tiny
    return Sample(
        x=x,
        noise=sigma,
        slack=float(1 - np.mean((measured.typical_noise / noise)[columns] ** 2)),
        run=run,
        fold=rng.permutation(run[-1] + 1)[run] % FOLDS,
        phase=(ts - ts[first]) / (ts[last] - ts[first]),
        weight=0.3 + 0.7 * np.minimum(speed / usual, 10),
        normals=np.zeros((0, *x.T.shape)),
        levels=np.zeros((0, run[-1] + 1)),
    ), frame
