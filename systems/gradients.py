"""Gradients of NumPy functions of the state."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ._system import States

# Near the cube root of float64's precision, which is best for central differences.
STEP = 1e-5


def gradients(
    function: Callable[[States], Float[np.ndarray, "*batch outputs"]],
    ys: Float[np.ndarray, "samples state"],
    directions: Float[np.ndarray, "directions state"],
) -> Float[np.ndarray, "samples directions outputs"]:
    """The slope of each output along each direction, per length of that direction."""
    shifted = ys[:, None] + STEP * np.stack([directions, -directions])[:, None]
    ahead, behind = function(shifted)
    return (ahead - behind) / (2 * STEP)
