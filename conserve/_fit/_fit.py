"""The recipe that turns trajectories into a model."""

import contextlib
import dataclasses
import operator
import os
import pathlib
import warnings
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._data._coordinates import choose_coordinates
from .._data._observations import Observations, observe
from .._data._positions import POSITIONS_ONLY, lacks_velocities
from .._data._structure import Structure
from .._data._trajectories import Trajectories, flatten
from .._devices import digest, flat_mesh, require_agreement
from .._discover import find, generator, parse_terms, possible_layouts
from .._discover._many import recognise
from .._fields import KINDS, Context, MechanicalField
from .._fields._functions import compose
from .._neural._networks import InvariantNet
from .._terms import Expansion, stack
from .._terms._sums import AbstractSums
from . import _laws
from ._checkpoint import Checkpoint
from ._dynamics import split_coordinates
from ._enforce import Decision, decide, enforce
from ._held_out import hold_out, split
from ._history import latent_problem
from ._laws import Laws
from ._many import structured_model
from ._model import Model, sealed
from ._network import Training, add_autoencoder
from ._search import choose_field, with_network

# The user's invariants are checked at so many states.
_CHECKED = 1000
# Fitted gradients that are nearly parallel differ mostly by their errors.
_DAMPING = 1e-4


def fit(
    data: Trajectories,
    *,
    key: PRNGKeyArray,
    n_invariants: int | None = None,
    invariants: Callable | None = None,
    latent_size: int | None = None,
    noise: ArrayLike | list[float] | tuple[float, ...] | None = None,
    terms: Iterable[object] = (),
    structure: Structure = "auto",
    effort: float = 1.0,
    checkpoint: str | os.PathLike | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = True,
) -> Model:
    """Fit a model that predicts `data`'s system, and keeps what it conserves.

    ```python
    model = conserve.fit(data, key=jax.random.key(0))
    print(model)
    ```

    Args:
        data: Runs of one system, with or without derivatives and inputs.
        key: The same key gives the same model.
        n_invariants: Find and enforce this many; 0 gives a model with no projection. By
            default `discover` counts them, and the field and held-out data decide which
            to enforce.
        invariants: Known invariants to enforce instead: a JAX function of one state in
            the data's units, which returns a scalar or a vector.
        latent_size: The coordinates to model the dynamics in. By default a large state
            keeps its principal components down to the noise.
        noise: The noise on the states, as in `discover`.
        terms: Further terms for the invariants and the field, as in `discover`.
        structure: Whether the columns are particles or a grid, as in `discover`.
        effort: Multiplies the training steps, and the samples used of a large data set.
        checkpoint: A folder in which networks are saved as they train, to resume from.
        mesh: A `jax.sharding.Mesh`, among whose devices a network's batches are split.
        progress: Whether training shows a bar when stderr is a terminal.

    Returns:
        The model.
    """
    own = parse_terms(terms, (*data.names, *data.input_names))
    guesses = possible_layouts(
        structure, data, terms=bool(own), latent_size=latent_size is not None
    )
    observations = observe(data, noise)
    count = _check(observations, n_invariants, invariants, latent_size, effort)
    mesh = flat_mesh(mesh)
    options = repr((n_invariants, count, latent_size, float(effort), own))
    require_agreement(mesh, observations, key, options + repr(structure))
    fitted = isinstance(invariants, Expansion | AbstractSums | InvariantNet | None)
    damping, wanted = _DAMPING * fitted, 0 if invariants else n_invariants
    recognised, doubts = recognise(
        guesses, structure != "auto", observations, wanted, rng := generator(key)
    )
    if recognised:
        given, required = invariants and (invariants, count), n_invariants is not None
        return structured_model(recognised, observations, given, required, damping, rng)
    if lacks_velocities(observations):
        warnings.warn(POSITIONS_ONLY, stacklevel=2)
    coordinates = choose_coordinates(observations)
    found = None
    if invariants is None and n_invariants != 0:
        found = find(observations, coordinates, own, n_invariants, key)
    if latent_size is not None:
        coordinates = choose_coordinates(observations, latent_size)

    store, samples, rng = None, observations.samples, generator(key).spawn(1)[0]
    held, description = split(samples, rng)
    if checkpoint is not None:
        stated = None if noise is None else np.asarray(noise, float)
        identity = digest((flatten(data), key, stated)) + options
        store = Checkpoint(pathlib.Path(checkpoint), identity, mesh)
        coordinates, held = store.start(coordinates, held)
    training = Training(
        effort, store, mesh, progress, invariants and (invariants, count)
    )
    _, latent = split_coordinates(coordinates)
    standardised = lambda ys: (ys - coordinates.origin) / coordinates.scale
    if coordinates.reduced and latent_size is not None:
        seen = samples.take(~held)
        seen = seen._replace(ys=standardised(seen.ys), dys=None)
        variance = float(np.mean((observations.typical_noise / coordinates.scale) ** 2))
        with contextlib.suppress(FloatingPointError):
            latent = add_autoencoder(latent, seen, variance, key, training)
    noises = observations.noise, observations.derivative_noise
    problem = latent_problem(
        samples, coordinates, latent, *noises, observations.velocities
    )
    held_out = hold_out(
        problem,
        held,
        lambda rows: (
            standardised(samples.ys[rows]),
            observations.noise.at(samples.ys[rows]) / coordinates.scale,
        ),
    )
    source = invariants if found is None else _laws.potentials(found)
    potentials = (
        None
        if source is None or coordinates.reduced
        else _laws.in_latent(source, coordinates)
    )
    context = Context(observations, coordinates, own, potentials, effort, rng)
    seen = problem.take(~held) if held_out else problem
    kinds = list(KINDS.values())
    # Many terms can leave only noise too, and would then end the search.
    if observations.velocities or (found and found.balances):
        kinds.sort(key=lambda kind: kind is not MechanicalField)
    choice, notes = choose_field(kinds, seen, held_out, latent, context), []

    if found is not None:
        laws = Laws.discovered(found)
    else:
        laws = Laws.given(
            invariants or stack([], coordinates.origin, coordinates.scale), count
        )
    required = n_invariants is not None
    decision = decide(
        choice, laws, found, required, damping, problem, held_out, context
    )
    mask, reasons, errors = decision
    h = laws.take(mask).function
    kept = (
        (compose(h, coordinates.origin, np.diag(coordinates.scale)), damping)
        if mask.any()
        else None
    )
    try:
        if richer := with_network(
            choice, errors, kept, seen, held_out, context, key, training
        ):
            trained = "the network was trained to keep it"
            reasons = [trained if m else x for m, x in zip(mask, reasons, strict=True)]
            choice, decision = richer, Decision(mask, reasons, richer.errors)
    except FloatingPointError:
        notes = ["A network was tried, but its training diverged."]
    model = enforce(choice, laws, decision, found, damping, problem, context)
    report = model._as_fitted
    notes = (*doubts, *(found.notes if found else ()), *notes, *report.notes)
    report = report._replace(held_out=description * bool(held_out), notes=notes)
    return sealed(dataclasses.replace(model, _as_fitted=report))


def _check(
    measured: Observations,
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
    whole = ~np.isnan(measured.samples.ys).any(axis=1)
    ys = measured.guess[whole | ~whole.any()]
    ys = ys[:: 1 + len(ys) // _CHECKED]
    values = jax.vmap(lambda y: jnp.asarray(invariants(y)))(jnp.asarray(ys))
    if values.ndim > 2 or not np.isfinite(values).all():
        raise ValueError(
            "`invariants` must return a finite scalar or vector at every observed "
            f"state. It returned shape {values.shape[1:]}, with "
            f"{np.sum(~np.isfinite(values))} values that are not finite."
        )
    count = int(np.prod(values.shape[1:]))
    if n_invariants not in (None, count):
        raise ValueError(
            f"`invariants` returns {count} values, but `n_invariants` is "
            f"{n_invariants}. Leave `n_invariants` out."
        )
    return count
