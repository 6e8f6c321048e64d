"""A model of particles, or of values on a grid."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._data._observations import Observations
from .._discover._many import Recognition, read
from .._discover._rounding import small_ratios
from .._estimate import estimate, pose
from .._estimate._blocks import gaps
from .._estimate._marquardt import root
from .._estimate._nudging import MEMORY, advance, nudged
from .._fields import LatticeField
from ._dynamics import Dynamics, Latent, Units, join_coordinates
from ._held_out import split
from ._history import MOST_SHOT
from ._model import Model, Uncertainty, sealed
from ._report import INEXACT, Report, Row

# The number of held-out stretches that are forecast, and the most samples in each.
_STRETCHES, _HORIZON = 8, 30
# The number of samples to which a stencil is refitted, at an effort of one.
_SAMPLES = 10_000


def structured_model(
    recognition: Recognition,
    observations: Observations,
    given: tuple[Callable, int] | None,
    required: bool,
    damping: float,
    rng: np.random.Generator,
) -> Model:
    """The recognised field, with the `given` laws or else those that it conserves."""
    _, reading, found, effort = recognition
    field, covariance, notes = reading.field, reading.covariance, found.notes
    scale, none = np.asarray(field.scale), np.zeros(0)
    units = Units(0 * scale, scale, np.asarray(field.time), none, none)
    if isinstance(field, LatticeField):
        field, covariance = _polished(field, covariance, units, observations, effort)
    if given:
        h, count = given
        text = "output {} of the given function".format
        laws = [
            Row(text(i + 1), "given", True, "always enforced") for i in range(count)
        ]
    else:
        laws = []
        for law in found._sums.laws:
            exact = law.evidence.verdict == "conserved"
            reason = "it leaves only noise" if exact else "it is not exact"
            reason = "the count was given" if required else reason
            laws.append(Row(law.text, law.evidence.verdict, exact or required, reason))
        chosen = [i for i, law in enumerate(laws) if law.enforced]
        h, count = found._sums.function.outputs(chosen), len(chosen)
    error, description = _held_out_error(recognition, observations, rng)
    if error is not None and np.isinf(error).any():
        notes = (*notes, "Do not trust this model: a held-out rollout failed.")
        warnings.warn(notes[-1], stacklevel=3)
    if not reading.adequate:
        notes = (*notes, INEXACT)
    errors = (
        None
        if error is None
        else tuple(None if np.isnan(e) else e for e in error.tolist())
    )
    model = Model(
        invariants=h,
        _dynamics=Dynamics(Latent(None, None), field, 0 * scale),
        _units=units,
        _range=np.stack([observations.guess.min(0), observations.guess.max(0)]),
        _uncertainty=Uncertainty(root(covariance), None),
        n_invariants=count,
        names=observations.names,
        input_names=(),
        _hold_inputs=observations.hold_inputs,
        _velocities=observations.velocities,
        _damping=damping,
        _as_fitted=Report(tuple(laws), errors, description, notes),
    )
    return sealed(model)


def _polished(
    field: LatticeField,
    covariance: Float[np.ndarray, "parameters parameters"],
    units: Units,
    observations: Observations,
    effort: float,
) -> tuple[LatticeField, Float[np.ndarray, "parameters parameters"]]:
    """The stencil by shooting, if its sites are few, and with small ratios rounded.

    As for a law, rounding never lowers an error.
    """
    if len(field.scale) <= MOST_SHOT:
        problem = pose(
            observations.samples,
            join_coordinates(units, Latent(None, None)),
            observations.noise,
            observations.derivative_noise,
            observations.velocities,
        )
        with contextlib.suppress(np.linalg.LinAlgError):
            rows = problem.thinned(int(effort * _SAMPLES))
            shot = estimate(field, problem.take(rows))
            if shot.exact and isinstance(shot.field, LatticeField):
                field, covariance = shot.field, shot.covariance
    rounded = small_ratios(np.asarray(field.parameters), covariance, False)[0]
    return dataclasses.replace(field, parameters=rounded), covariance


def _held_out_error(
    recognition: Recognition, observations: Observations, rng: np.random.Generator
) -> tuple[Float[np.ndarray, " state"] | None, str]:
    """Each column's error in forecasts by a field that was fitted to the other data."""
    samples = observations.samples
    held, description = split(samples, rng)
    seen = observations._replace(
        samples=samples.take(~held), guess=observations.guess[~held]
    )
    layout, effort = recognition.layout, recognition.effort
    if not held.any() or (reading := read(layout, seen, rng, effort)) is None:
        return None, ""
    # The blocks of all the data have any velocities that were not measured.
    field, blocks = reading.field, recognition.reading.blocks
    rows, ys = blocks.rows, blocks.states[0]
    if not observations.velocities:
        runs = np.split(np.arange(len(held)), samples.starts[1:-1])
        runs = [run[held[run]] for run in runs if held[run].sum() > 1]
        length = min(
            int(np.median([len(run) for run in runs] or [0])), MEMORY + _HORIZON
        )
        rows = np.array([run[:length] for run in runs if len(run) >= length], int)
        ys = observations.guess[rows]
    if not rows.size or not len(chosen := np.flatnonzero(held[rows].all(axis=1))):
        return None, ""
    rows, ys = (x[chosen[:_STRETCHES], : MEMORY + _HORIZON] for x in (rows, ys))
    # Nudging needs a whole first state, and skips the gaps after it.
    ys[:, 1:][gaps(observations)[rows[:, 1:]]] = np.nan
    ts, half = samples.ts[rows] / field.time, (rows.shape[1] + 1) // 2
    noise = float(np.median(observations.typical_noise / field.scale))
    z, squares = nudged(field, ts[:, :half], ys[:, :half] / field.scale, noise), []
    for k in range(half, rows.shape[1]):
        z = advance(field, z, ts[:, k] - ts[:, k - 1], noise)
        squares.append((z * field.scale - samples.ys[rows[:, k]]) ** 2)
    counts = np.sum(~np.isnan(squares), axis=(0, 1))
    mean = np.nansum(squares, axis=(0, 1)) / np.where(counts, counts, np.nan)
    return np.sqrt(mean), description
