"""The few directions in which a large state stands out of its noise."""

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from .._sums import inner

# Up to this many columns, a flat direction is a constraint worth reporting. Beyond it,
# many flat directions are modes that no run happened to excite.
SMALL_STATE = 8


def principal_components(
    whitened: Float[np.ndarray, "samples state"], mesh: Mesh | None
) -> tuple[Float[np.ndarray, "state state"], Float[np.ndarray, " state"], int]:
    """Components of centred data whose noise has unit variance, strongest first.

    Returns:
        The components as rows, the standard deviation along each, and how many exceed
        what noise alone gives (the Marchenko–Pastur edge).
    """
    samples, size = whitened.shape
    variances, vectors = np.linalg.eigh(inner(whitened, whitened, mesh) / samples)
    spread = np.sqrt(np.maximum(variances[::-1], 0))
    rank = int(np.sum(spread > 1.02 * (1 + np.sqrt(size / samples))))
    return vectors.T[::-1], spread, max(rank, 1)


def is_reducible(size: int, rank: int) -> bool:
    """Whether a state of `size` columns is better handled in its `rank` components."""
    return size > SMALL_STATE and rank <= 2 * size / 3
