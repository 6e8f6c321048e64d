"""The recipe that turns trajectories into a model."""

import dataclasses
import operator
import os
import pathlib
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._data import Trajectories
from .._discover import Discovery, discover, generator
from .._noise import Measured, measure
from .._terms import Expansion, stack
from . import _laws
from ._coordinates import Coordinates, bend, choose_coordinates, encoded, standardised
from ._dynamics import LatentField, StandardField
from ._held_out import Errors, errors, hold_out, select, split
from ._model import Law, Model, Report, projected
from ._network import train_network
from ._path import PathFit, fit_path, refit

# Fitted gradients that are nearly parallel differ mostly by their errors.
_DAMPING = 1e-4


def fit(
    data: Trajectories,
    *,
    key: PRNGKeyArray,
    n_invariants: int | None = None,
    invariants: Callable | None = None,
    latent_size: int | None = None,
    noise: Any = None,
    terms: Iterable[Any] = (),
    effort: float = 1.0,
    checkpoint: str | os.PathLike | None = None,
    mesh: Any = None,
    progress: bool = True,
) -> Model:
    """Fit a model that predicts `data`'s system, and keeps what it conserves.

    Args:
        data: Runs of one autonomous system, with or without derivatives.
        key: The same key gives the same model.
        n_invariants: Find and enforce this many; 0 gives a model with no projection. By
            default `discover` counts them, and held-out rollouts decide which to enforce.
        invariants: Known invariants to enforce instead: a JAX function of one state in
            the data's units, which returns a scalar or a vector.
        latent_size: The coordinates to model the dynamics in. By default a large state
            keeps its principal components down to the noise.
        noise: The noise on the states, as in `discover`.
        terms: Further terms for the invariants, as in `discover`.
        effort: Multiplies the training steps, and the samples used of a large data set.
        checkpoint: A folder in which networks are saved as they train, and resumed from.
        mesh: A `jax.sharding.Mesh`, among whose devices the networks' batches are split.
        progress: Whether training shows a bar when stderr is a terminal.

    Returns:
        The model.
    """
    measured = measure(data, noise)
    count = _check(measured, n_invariants, invariants, latent_size, effort)
    discover_key, split_key, bend_key, network_key = jax.random.split(key, 4)
    folder = None if checkpoint is None else pathlib.Path(checkpoint)
    options = {"mesh": mesh, "progress": progress}
    found = None
    if invariants is None and n_invariants != 0:
        found = discover(
            data, key=discover_key, n_invariants=n_invariants, noise=noise, terms=terms
        )

    coordinates = choose_coordinates(measured, latent_size)
    units = coordinates.units
    samples = standardised(measured.samples, units)
    held, description = split(samples, generator(split_key))
    held_out = hold_out(select(samples, held), description) if held.any() else None
    if coordinates.reduced and latent_size is not None:
        steps = max(int(10_000 * effort), 30)
        place = folder and folder / "autoencoder"
        latent = bend(
            coordinates.latent,
            select(samples, ~held),
            bend_key,
            steps,
            checkpoint=place,
            **options,
        )
        coordinates = coordinates._replace(latent=latent)
    everything = encoded(samples, coordinates)
    training = select(everything, ~held)

    source = invariants if found is None else _laws.potentials(found)
    potentials = (
        None if source is None or coordinates.reduced else units.standardise(source)
    )
    embedding = coordinates.latent.decoder
    fitted = fit_path(training, potentials, embedding, not coordinates.reduced, effort)
    lift = lambda field: _lift(field, fitted, coordinates, measured)
    dynamics = lift(LatentField(fitted.path))
    if not fitted.exact:
        richer = lift(
            train_network(fitted, training, network_key, effort, folder, **options)
        )
        if (
            held_out is None
            or errors(richer, held_out).against(errors(dynamics, held_out))[0] < 0
        ):
            dynamics = richer

    def sharpened(found: Discovery, dynamics: StandardField) -> Expansion:
        if not fitted.exact or coordinates.reduced or found.n_invariants == 0:
            return found.invariants
        z = fitted.states[:: 1 + len(fitted.states) // 5000]
        ys = z @ embedding.T * units.scale + units.mean
        dys = dynamics.field.path.velocities(z) @ embedding.T * units.scale
        return _laws.sharpen(found, measured, ys, dys)

    def trial(h: Callable | None) -> Errors:
        assert held_out is not None
        standard = None if h is None else units.standardise(h)
        return errors(projected(dynamics, standard, damping), held_out)

    damping = 0.0 if found is None else _DAMPING
    if found is None or found.n_invariants == 0:
        error = held_out and trial(invariants)
        laws = [
            Law(f"output {i} of the given function", "given", True, "always enforced")
            for i in range(count)
        ]
        h = invariants or stack([], units.mean, units.scale)
    else:
        # Zero coefficients switch an invariant off with nothing to compile again.
        h = sharpened(found, dynamics)
        masked = lambda mask: trial(
            dataclasses.replace(h, coefficients=h.coefficients * mask[:, None])
        )
        if n_invariants is None:
            mask, reasons = _laws.choose(found, held_out and masked)
        else:
            mask, reasons = (
                np.ones(n_invariants, bool),
                ["the count was given"] * n_invariants,
            )
        error, laws, count = (
            held_out and masked(mask),
            _laws.laws(found, mask, reasons),
            int(mask.sum()),
        )
    if fitted.exact and held.any():
        dynamics = lift(LatentField(refit(fitted, everything, effort)))
    if found is not None and found.n_invariants:
        h = _laws.outputs(sharpened(found, dynamics), mask)

    report = Report(
        laws=tuple(laws),
        error=error and tuple(map(float, error.columns() * units.scale)),
        held_out=description,
        notes=() if found is None else found.notes,
    )
    ys = measured.samples.ys
    extent = np.stack([np.nanmin(ys, axis=0), np.nanmax(ys, axis=0)])
    return Model(h, dynamics, units, extent, count, data.names, damping, report)


def _lift(
    field: LatentField, fitted: PathFit, coordinates: Coordinates, measured: Measured
) -> StandardField:
    """What the components do not resolve is taken to decay as fast as any of them."""
    decay = measured.moving * coordinates.reduced * np.median(fitted.rates)
    return StandardField(coordinates.latent, field, decay)


def _check(
    measured: Measured,
    n_invariants: int | None,
    invariants: Callable | None,
    latent_size: int | None,
    effort: float,
) -> int:
    """Refuse bad options before any work, and count the given invariants."""
    size = len(measured.mean)
    if not 0 < effort < np.inf:
        raise ValueError(f"`effort` must be a positive number, not {effort}.")
    if latent_size is not None and not 1 <= operator.index(latent_size) <= size:
        raise ValueError(
            f"`latent_size` is {latent_size}. It must be from 1 to {size}."
        )
    if not measured.moving.any():
        raise ValueError("Every column is constant, so there are no dynamics to fit.")
    if invariants is None:
        return 0
    if not callable(invariants):
        raise TypeError(
            "`invariants` must be a function of one state, such as `found.invariants`, "
            f"not {type(invariants).__name__}."
        )
    ys = measured.samples.ys
    ys = ys[~np.isnan(ys).any(axis=1)]
    ys = ys[:: 1 + len(ys) // 1000]
    values = jax.vmap(lambda y: jnp.asarray(invariants(y)))(jnp.asarray(ys))
    if values.ndim > 2 or not np.isfinite(values).all():
        raise ValueError(
            "`invariants` must return a finite scalar or vector at every observed state. "
            f"It returned shape {values.shape[1:]}, with {np.sum(~np.isfinite(values))} "
            "values that are not finite."
        )
    count = int(np.prod(values.shape[1:]))
    if n_invariants not in (None, count):
        raise ValueError(
            f"`invariants` returns {count} values, but `n_invariants` is {n_invariants}. "
            "Leave `n_invariants` out."
        )
    return count
