"""Telling the user when a prediction has left its level set."""

import warnings

import jax
import numpy as np
from jaxtyping import Float

from .._fields._functions import Composed, HostFunction
from .._terms import Expansion

# A change of more than so many rounding errors of the state is reported.
_ROUNDINGS = 1000
# So many starts are checked.
_MOST_STARTS = 100


def warn_of_drift(
    h: Expansion | Composed, xs: Float[np.ndarray, "batch times state"]
) -> None:
    """The solver lets a fitted law go where it nearly depends on the earlier ones."""
    eps, function = np.finfo(jax.dtypes.canonicalize_dtype(float)).eps, HostFunction(h)
    xs = xs[:: 1 + len(xs) // _MOST_STARTS].astype(float)
    flat = xs.reshape(-1, xs.shape[-1])
    with np.errstate(all="ignore"):
        values = function.values(flat)
        if values.shape[1] < 2:
            return
        values = np.asarray(values).reshape(*xs.shape[:2], -1)
        change = np.abs(values - values[:, :1])
        # A change this small is within rounding whatever the gradients are.
        if not np.any(change > _ROUNDINGS * eps * np.abs(values)):
            return
        gradients = np.abs(h.gradients(flat))
        reach = np.einsum("smi,si->sm", gradients, 1 + np.abs(flat))
        size = np.abs(values) + reach.reshape(values.shape)
        change = np.where(
            change > _ROUNDINGS * eps * np.maximum(size, size[:, :1]), change, 0
        )
    if change.any():
        run, time, law = np.unravel_index(np.argmax(change), change.shape)
        warnings.warn(
            f"Invariant {law + 1} changes by up to {change[run, time, law]:.2g} in "
            "this prediction, first at output time "
            f"{np.argmax(change[run, :, law] > 0)}: its gradient nearly depends on the "
            "earlier invariants' there.",
            stacklevel=5,  # Equinox adds a frame to each method.
        )
