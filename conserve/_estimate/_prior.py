"""What is known of the parameters beforehand."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ._marquardt import Matrix, Vector, solve


class Prior(NamedTuple):
    """Bounds, and a Gaussian on each parameter.

    Attributes:
        scale: Each parameter's typical size.
        precision: The inverse variance about `mean`, which is zero without a prior.
        weights: A network's weights. Their mean is zero, and their precision `decay`.
        decay: It follows the evidence.
        tilt: The slope of a further term in the cost, which is linear.
    """

    scale: Vector
    lower: Vector
    upper: Vector
    mean: Vector
    precision: Vector
    weights: Bool[np.ndarray, " parameters"]
    decay: float = 0.0
    tilt: Vector | float = 0.0

    @classmethod
    def flat(cls, parameters: Vector) -> "Prior":
        """No knowledge, but that the `parameters` are of a likely size."""
        zero, scale = 0 * parameters, np.where(parameters, np.abs(parameters), 1)
        return cls(scale, zero - np.inf, zero + np.inf, zero, zero, zero > 0)

    @property
    def diagonal(self) -> Vector:
        """Half the cost's second derivative."""
        return np.where(self.weights, self.decay, self.precision)

    def cost(self, parameters: Vector) -> float:
        """-2 log of the density, up to a constant."""
        offset = parameters - self.mean
        return float(offset @ (self.diagonal * offset + self.tilt))

    def slope(self, parameters: Vector) -> Vector:
        """Half the cost's derivative."""
        return self.diagonal * (parameters - self.mean) + self.tilt / 2

    def determined(self, matrix: Matrix) -> float:
        """How many weights the data determine, if `matrix` is the normal matrix."""
        inverse = solve(matrix, np.eye(len(matrix)))
        return max(float(np.sum(1 - self.decay * np.diag(inverse)[self.weights])), 0.0)

    def by_evidence(self, parameters: Vector, determined: float) -> "Prior":
        """MacKay's update, `decay = determined / |weights|²` (1992, equation 4.8)."""
        squares = np.sum(parameters[self.weights] ** 2)
        if not (squares > 0 and determined > 0):
            return self
        return self._replace(decay=determined / squares)
