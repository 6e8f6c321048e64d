"""The compiled part of the training loop."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, UInt32

from .._devices import constrain


@eqx.filter_jit
def advance(
    state: tuple[Any, Any],
    problem: tuple[Any, Callable, Any, UInt32[Array, " words"]],
    chunk: tuple[Int[Array, "chunk batch"], Int[Array, "2"]],
    optimiser: Any,
    mesh: Mesh | None,
) -> tuple[tuple[Any, Any], Float[Array, " chunk"], Array]:
    """The state and losses after some steps, and whether the weights are finite.

    `chunk` holds each step's items, then the first step's number and how many to take.
    These are values and not shapes, so that runs of any length share one compilation.
    """
    (rest, loss, items, seed), (indices, (start, count)) = problem, chunk
    update = optax.with_extra_args_support(optimiser).update
    key = jax.random.wrap_key_data(jnp.resize(seed, (2,)), impl="threefry2x32")

    def step(i: Array, carry: Any) -> Any:
        (params, moments), losses = carry
        batch = constrain(jax.tree.map(lambda x: x[indices[i]], items), mesh, "batch")
        step_key = jax.random.fold_in(key, start + i)
        objective = lambda params: loss(eqx.combine(params, rest), batch, step_key)
        value, grads = jax.value_and_grad(objective)(params)
        finite = _finite((value, grads))
        grads = jax.tree.map(lambda g: jnp.where(finite, g, 0), grads)
        updates, moments = update(grads, moments, params, value=value)
        state = optax.apply_updates(params, updates), moments
        return state, losses.at[i].set(jnp.where(finite, value, jnp.nan))

    state, losses = jax.lax.fori_loop(0, count, step, (state, jnp.zeros(len(indices))))
    return constrain((state, losses, _finite(state[0])), mesh)


@eqx.filter_jit
def initialise(optimiser: Any, params: Any) -> Any:
    """The optimiser's first state, in one compilation instead of one for each shape."""
    return optimiser.init(params)


def _finite(tree: Any) -> Array:
    return jnp.isfinite(sum(jnp.sum(x, dtype=float) for x in jax.tree.leaves(tree)))
