"""What the estimator needs of a vector field."""

import abc
from types import ModuleType

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

Numbers = np.ndarray | Array
Arguments = Float[Numbers, "samples arguments"]

# About √eps, where a forward difference's truncation and rounding errors meet.
DIFFERENCE = 1e-7


class AbstractField(eqx.Module):
    """`dz/dt` as a function of `(z, u)`, for states and inputs of size about one.

    Attributes:
        parameters: The numbers to estimate.
    """

    parameters: eqx.AbstractVar[Float[Numbers, " parameters"]]

    @abc.abstractmethod
    def __call__(
        self, w: Arguments, xp: ModuleType = np
    ) -> Float[Numbers, "samples latent"]:
        """The field at each row of states and inputs, in NumPy or `jax.numpy`."""

    def with_parameters(
        self, parameters: Float[Numbers, " parameters"]
    ) -> "AbstractField":
        """The same field with other parameters."""
        return eqx.tree_at(lambda field: field.parameters, self, parameters)

    def sensitivity(
        self, w: Arguments, matrix: Float[np.ndarray, "samples latent latent"]
    ) -> Float[np.ndarray, "samples latent parameters"]:
        """`matrix @ ∂f/∂parameters` at each row, by default from differences."""
        here, parameters = self(w), np.asarray(self.parameters)
        slopes = np.empty((len(parameters), *here.shape))
        for j, unit in enumerate(np.eye(len(parameters))):
            # A step follows the parameter's size, unless rounding then hides its
            # effect.
            for size in (abs(parameters[j]) or 1, 1 + abs(parameters[j])):
                step = DIFFERENCE * size
                change = self.with_parameters(parameters + step * unit)(w) - here
                if np.abs(change).max() > 1e-3 * DIFFERENCE * np.abs(here).max():
                    break
            slopes[j] = change / step  # pyright: ignore[reportPossiblyUnboundVariable]
        return matrix @ np.ascontiguousarray(slopes.transpose(1, 2, 0))
