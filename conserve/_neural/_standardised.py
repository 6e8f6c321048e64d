"""From a module of the standardised state to one of the user's."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._data._form import Form
from ._networks import InvariantNet

Columns = Float[np.ndarray, " state"]


class Standardised(eqx.Module):
    """`module((y - mean) * gain)`. Both are Python numbers, which no stage trains."""

    module: Callable
    mean: tuple[float, ...]
    gain: tuple[float, ...]
    form: Form = eqx.field(static=True)

    def __call__(self, y: PyTree, **kwargs: PyTree) -> Array:
        z = (self.form.ravel(y) - jnp.array(self.mean)) * jnp.array(self.gain)
        return self.module(self.form.unravel(z), **kwargs)


def standardisation(
    ys: Float[np.ndarray, "rows state"], form: Form
) -> tuple[Columns, Columns, Columns]:
    """Each column's mean, gain and deviation.

    The cells of an image's channel share theirs, so that a convolution stays one.
    """
    quantities = form.quantities()
    pooled = lambda x: (np.bincount(quantities, x) / np.bincount(quantities))[
        quantities
    ]
    # A constant has no unit to be measured in, so nothing may depend on it.
    varies, mean = pooled(np.ptp(ys, axis=0)) > 0, pooled(ys.mean(0))
    deviation = np.sqrt(pooled(ys.var(0) + (ys.mean(0) - mean) ** 2)) * varies
    return mean, varies / np.where(varies, deviation, 1), deviation


def of_state(module: PyTree, form: Form, mean: Columns, gain: Columns) -> PyTree:
    """The module `y ↦ module((y - mean) * gain)`. An `InvariantNet` stays one."""
    if type(module) is not InvariantNet:
        return Standardised(module, tuple(mean.tolist()), tuple(gain.tolist()), form)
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
