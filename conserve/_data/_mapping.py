"""A user's function of one state, at every sample."""

import contextlib
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ._form import Form

States = Float[np.ndarray, "samples state"]


def push_forward(
    fn: Callable, form: Form, ys: States, dys: States | None
) -> tuple[PyTree, PyTree]:
    """`fn` at `ys`, and its rate along `dys`, in float64 unless `fn` is float32."""

    def image(y: Array) -> PyTree:
        z = fn(form.unravel(y))
        if not isinstance(z, jax.Array | np.ndarray):
            return z
        return jnp.ravel(z) if form.is_vector else jnp.atleast_1d(z)

    def push() -> tuple[PyTree, PyTree]:
        if dys is None:
            return jax.device_get(jax.vmap(image)(jnp.asarray(ys))), None
        both = jax.vmap(lambda y, dy: jax.jvp(image, (y,), (dy,)))
        return jax.device_get(both(jnp.asarray(ys), jnp.asarray(dys)))

    dtypes = [x.dtype for x in jax.tree.leaves(fn) if isinstance(x, jax.Array)]
    if jnp.float32 not in dtypes:
        # A convolution or a loop in a closure refuses to mix precisions.
        with jax.enable_x64(True), contextlib.suppress(TypeError):
            return push()
    pushed = push()
    if jnp.result_type(float) == jnp.float32:
        _check_rounding(form, ys)
    return pushed


def _check_rounding(form: Form, ys: States) -> None:
    """Warn if a quantity's variation keeps under half of float32's digits."""
    quantities = form.quantities()
    rounding, extent = np.zeros((2, quantities.max() + 1))
    np.fmax.at(rounding, quantities, np.fmax.reduce(abs(ys - ys.astype(np.float32))))
    np.fmax.at(extent, quantities, np.fmax.reduce(ys) - np.fmin.reduce(ys))
    share = np.max(rounding / np.where(extent > 0, extent, np.inf))
    if share > np.sqrt(np.finfo(np.float32).eps):
        warnings.warn(
            f"`fn` works in float32, which rounds the data by up to {share:.1g} of a "
            "column's range. Subtract each column's offset first, or enable float64 "
            "before `fn` is built.",
            stacklevel=4,
        )
