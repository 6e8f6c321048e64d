"""The improved recipe of examples/, as a method. It is told how many laws there are."""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

import conserve
from examples.improved_recipe import recipe

from ..settings import Settings

LATENT_SIZE, QUICK_EFFORT = 16, 0.1


def improved(
    data: conserve.Trajectories,
    key: PRNGKeyArray,
    settings: Settings,
    *,
    project: bool = True,
) -> types.SimpleNamespace:
    """A state that is larger than `LATENT_SIZE` is reduced to that."""
    # Each run compiles its own programs. Some thirty runs' would exhaust the memory
    # maps that Linux allows a process.
    eqx.clear_caches()
    jax.clear_caches()
    predict, invariants = recipe(
        data,
        settings.truth.n_invariants,
        key,
        latent_size=LATENT_SIZE if data.state_size > LATENT_SIZE else None,
        project=project,
        effort=QUICK_EFFORT if settings.quick else 1.0,
    )
    batched = eqx.filter_jit(jax.vmap(predict, (None, 0)))
    return types.SimpleNamespace(
        predict=lambda ts, y0: batched(jnp.asarray(ts), jnp.asarray(y0)),
        invariants=invariants,
    )


def unprojected(
    data: conserve.Trajectories, key: PRNGKeyArray, settings: Settings
) -> types.SimpleNamespace:
    """The same networks, weights and batches, without the field's projection."""
    return improved(data, key, settings, project=False)
