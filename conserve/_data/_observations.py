"""Trajectories as `discover` and `fit` see them. They are prepared once."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special
from jaxtyping import Bool, Float

from ._angles import unwrapped
from ._gaps import States, guess_states
from ._instrument import Pairs, clipped, differenced, rounding_step
from ._noise import Columns, Noise, estimate_noise, stated_noise
from ._outliers import spikes
from ._rest import in_motion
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
_WIDEST_DIFFERENCE = 7


class Observations(NamedTuple):
    """Samples with their outliers made gaps, and what is known of each column.

    Attributes:
        guess: The states, with rough values in every gap and unmeasured column.
        derivative_noise: The noise on `samples.dys`, if there are any.
        moving: False for a column with one value throughout, up to its noise.
        velocities: The columns of each position, and of its unmeasured velocity.
        differenced: Likewise, for each velocity that was computed from its position.
        outliers: How many values were set aside as such.
        clipped: How many were, as they lay at an end of the instrument's range.
        steps: The step to which each column was coarsely rounded, or else zero.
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
    velocities: Pairs
    differenced: Pairs
    outliers: int
    clipped: int
    steps: Columns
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
    if noise is not None:
        if np.shape(noise) == (measured.sum(),):  # pyright: ignore[reportCallIssue, reportArgumentType]
            noise = np.eye(len(measured))[:, measured] @ np.asarray(noise, float)
        samples, noise = (
            samples._replace(errors=None),
            stated_noise(noise, len(periods)),
        )
    model = noise or _noise(samples)
    computed = () if data._velocities else differenced(samples, model.typical(ys))
    ys = without_spikes(samples, model)
    limits = clipped(samples._replace(ys=ys), model.typical(ys))
    outliers = np.isnan(ys) & ~np.isnan(samples.ys)
    for position, velocity in computed:
        # A difference is no better than the values that it was taken from.
        bad = (outliers | limits)[:, position]
        near = np.asarray(scipy.ndimage.maximum_filter1d(bad, _WIDEST_DIFFERENCE), bool)
        ys[near, velocity] = np.nan
    samples = samples._replace(ys=np.where(limits, np.nan, ys))
    if pairs := data._velocities or computed:
        positions = [position for position, _ in pairs]
        sigma = estimate_noise(samples, ys[:, positions]).typical(ys[:, positions])
        samples = samples.take(in_motion(samples, samples.ys[:, positions], sigma))
    ys = samples.ys
    if outliers.any() or limits.any() or len(ys) < count:
        model = noise or _noise(samples)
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
    for position, velocity in data._velocities or computed:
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
        differenced=computed,
        outliers=int(outliers.sum()),
        clipped=int(limits.sum()),
        steps=np.array([rounding_step(y, samples.run) for y in ys.T]),
        periods=periods,
        still=count - len(ys),
    )


def _noise(samples: Samples) -> Noise:
    """The estimate; but in a column with stated errors, their root mean square."""
    model = estimate_noise(samples, samples.ys)
    if samples.errors is None:
        return model
    known = ~np.isnan(samples.errors) & ~np.isnan(samples.ys)
    squares = np.sum(samples.errors**2, 0, where=known) / np.maximum(known.sum(0), 1)
    stated, measured = known.any(axis=0), ~np.isnan(samples.ys).all(axis=0)
    floor = np.where(stated, np.sqrt(squares), model.floor)
    return Noise(floor, model.relative * ~stated, bool(np.all(stated | ~measured)))


def _follows(
    faint: Float[np.ndarray, "samples faint"], clear: Float[np.ndarray, "samples clear"]
) -> Bool[np.ndarray, " faint"]:
    """Which standardised columns correlate with a `clear` one beyond chance.

    That shows motion far below the noise, as at the cold end of a rod.
    """
    z = np.abs(faint.T @ clear).max(axis=1, initial=0) / np.sqrt(len(faint))
    return 2 * clear.shape[1] * scipy.special.ndtr(-z) < _SIGNIFICANCE


def without_spikes(samples: Samples, noise: Noise) -> States:
    """The states, with a gap in place of each gross outlier."""
    ys, sigma = samples.ys.copy(), noise.typical(samples.ys)
    for j, column in enumerate(ys.T):
        if len(seen := np.flatnonzero(~np.isnan(column))):
            size = np.maximum(sigma[j], noise.relative[j] * np.abs(column[seen]))
            found = spikes(samples.ts[seen], column[seen], samples.run[seen], size)
            column[seen[found]] = np.nan
    return ys
