"""The paper's networks."""

import itertools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._data._runs import is_tree
from .._sizes import at_least


class MLP(eqx.Module):
    """Like `eqx.nn.MLP`, but each hidden layer has a width of its own."""

    layers: tuple[eqx.nn.Linear, ...]
    activation: Callable

    def __init__(
        self, sizes: Sequence[int], activation: Callable, *, key: PRNGKeyArray
    ) -> None:
        keys = jax.random.split(key, len(sizes) - 1)
        self.layers = tuple(
            eqx.nn.Linear(int(m), int(n), key=k)
            for (m, n), k in zip(itertools.pairwise(sizes), keys, strict=True)
        )
        self.activation = activation

    def __call__(self, x: ArrayLike | Sequence) -> Float[Array, " outputs"]:
        z, size = jnp.asarray(x), self.layers[0].in_features
        if z.shape != (size,):
            raise ValueError(
                f"Expected one vector of shape ({size},), got shape {z.shape}. Use "
                "`jax.vmap` for a batch."
            )
        for layer in self.layers[:-1]:
            z = self.activation(layer(z))
        return self.layers[-1](z)


def as_state(y: PyTree) -> PyTree:
    """`y` in JAX arrays. A list of numbers is an array."""
    return jax.tree.map(jnp.asarray, y) if is_tree(y) else jnp.asarray(y)


def _columns(y: PyTree, network: MLP) -> Array:
    """The cells of an image or a PyTree. A batch is left for `network` to refuse."""
    leaves = jax.tree.leaves(as_state(y))
    if len(leaves) == 1 and leaves[0].size != network.layers[0].in_features:
        return leaves[0]
    return jnp.concatenate([jnp.ravel(x) for x in leaves])


def silent(network: MLP) -> MLP:
    """`network` with an output of zero, so that at first it changes nothing."""
    zero = lambda layer: jax.tree.map(jnp.zeros_like, layer)
    return eqx.tree_at(lambda m: m.layers[-1], network, replace_fn=zero)


class InvariantNet(eqx.Module):
    """A network from one state to its `n_invariants` conserved quantities.

    Example:
        ```python
        h = conserve.InvariantNet(4, 2, width=32, key=jax.random.key(0))
        h(jnp.ones(4))  # two values
        ```

    Args:
        state_size: The cells of a state. An image or a PyTree is flattened.
        n_invariants: The number of outputs.
        width: The units in each hidden layer.
        depth: The number of hidden layers. With none, the network is affine.
        activation: Applied after each hidden layer.
        key: Draws the initial weights.
    """

    mlp: MLP

    def __init__(
        self,
        state_size: int | np.integer,
        n_invariants: int | np.integer,
        *,
        width: int = 100,
        depth: int = 2,
        activation: Callable = jnp.tanh,
        key: PRNGKeyArray,
    ) -> None:
        at_least(1, state_size=state_size, n_invariants=n_invariants, width=width)
        at_least(0, depth=depth)
        sizes = [int(state_size), *[width] * depth, int(n_invariants)]
        self.mlp = MLP(sizes, activation, key=key)

    def __call__(self, y: PyTree) -> Float[Array, " invariants"]:
        return self.mlp(_columns(y, self.mlp))


class Autoencoder(eqx.Module):
    """A pair of networks between states and a smaller latent space.

    `data.map(autoencoder.encode)` takes whole trajectories to the latent space.

    Example:
        ```python
        net = conserve.Autoencoder(64, 3, key=jax.random.key(0))
        net.decode(net.encode(jnp.ones(64)))
        ```

    Args:
        state_size: The cells of a state. An image or a PyTree is flattened.
        latent_size: The length of a latent state.
        widths: The encoder's hidden layers, which the decoder mirrors. With none, both
            are affine.
        activation: Applied after each hidden layer.
        key: Draws the initial weights.
    """

    encoder: MLP
    decoder: MLP

    def __init__(
        self,
        state_size: int | np.integer,
        latent_size: int | np.integer,
        *,
        widths: Sequence[int] = (32, 16),
        activation: Callable = jnp.tanh,
        key: PRNGKeyArray,
    ) -> None:
        at_least(1, state_size=state_size, latent_size=latent_size)
        at_least(1, widths=min(widths, default=1))
        sizes = [int(state_size), *widths, int(latent_size)]
        encoder_key, decoder_key = jax.random.split(key)
        self.encoder = MLP(sizes, activation, key=encoder_key)
        self.decoder = MLP(sizes[::-1], activation, key=decoder_key)

    def encode(self, y: PyTree) -> Float[Array, " latent"]:
        """The latent state of `y`.

        ```python
        z = net.encode(y)
        ```
        """
        return self.encoder(_columns(y, self.encoder))

    def decode(self, z: ArrayLike) -> Float[Array, " state"]:
        """The state that `z` stands for, as a vector of its cells.

        ```python
        ys = jax.vmap(net.decode)(zs)
        ```
        """
        return self.decoder(z)

    def encode_derivative(self, y: PyTree, dy: PyTree) -> Float[Array, " latent"]:
        """The rate of change of `encode(y)` while `y` changes at the rate `dy`.

        ```python
        dz = net.encode_derivative(y, field(t, y, None))
        ```
        """
        y, dy = (_columns(x, self.encoder).astype(float) for x in (y, dy))
        return jax.jvp(self.encode, (y,), (dy,))[1]
