"""An autoencoder that keeps invariants."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._projection._level_set import AbstractProjected, Projection
from .._projection._types import Invariants
from ._fixed import AbstractPartlyFixed
from ._networks import Autoencoder

# Newton's method squares the error with each step.
_STEPS = 3


class ProjectedAutoencoder(AbstractProjected, AbstractPartlyFixed):
    """An autoencoder whose latent state ends with the values of the invariants.

    `decode` returns the state to those values by three of Newton's steps, so a latent
    field that leaves them constant keeps the invariants of the whole state. The stages
    never train `invariants`.

    Example:
        ```python
        net = conserve.ProjectedAutoencoder(conserve.Autoencoder(64, 8, key=key), h)
        net, losses = conserve.train_autoencoder(net, data, optax.adam(1e-3), key=key)
        latent = data.map(net.encode)
        field = conserve.ProjectedField(network, lambda z: z[8:])
        ```

    Args:
        autoencoder: An `Autoencoder`.
        invariants: A function of one state that returns a scalar or a vector.
    """

    autoencoder: Autoencoder
    invariants: Invariants
    rate = scale = None
    damping = 0.0
    with_args = with_time = False

    def __init__(self, autoencoder: Autoencoder, invariants: Invariants) -> None:
        self.autoencoder, self.invariants = autoencoder, invariants

    def trainable(self) -> PyTree:
        return self.autoencoder

    def encode(self, y: ArrayLike) -> Float[Array, " latent"]:
        """The latent state of `y`, and then its invariants.

        ```python
        z = net.encode(y)  # z[8:] is h(y).
        ```
        """
        y = jnp.asarray(y)
        levels = Projection(self, None, y, None).values(y)
        return jnp.concatenate([self.autoencoder.encode(y), levels])

    def decode(self, z: ArrayLike) -> Float[Array, " state"]:
        """The state that `z` stands for, on the level set that it ends with.

        ```python
        y = net.decode(z)  # h(y) is z[8:].
        ```
        """
        z, size = jnp.asarray(z), self.autoencoder.decoder.layers[0].in_features
        y = self.autoencoder.decode(z[:size])
        projection = Projection(self, None, y, None)

        def step(y: Array, _: None) -> tuple[Array, None]:
            return y + projection.nearest(
                y, 0 * y, z[size:] - projection.values(y)
            ), None

        return jax.lax.scan(step, y, length=_STEPS)[0]
