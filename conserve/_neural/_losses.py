"""The square ratio loss."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def square_ratio_loss(h: ArrayLike, mask: ArrayLike | None = None) -> Float[Array, ""]:
    r"""The contrastive loss of Zhang et al. (2023), in time linear in the samples.

    It is the mean, over all samples $a$, of

    $$
    \frac{\sum_{b \in \text{run}(a)} \|h_a - h_b\|^2}{\sum_b \|h_a - h_b\|^2}.
    $$

    It is zero if `h` is constant along each trajectory and differs between them, and
    about `1 / trajectories` if `h` does not tell them apart. A constant `h`, for which
    the formula is 0/0, gets the latter value.

    Example:
        ```python
        h = jax.vmap(jax.vmap(net))(ys)  # ys: (trajectories, times, state)
        loss = conserve.square_ratio_loss(h)
        ```

    Args:
        h: Candidate invariants, of shape `(trajectories, times, invariants)`.
        mask: Which samples count, of shape `(trajectories, times)`. The others may
            hold anything, even NaN.

    Returns:
        The loss, a scalar.
    """
    h = jnp.asarray(h)
    if h.ndim != 3 or h.size == 0:
        raise ValueError(
            f"`h` has shape {h.shape}, not (trajectories, times, invariants) with at "
            "least one of each. For a scalar invariant, pass `h[..., None]`."
        )
    mask = jnp.ones(h.shape[:2], bool) if mask is None else jnp.asarray(mask, bool)
    if mask.shape != h.shape[:2]:
        raise ValueError(
            f"`mask` has shape {mask.shape}, but `h` has {h.shape[0]} trajectories of "
            f"{h.shape[1]} times."
        )
    h = h.astype(jnp.result_type(h, jnp.float32))
    mask = mask[..., None]

    # The loss ignores offset and scale. Subtracting one of the values is exact when
    # they are close, as subtracting a mean is not, and at unit scale no square
    # overflows or underflows.
    offset = jnp.max(jax.lax.stop_gradient(h), (0, 1), where=mask, initial=-jnp.inf)
    h = jnp.where(mask, h - offset, 0)
    scale = jnp.max(jnp.abs(jax.lax.stop_gradient(h)))
    constant = scale == 0
    h = h / jnp.where(constant, 1, scale)

    def distances(axis: int | tuple[int, int]) -> tuple[Array, Array]:
        # The mean squared distance to a set is that to its mean, plus its variance.
        size = jnp.maximum(jnp.sum(mask, axis, h.dtype, keepdims=True), 1)
        centred = jnp.where(mask, h - jnp.sum(h, axis, keepdims=True) / size, 0)
        square = jnp.sum(centred**2, -1, keepdims=True)
        mean = square + jnp.sum(square, axis, keepdims=True) / size
        return size, jnp.where(constant, 1, mean)

    (own_size, own), (size, every) = distances(1), distances((0, 1))
    return jnp.sum(jnp.where(mask, own_size / size * own / every / size, 0))
