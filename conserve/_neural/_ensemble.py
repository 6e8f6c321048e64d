"""Several modules of one structure, trained at once along a leading axis."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._devices import is_key, to_devices, to_host
from ._types import Keys, Seed


def seed_of(key: Keys) -> Seed:
    """The numbers of one key, or of a vector of keys."""
    seed = to_host(jax.random.key_data(key))
    if seed.ndim > 2:
        raise ValueError(f"`key` has shape {key.shape}. Pass one key, or a vector.")
    return seed


def members(module: PyTree, key: Keys) -> list[PyTree]:
    """The module of each key."""
    seed = seed_of(key)
    if seed.ndim == 1:
        return [module]
    if not isinstance(module, list) or len(module) != len(seed):
        raise ValueError(
            f"`key` holds {len(seed)} keys, which train a list of as many modules at "
            "once. Pass `[make(k) for k in keys]`, or else one key."
        )
    return module


def stack(modules: list[PyTree]) -> PyTree:
    """One module, whose arrays have an entry for each of `modules`."""
    outline = lambda x: (x.shape, str(x.dtype)) if eqx.is_array(x) else x
    first, *others = (jax.tree.map(outline, module) for module in modules)
    if not all(eqx.tree_equal(first, other) for other in others):
        raise ValueError(
            "The modules differ in more than their arrays' values. Give them the same "
            "sizes and the very same functions, or train them one at a time."
        )

    def together(*xs: PyTree) -> PyTree:
        if not eqx.is_array(xs[0]):
            return xs[0]
        return jax.numpy.stack(xs) if is_key(xs[0]) else np.stack(xs)

    return jax.tree.map(together, *to_host(modules))


def with_params(module: PyTree, params: PyTree, seed: Seed) -> PyTree:
    """The user's module, or list of them, with the trained `params`."""
    if seed.ndim == 1:
        return eqx.combine(to_devices(params, None), module)
    params = to_host(params)
    return [with_params(x, member(params, i), seed[i]) for i, x in enumerate(module)]


def member(params: PyTree, i: int) -> PyTree:
    """One member's part of stacked NumPy arrays."""
    return jax.tree.map(lambda x: x[i, ...], params)
