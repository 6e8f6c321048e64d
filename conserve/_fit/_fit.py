"""The recipe that turns trajectories into a model."""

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
from .._devices import digest, flat_mesh, leads, require_agreement
from .._discover import find, generator, parse_terms, possible_layouts
from .._discover._many import recognise
from .._fields import Context, Mechanisms
from .._neural._networks import InvariantNet
from .._terms import Expansion
from .._terms._sums import AbstractSums
from . import _hidden, _laws
from ._checkpoint import Checkpoint
from ._enforce import assemble, decide, with_hidden
from ._hidden import Hidden
from ._laws import Laws
from ._many import structured_model
from ._model import Model
from ._network import Training
from ._search import choose_field, with_network
from ._setting import prepare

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
    hidden: Hidden = 0,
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
        hidden: How many states to add that were not measured; or `"auto"`, for as many
            as improve the held-out forecasts. They follow the columns in the model.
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
    others = {"terms": bool(own), "latent_size": latent_size is not None}
    _hidden.check(hidden, **others, invariants=invariants, n_invariants=n_invariants)
    guesses = possible_layouts(structure, data, **others, hidden=bool(hidden))
    observations = observe(data, noise)
    count = _check(observations, n_invariants, invariants, latent_size, effort)
    mesh = flat_mesh(mesh)
    options = repr((n_invariants, count, latent_size, float(effort), own))
    require_agreement(mesh, observations, key, options + repr((structure, hidden)))
    fitted = isinstance(invariants, Expansion | AbstractSums | InvariantNet | None)
    damping, required = _DAMPING * fitted, n_invariants is not None
    given, wanted = (
        invariants and (invariants, count),
        0 if invariants else n_invariants,
    )
    recognised, doubts = recognise(
        guesses,
        structure != "auto",
        observations,
        wanted,
        rng := generator(key),
        effort,
    )
    if recognised:
        return structured_model(recognised, observations, given, required, damping, rng)
    if not hidden and lacks_velocities(observations):
        warnings.warn(POSITIONS_ONLY, stacklevel=2)
    store = None
    if checkpoint is not None:
        stated = None if noise is None else np.asarray(noise, float)
        identity = digest((flatten(data), key, stated)) + options
        store = Checkpoint(pathlib.Path(checkpoint), identity, mesh)
    training = Training(effort, store, mesh, progress, given)
    coordinates = choose_coordinates(observations)
    context = Context(observations, coordinates, own, None, effort, generator(key))
    mechanisms, found = Mechanisms(context), None

    if wanted != 0:
        found = find(mechanisms, n_invariants, doubts, key, progress and leads(mesh))
    potentials = invariants if found is None else _laws.potentials(found)
    setting = prepare(context, latent_size, potentials, key, training)
    choice = choose_field(setting, mechanisms, bool(found and found.balances))
    choice, setting = _hidden.choose_hidden(choice, setting, hidden)
    if setting.problem.hidden:
        return with_hidden(choice, found, damping, setting)
    laws = Laws.of(found, given, setting.context.coordinates)
    decision = decide(choice, laws, found, required, damping, setting)
    # No network can make up for a state that is missing.
    if not hidden and _hidden.would_help(choice, setting):
        decision = decision._replace(notes=(_hidden.ADVICE,))
    else:
        choice, decision = with_network(
            choice, laws, decision, damping, setting, key, training
        )
    return assemble(choice, laws, decision, found, damping, setting)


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
