"""Trajectories as `discover` and `fit` see them. They are prepared once."""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from ._angles import unwrapped
from ._gaps import States, guess_states
from ._kinematics import in_motion
from ._noise import Columns, Noise, estimate_noise, stated_noise
from ._outliers import spikes
from ._samples import Samples
from ._structure import require_layout
from ._trajectories import Trajectories, flatten

# No noise is less than this share of a column's spread: a product of two such numbers
# is lost in float64.
ROUNDING = 1e-8
# No family of terms follows every system more closely than this share of the spread.
RESOLUTION = 1e-3
# A column is at rest if its spread is within this factor of its noise, while that of
# another exceeds the second.
_AT_REST, _CLEARLY_MOVING = 1.1, 10
# The level of the test that such a column follows one that moves.
_SIGNIFICANCE = 1e-4


class Observations(NamedTuple):
    """Samples with their outliers made gaps, and what is known of each column.

    Attributes:
        guess: The states, with rough values in every gap and unmeasured column.
        derivative_noise: The noise on `samples.dys`, if there are any.
        moving: False for a column with one value throughout, up to its noise.
        velocities: The columns of each position, and of its unmeasured velocity.
        outliers: How many values were set aside.
        periods: The turn of each column that was unwrapped; zero for the others.
        still: How many samples of positions were left out, as nothing moved in them.
    """

    samples: Samples
    guess: States
    names: tuple[str, ...]
    input_names: tuple[str, ...]
    hold_inputs: bool
    mean: Columns
    spread: Columns
    noise: Noise
    derivative_noise: Noise | None
    moving: Bool[np.ndarray, " state"]
    velocities: tuple[tuple[int, int], ...]
    outliers: int
    periods: Columns
    still: int

    @property
    def typical_noise(self) -> Columns:
        """Each column's root mean square noise."""
        return self.noise.typical(self.samples.ys)


def observe(data: Trajectories, noise: object = None) -> Observations:
    """Describe `data`, estimating the noise unless it is given."""
    samples, measured = flatten(data), data.measured
    require_layout(data._form.shapes, data.names)
    ys, periods = unwrapped(samples)
    samples, count = samples._replace(ys=ys), len(ys)
    if data._velocities:
        samples = released(samples, data._velocities)
    if noise is None:
        model = estimate_noise(samples, samples.ys)
    else:
        if np.shape(noise) == (measured.sum(),):  # pyright: ignore[reportCallIssue, reportArgumentType]
            noise = np.eye(len(measured))[:, measured] @ np.asarray(noise, float)
        model = stated_noise(noise, data.state_size)
    ys = without_spikes(samples, model)
    outliers = int(np.isnan(ys).sum() - np.isnan(samples.ys).sum())
    samples = samples._replace(ys=ys)
    if outliers and not model.stated:
        model = estimate_noise(samples, ys)
    sigma = model.typical(ys)
    guess = guess_states(samples, data._velocities, sigma)
    values = np.where(measured, ys, guess)
    mean, spread = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    extent = np.nanmax(values, axis=0) - np.nanmin(values, axis=0)
    moving = extent > 64 * np.finfo(float).eps * np.abs(mean)
    # Where no column stands out of its noise, the samples are more likely too far apart
    # for differences to show the noise at all.
    if np.any((spread > _CLEARLY_MOVING * sigma) & measured):
        clear = moving & (spread > _AT_REST * sigma)
        x = np.nan_to_num((values - mean) / np.where(moving, spread, np.inf))
        moving[moving & ~clear] = _follows(x[:, moving & ~clear], x[:, clear])
    for position, velocity in data._velocities:
        moving[velocity] = moving[position]
    spread = np.where(
        moving & (spread > 0), spread, np.where(mean == 0, 1.0, np.abs(mean))
    )
    return Observations(
        samples=samples,
        guess=guess,
        names=data.names,
        input_names=data.input_names,
        hold_inputs=data.hold_inputs,
        mean=mean,
        spread=spread,
        noise=model._replace(floor=np.maximum(model.floor, ROUNDING * spread)),
        derivative_noise=None
        if samples.dys is None
        else estimate_noise(samples, samples.dys),
        moving=moving,
        velocities=data._velocities,
        outliers=outliers,
        periods=periods,
        still=count - len(ys),
    )


def _follows(
    faint: Float[np.ndarray, "samples faint"], clear: Float[np.ndarray, "samples clear"]
) -> Bool[np.ndarray, " faint"]:
    """Which standardised columns correlate with a `clear` one beyond chance.

    That shows motion far below the noise, as at the cold end of a rod.
    """
    z = np.abs(faint.T @ clear).max(axis=1, initial=0) / np.sqrt(len(faint))
    return 2 * clear.shape[1] * scipy.special.ndtr(-z) < _SIGNIFICANCE


def released(samples: Samples, velocities: tuple[tuple[int, int], ...]) -> Samples:
    """The samples without the still stretches at the ends of runs.

    A hand or static friction holds the system there, and no field knows of either.
    """
    positions = samples.ys[:, [position for position, _ in velocities]]
    noise = estimate_noise(samples, positions).typical(positions)
    return samples.take(in_motion(samples, positions, noise))


def without_spikes(samples: Samples, noise: Noise) -> States:
    """The states, with a gap in place of each gross outlier."""
    ys, sigma = samples.ys.copy(), noise.typical(samples.ys)
    for j, column in enumerate(ys.T):
        if len(seen := np.flatnonzero(~np.isnan(column))):
            size = np.maximum(sigma[j], noise.relative[j] * np.abs(column[seen]))
            found = spikes(samples.ts[seen], column[seen], samples.run[seen], size)
            column[seen[found]] = np.nan
    return ys
