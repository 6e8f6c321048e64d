"""The compiled part of the training loop."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._devices import constrain
from ._types import Optimiser


@eqx.filter_jit
def advance(
    state: tuple[PyTree, PyTree],
    problem: tuple[PyTree, Callable, PyTree, UInt32[Array, " words"]],
    chunk: tuple[Int[Array, "chunk batch"], Int[Array, "2"]],
    optimiser: Optimiser,
    mesh: Mesh | None,
) -> tuple[tuple[PyTree, PyTree], Float[Array, " chunk"], Array]:
    """The state and losses after some steps, and whether the weights are finite.

    `chunk` holds each step's items, then the first step's number and how many to take.
    These are values and not shapes, so that runs of any length share one compilation.
    """
    (rest, loss, items, seed), (indices, (start, count)) = problem, chunk
    key = jax.random.wrap_key_data(jnp.resize(seed, (2,)), impl="threefry2x32")

    def step(i: Array, carry: PyTree) -> PyTree:
        (params, moments), losses = carry
        batch = constrain(jax.tree.map(lambda x: x[indices[i]], items), mesh, "batch")
        step_key = jax.random.fold_in(key, start + i)
        objective = lambda params: loss(eqx.combine(params, rest), batch, step_key)
        value, grads = jax.value_and_grad(objective)(params)
        finite = _finite((value, grads))
        # For a complex weight, JAX's gradient is the conjugate of the steepest ascent.
        grads = jax.tree.map(lambda g: jnp.where(finite, jnp.conj(g), 0), grads)
        updates, moments = update(optimiser, grads, moments, params, value, objective)
        state = optax.apply_updates(params, updates), moments
        return state, losses.at[i].set(jnp.where(finite, value, jnp.nan))

    state, losses = jax.lax.fori_loop(0, count, step, (state, jnp.zeros(len(indices))))
    return constrain((state, losses, _finite(state[0])), mesh)


@eqx.filter_jit
def initialise(optimiser: Optimiser, params: PyTree) -> PyTree:
    """The optimiser's first state, in one compilation instead of one for each shape."""
    return optimiser.init(params)


def update(
    optimiser: Optimiser,
    grads: PyTree,
    state: PyTree,
    params: PyTree,
    value: Array,
    objective: Callable[[PyTree], Array],
) -> tuple[PyTree, PyTree]:
    """`optimiser.update`, given all that a schedule or a line search may ask for."""
    if not isinstance(optimiser, optax.MultiSteps):
        optimiser = optax.with_extra_args_support(optimiser)
    extras = {"value": value, "grad": grads, "value_fn": objective}
    return optimiser.update(grads, state, params, **extras)


def _finite(tree: PyTree) -> Array:
    real = lambda x: jnp.abs(x) if jnp.iscomplexobj(x) else x
    leaves = map(real, jax.tree.leaves(tree))
    return jnp.isfinite(sum(jnp.sum(x, dtype=float) for x in leaves))
