"""The compiled part of the training loop."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from .._devices import constrain
from ._feed import Task
from ._types import Optimiser

State = tuple[PyTree, PyTree]


class Problem(NamedTuple):
    """What the steps do not change: the frozen parts, the task and the key's words."""

    rest: PyTree
    task: Task
    seed: UInt32[Array, "*members words"]


@eqx.filter_jit
def advance(
    state: State,
    problem: Problem,
    chunk: tuple[Int[Array, "*members chunk batch"], Int[Array, "2"]],
    optimiser: Optimiser,
    mesh: Mesh | None,
) -> tuple[State, Float[Array, "*members chunk"], PyTree, Bool[Array, "*members"]]:
    """The state, losses and summed `aux` after some steps, and if weights are finite.

    `chunk` holds each step's items, then the first step's number and how many to take.
    These are values and not shapes, so that runs of any length share one compilation.
    """
    indices, (start, count) = chunk

    def run(state: State, rest: PyTree, seed: Array, indices: Array) -> tuple:
        def loss(params: PyTree, i: Array) -> tuple[Array, PyTree]:
            module, key = eqx.combine(params, rest), _key(seed, start + i)
            return _loss(problem.task, module, indices[i], key, mesh)

        # Jitted, so that finding the shape of `aux` costs no second trace.
        gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))

        def step(i: Array, carry: tuple) -> tuple:
            (params, moments), losses, sums = carry
            (value, aux), grads = gradient(params, i)

            def descend() -> tuple:
                objective = lambda params: loss(params, i)[0]
                updates, after = update(
                    optimiser, _ascent(grads), moments, params, value, objective
                )
                state = optax.apply_updates(params, updates), after
                return state, jax.tree.map(jnp.add, sums, aux)

            # As `optax.apply_if_finite`: the optimiser never sees a failed step.
            finite = _finite((value, grads))
            state, total = jax.lax.cond(finite, descend, lambda: (carry[0], sums))
            return state, losses.at[i].set(jnp.where(finite, value, jnp.nan)), total

        zero = jnp.zeros_like(count)
        sums = optax.tree_utils.tree_zeros_like(
            gradient.eval_shape(state[0], zero)[0][1]
        )
        carry = state, jnp.zeros(len(indices)), sums
        if len(indices) == 1:
            state, losses, sums = step(zero, carry)
        else:
            state, losses, sums = jax.lax.fori_loop(zero, count, step, carry)
        return state, losses, sums, _finite(state[0])

    each = _over_members(run, problem.seed.ndim > 1)
    return constrain(each(state, problem.rest, problem.seed, indices), mesh)


@eqx.filter_jit
def evaluate(
    params: PyTree, problem: Problem, groups: list[Int[Array, "_ _"]], mesh: Mesh | None
) -> tuple[Float[Array, "*members"], PyTree]:
    """The mean loss and `aux` of the batches in `groups`, with dropout switched off."""
    size = sum(group.size for group in groups)

    def run(params: PyTree, rest: PyTree, seed: Array) -> tuple:
        module = eqx.nn.inference_mode(eqx.combine(params, rest))

        def share(rows: Array) -> tuple:
            outputs = _loss(problem.task, module, rows, _key(seed, rows[0]), mesh)
            return jax.tree.map(lambda x: x * (len(rows) / size), outputs)

        shares = [jax.lax.map(share, group) for group in groups]
        return jax.tree.map(lambda *xs: sum(x.sum(0) for x in xs), *shares)

    each = _over_members(run, problem.seed.ndim > 1)
    return constrain(each(params, problem.rest, problem.seed), mesh)


@eqx.filter_jit
def initialise(optimiser: Optimiser, params: PyTree, ensemble: bool) -> PyTree:
    """The optimiser's first state, in one compilation instead of one for each shape."""
    return _over_members(optimiser.init, ensemble)(params)


def update(
    optimiser: Optimiser,
    grads: PyTree,
    state: PyTree,
    params: PyTree,
    value: Array,
    objective: Callable[[PyTree], Array],
) -> tuple[PyTree, PyTree]:
    """`optimiser.update`, with the extra arguments that optax documents for it.

    No one set serves all: a line search refuses `grad_fn`, and `sam` all else. A chain
    hides its parts' signatures, so each set is traced in turn.
    """
    if not isinstance(optimiser, optax.MultiSteps):
        optimiser = optax.with_extra_args_support(optimiser)
    conventions = (
        {"value": value, "grad": grads, "value_fn": objective},
        {"grad_fn": lambda params, _: _ascent(jax.grad(objective)(params))},
        {"value": value, "obj_fn": objective},
        {"value": value},
    )
    errors = []
    for extras in conventions:
        try:
            return optimiser.update(grads, state, params, **extras)
        except (TypeError, ValueError) as error:
            errors.append(error)
    raise errors[0]


def _loss(
    task: Task, module: PyTree, rows: Array, key: PRNGKeyArray, mesh: Mesh | None
) -> tuple[Array, PyTree]:
    batch = constrain(jax.tree.map(lambda x: x[rows], task.items), mesh, "batch")
    output = task.loss(module, batch, key)
    if task.has_aux != (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(
            "`loss` must return a scalar, or with `has_aux=True` a pair of a scalar "
            f"and a PyTree of arrays. It returned {eqx.tree_pformat(output)}."
        )
    value, aux = output if task.has_aux else (output, None)
    summable = lambda x: jnp.asarray(x, jnp.result_type(x, jnp.zeros(()).dtype))
    return jnp.asarray(value), jax.tree.map(summable, aux)


def _key(seed: Array, step: Array) -> PRNGKeyArray:
    key = jax.random.wrap_key_data(jnp.resize(seed, (2,)), impl="threefry2x32")
    return jax.random.fold_in(key, step)


def _over_members(function: Callable, ensemble: bool) -> Callable:
    return eqx.filter_vmap(function) if ensemble else function


def _ascent(grads: PyTree) -> PyTree:
    """For a complex weight, JAX's gradient is the conjugate of the steepest ascent."""
    return jax.tree.map(jnp.conj, grads)


def _finite(tree: PyTree) -> Array:
    real = lambda x: jnp.abs(x) if jnp.iscomplexobj(x) else x
    leaves = map(real, jax.tree.leaves(tree))
    return jnp.isfinite(sum(jnp.sum(x, dtype=float) for x in leaves))
