"""What the estimator needs of a state-space model: the one seam of NumPy and JAX.

    y' = f(t, y, u; θ) + w        the field, and process noise
    z  = g(t, y, u; θ) + e        the observation, and its errors

The unknowns are θ and the state yₖ at every sample: multiple shooting.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

States = Float[np.ndarray, "samples state"]
Cells = Float[np.ndarray, "samples columns"]


class Conditions(NamedTuple):
    """At each sample, `residual + by_state @ δyₖ + by_parameters @ δθ`.

    `by_parameters` has no columns if nothing depends on θ.
    """

    residual: Float[np.ndarray, "samples rows"]
    by_state: Float[np.ndarray, "samples rows state"]
    by_parameters: Float[np.ndarray, "samples rows _"]

    def after(self, change: Float[np.ndarray, " parameters"], share: float) -> Cells:
        """A share of the residual, and the effect of a change in θ."""
        moved = self.by_parameters @ change if self.by_parameters.size else 0
        return share * self.residual + moved


class Linearisation(NamedTuple):
    """A state-space model to first order, around `states`.

    Attributes:
        observations: `g(yₖ) - zₖ`, which is zero where nothing was measured.
        defects: `φ(yₖ) - yₖ₊₁`, where φ is the flow to the next sample. The row of a
            run's last sample is the condition on the start of the next, cyclically.
        error: The integration error, as a standard deviation of each defect.
        failed: The intervals that could not be solved. Their defects are zero.
    """

    states: States
    observations: Conditions
    defects: Conditions
    error: States
    failed: Bool[np.ndarray, " samples"]


def magnitude(values: Float[np.ndarray, "samples size"]) -> Float[np.ndarray, " size"]:
    """Each column's root mean square; for one of zeros, the largest of the others."""
    finite = np.isfinite(values)
    size = np.sqrt(np.sum(values**2, 0, where=finite) / np.maximum(finite.sum(0), 1))
    return np.where(size > 0, size, size.max(initial=0) or 1)


def spread(values: Float[np.ndarray, "samples size"]) -> Float[np.ndarray, " size"]:
    """Each column's standard deviation; for one that is constant, its magnitude."""
    seen = np.isfinite(values)
    centre = np.sum(values, 0, where=seen) / np.maximum(seen.sum(0), 1)
    size, deviation = magnitude(values), values - centre
    varies = np.any(np.abs(deviation) > 1e-9 * size, axis=0)
    return np.where(varies, magnitude(deviation), size)
