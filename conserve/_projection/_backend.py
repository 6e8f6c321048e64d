"""What lets one projection run in JAX, and in NumPy where nothing is to be compiled.

JAX projects one state, and `vmap` makes the batch. In NumPy every array has the batch
as one more axis, the last, so that the same reductions and broadcasts apply.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ._types import Numbers


def namespace(x: Numbers) -> ModuleType:
    return np if isinstance(x, np.ndarray) else jnp


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def stop_gradient(x: Numbers) -> Numbers:
    return x if isinstance(x, np.ndarray) else lax.stop_gradient(x)


def only_derivative(x: Numbers) -> Numbers:
    """`x - stop_gradient(x)`, but a constant zero that the compiler can see."""
    return np.zeros_like(x) if isinstance(x, np.ndarray) else _zeros(x)


_zeros = jax.custom_jvp(lambda x: jnp.zeros_like(x))
_zeros.defjvp(lambda primals, tangents: (_zeros(*primals), *tangents))


def rsqrt(x: Numbers) -> Numbers:
    return 1 / np.sqrt(x) if isinstance(x, np.ndarray) else lax.rsqrt(x)  # pyright: ignore[reportReturnType]


def full_like(x: Numbers, value: float, dtype: type | np.dtype) -> Numbers:
    """A first value for a loop's carry.

    A literal belongs to no mesh, so in a carry it could not join a sharded batch.
    """
    xp = namespace(x)
    return xp.where(x > 0, *[xp.asarray(value, dtype)] * 2)


def map_rows(function: Callable, xs: Numbers) -> Numbers:
    """`function` of each entry along the first axis."""
    if isinstance(xs, np.ndarray):
        return np.stack([function(x) for x in xs])  # pyright: ignore[reportReturnType]
    return jax.vmap(function)(xs)


def until(done: Callable, advance: Callable, state: PyTree) -> PyTree:
    """Applies `advance` to each member of a batch until it is `done`."""
    if not isinstance(state[0], np.ndarray):
        return lax.while_loop(lambda x: ~done(x), lambda x: advance(x), state)
    while not (finished := done(state)).all():
        new = advance(state)
        keep = partial(np.where, finished)
        state = jax.tree.map(keep, state, new) if finished.any() else new
    return state
