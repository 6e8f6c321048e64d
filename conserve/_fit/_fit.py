"""The recipe that turns trajectories into a model."""

import operator
import os
import pathlib
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._data._noise import Measured, measure
from .._data._trajectories import Trajectories
from .._devices import flat_mesh, require_agreement
from .._discover import discover
from .._neural._networks import InvariantNet
from .._terms._terms import Expansion, stack
from . import _laws
from ._draft import Draft
from ._model import Law, Model, Report
from ._network import Training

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
            default `discover` counts them, and held-out rollouts decide which to
            enforce.
        invariants: Known invariants to enforce instead: a JAX function of one state in
            the data's units, which returns a scalar or a vector.
        latent_size: The coordinates to model the dynamics in. By default a large state
            keeps its principal components down to the noise.
        noise: The noise on the states, as in `discover`.
        terms: Further terms for the invariants, as in `discover`.
        effort: Multiplies the training steps, and the samples used of a large data set.
            Below 0.5 it also skips the longest windows of the fit through the solver.
        checkpoint: A folder in which networks are saved as they train, to resume from.
        mesh: A `jax.sharding.Mesh`, among whose devices the training batches and the
            sums over samples are split.
        progress: Whether training shows a bar when stderr is a terminal.

    Returns:
        The model.
    """
    measured = measure(data, noise)
    count = _check(measured, n_invariants, invariants, latent_size, effort)
    mesh = flat_mesh(mesh)
    require_agreement(mesh, measured, key, n_invariants, count, latent_size, effort)
    discover_key, dynamics_key = jax.random.split(key)
    found = None
    if invariants is None and n_invariants != 0:
        found = discover(
            data,
            key=discover_key,
            n_invariants=n_invariants,
            noise=noise,
            terms=terms,
            mesh=mesh,
        )
    source = invariants if found is None else _laws.potentials(found)
    folder = None if checkpoint is None else pathlib.Path(checkpoint)
    training = Training(effort, folder, mesh, progress)
    draft = Draft.learn(measured, source, latent_size, training, dynamics_key)
    units = draft.coordinates.units

    if found is None or found.n_invariants == 0:
        fitted = isinstance(invariants, Expansion | InvariantNet)
        h, damping = invariants, _DAMPING * fitted
        laws = tuple(
            Law(
                f"output {i + 1} of the given function",
                "given",
                True,
                "always enforced",
            )
            for i in range(count)
        )
        errors, draft = draft.errors(h, damping), draft.on_all_data()
    else:
        h, damping = _laws.sharpen(found, draft), _DAMPING
        mask, laws = _laws.choose(found, h, draft, damping, n_invariants is not None)
        errors, draft = (
            draft.errors(_laws.masked(h, mask), damping),
            draft.on_all_data(),
        )
        h, count = _laws.outputs(_laws.sharpen(found, draft), mask), int(mask.sum())

    if not np.isfinite(draft.fitted.path.coefficients).all():
        raise FloatingPointError(
            "The fit diverged. Check the data for jumps within a run, and for samples "
            "too far apart to show the motion."
        )
    notes = () if found is None else found.notes
    if errors and (failed := np.isinf(errors.squares).any(axis=(1, 2)).sum()):
        notes = (*notes, f"Do not trust this model: {failed} held-out rollouts failed.")
        warnings.warn(notes[-1], stacklevel=2)
    report = Report(
        laws=laws,
        error=errors and tuple(map(float, errors.columns() * units.scale)),
        held_out=draft.held_out.description if draft.held_out else "",
        notes=notes,
    )
    if h is None:
        h = stack([], units.mean, units.scale)
    ys = measured.samples.ys
    extent = np.stack([np.nanmin(ys, axis=0), np.nanmax(ys, axis=0)])
    return Model(h, draft.dynamics, units, extent, count, data.names, damping, report)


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
