"""Solving a batch that is sharded along a mesh's explicit axes.

Along such an axis, JAX cannot batch a loop's carry that began as a literal. diffrax's
result and adaptive step sizes do.
"""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree


def inferring_shardings(function: Callable, *arguments: PyTree) -> PyTree:
    """Calls `function` with the explicit axes left to the compiler."""
    axes = jax.sharding.get_abstract_mesh().explicit_axes
    if not axes:
        return function(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    call = lambda arrays: function(*eqx.combine(arrays, rest))
    whole = jax.sharding.PartitionSpec()
    return jax.sharding.auto_axes(call, axes=axes, out_sharding=whole)(arrays)


def shared_if_sharded(result: diffrax.RESULTS) -> diffrax.RESULTS:
    """`result`, except that a batch along an explicit axis fails as a whole."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return result
    return jax.tree.map(_worst, result)


@custom_vmap
def _worst(code: Array) -> Array:
    return code


@_worst.def_vmap
def _worst_of_batch(size: int, batched: list[bool], code: Array) -> tuple[Array, bool]:
    if batched[0] and jax.typeof(code).sharding.spec[0] is not None:
        return _worst(jnp.max(code, axis=0)), False  # Success is 0.
    return _worst(code), batched[0]
