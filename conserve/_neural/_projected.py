"""An autoencoder that keeps invariants."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._projection._level_set import AbstractProjected, Projection
from .._projection._types import Invariants
from ._fixed import AbstractPartlyFixed
from ._networks import as_state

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
        autoencoder: An `Autoencoder`, or any module with `encode` and `decode` whose
            latent state is a vector.
        invariants: A function of one state that returns a scalar or a vector.
        latent_size: The length of that vector, unless it is an `Autoencoder`.
    """

    autoencoder: PyTree
    invariants: Invariants
    latent_size: int | None = eqx.field(static=True)
    rate = scale = None
    damping = 0.0
    with_args = with_time = False

    def __init__(
        self,
        autoencoder: PyTree,
        invariants: Invariants,
        *,
        latent_size: int | None = None,
    ) -> None:
        if latent_size is None and not hasattr(
            getattr(autoencoder, "decoder", None), "layers"
        ):
            raise TypeError(
                f"The latent size of a {type(autoencoder).__name__} is not known. Pass "
                "`latent_size`."
            )
        self.autoencoder, self.invariants = autoencoder, invariants
        self.latent_size = latent_size

    def trainable(self) -> PyTree:
        return self.autoencoder

    def encode(
        self, y: PyTree, *, key: PRNGKeyArray | None = None
    ) -> Float[Array, " latent"]:
        """The latent state of `y`, and then its invariants.

        ```python
        z = net.encode(y)  # z[8:] is h(y).
        ```
        """
        y, keys = as_state(y), {} if key is None else {"key": key}
        projection = Projection(self, None, y, None)
        levels = projection.values(projection.ravel(y))
        return jnp.concatenate([self.autoencoder.encode(y, **keys), levels])

    def decode(self, z: ArrayLike, *, key: PRNGKeyArray | None = None) -> PyTree:
        """The state that `z` stands for, on the level set that it ends with.

        ```python
        y = net.decode(z)  # h(y) is z[8:].
        ```
        """
        z, keys = jnp.asarray(z), {} if key is None else {"key": key}
        size = self.latent_size or self.autoencoder.decoder.layers[0].in_features
        y = self.autoencoder.decode(z[:size], **keys)
        projection = Projection(self, None, y, None)

        def step(y: Array, _: None) -> tuple[Array, None]:
            return y + projection.nearest(
                y, 0 * y, z[size:] - projection.values(y)
            ), None

        return projection.unravel(
            jax.lax.scan(step, projection.ravel(y), length=_STEPS)[0]
        )
