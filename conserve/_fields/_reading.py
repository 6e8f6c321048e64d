"""What is read off data that are particles, or values on a grid."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from .._estimate._blocks import Blocks

Field = TypeVar("Field", covariant=True)


class Reading(NamedTuple, Generic[Field]):
    """A field of `y / field.scale`, at the time `t / field.time`.

    Attributes:
        covariance: That of its parameters.
        misfit: What it leaves beyond the noise, as a share of the rates.
        adequate: Whether that is little enough to believe the structure.
        named: Whether no other terms fit as well.
    """

    field: Field
    covariance: Float[np.ndarray, "parameters parameters"]
    blocks: Blocks
    misfit: float
    adequate: bool
    named: bool = True


def units(
    blocks: Blocks, groups: Int[np.ndarray, "groups members"]
) -> tuple[Float[np.ndarray, " state"], Float[np.ndarray, ""]]:
    """A scale for each of the `groups` of columns, and the time to move by it."""
    states, rates = blocks.states[0], blocks.rates[0]
    spread = np.sqrt(states.var(axis=(0, 1))[groups].mean(axis=1, keepdims=True))
    scale = np.empty(states.shape[-1])
    scale[groups] = np.where(spread > 0, spread, spread.max() or 1.0)
    return scale, np.asarray(1 / (np.sqrt(np.mean((rates / scale) ** 2)) or 1.0))
