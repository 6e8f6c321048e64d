"""From a module of the standardised state to one of the user's."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ._networks import InvariantNet

Columns = Float[np.ndarray, " state"]


class Standardised(eqx.Module):
    """`module((y - mean) * gain)`. Both are Python numbers, which no stage trains."""

    module: Callable
    mean: tuple[float, ...]
    gain: tuple[float, ...]

    def __call__(self, y: ArrayLike) -> Array:
        y = jnp.asarray(y)
        if y.shape != (len(self.mean),):
            raise ValueError(
                f"Expected one vector of shape ({len(self.mean)},), got shape "
                f"{y.shape}. Use `jax.vmap` for a batch."
            )
        return self.module((y - jnp.array(self.mean)) * jnp.array(self.gain))


def of_state(module: PyTree, mean: Columns, gain: Columns) -> PyTree:
    """The module `y ↦ module((y - mean) * gain)`. An `InvariantNet` stays one."""
    if type(module) is not InvariantNet:
        return Standardised(module, tuple(mean.tolist()), tuple(gain.tolist()))
    weight, bias = _first_layer(module)
    # The bias is that of the rounded weight, so that the two cancel at the mean.
    folded = (np.asarray(weight, float) * gain).astype(weight.dtype)
    shifted = np.asarray(bias, float) - folded.astype(float) @ mean
    layer = jnp.asarray(folded), jnp.asarray(shifted, bias.dtype)
    return eqx.tree_at(_first_layer, module, layer)


def check_foldable(module: PyTree, frozen: Callable | None) -> None:
    """Refuse to freeze a layer that `of_state` would change."""
    if frozen is None or type(module) is not InvariantNet:
        return
    leaves, structure = jax.tree.flatten(module)
    numbered = structure.unflatten(range(len(leaves)))
    if set(_first_layer(numbered)) & set(jax.tree.leaves(frozen(numbered))):
        raise ValueError(
            "With `independent=True` the first layer of an `InvariantNet` takes up the "
            "columns' units, so it cannot stay as it is. Leave it out of `frozen`."
        )


def _first_layer(net: PyTree) -> tuple[PyTree, PyTree]:
    return net.mlp.layers[0].weight, net.mlp.layers[0].bias
