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
        here, size = self(w), len(self.parameters)
        slopes = np.empty((size, *here.shape))
        for j, shift in enumerate(DIFFERENCE * np.eye(size)):
            slopes[j] = self.with_parameters(self.parameters + shift)(w) - here
        return matrix @ np.ascontiguousarray(slopes.transpose(1, 2, 0)) / DIFFERENCE
