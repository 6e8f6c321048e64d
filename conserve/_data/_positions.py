"""Whether the columns are positions without their velocities."""

import numpy as np

from ._kinematics import derivative_pairs, doubles_back
from ._observations import Observations

POSITIONS_ONLY = (
    "The path passes through the same places in opposite directions, so the columns "
    "are not a whole state. If they are positions, use `data.with_velocities()`."
)


def lacks_velocities(observations: Observations) -> bool:
    """Whether the evidence for that is clear."""
    o, moving = observations, observations.moving
    if o.velocities or not moving.any():
        return False
    columns = o.samples, np.asarray(o.guess[:, moving]), o.typical_noise[moving]
    return doubles_back(*columns) and derivative_pairs(*columns) is None
