"""A fitted field in the standardised state `x`, and in the user's `y`."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._data._coordinates import Coordinates
from .._fields import AbstractKind, NeuralField
from .._fields._functions import batched, call
from .._neural._fixed import AbstractPartlyFixed
from .._neural._networks import Autoencoder
from .._terms import Numbers, product

Inputs = Float[Array, " inputs"]


class Units(eqx.Module):
    """`x = (y - origin) / scale`, at the time `t / time`; and likewise the inputs."""

    origin: Float[Numbers, " state"]
    scale: Float[Numbers, " state"]
    time: Float[Numbers, ""]
    input_origin: Float[Numbers, " inputs"]
    input_scale: Float[Numbers, " inputs"]


class Latent(eqx.Module):
    """Linear maps between `x` and the field's `z`, plus an autoencoder's.

    Both are `None` where `z` is `x`, whose identity matrix might not fit in memory.
    """

    encoder: Float[Numbers, "latent state"] | None
    decoder: Float[Numbers, "state latent"] | None
    autoencoder: Autoencoder | None = None

    @property
    def reduced(self) -> bool:
        """Whether `z` is anything but some of the columns."""
        if self.encoder is None:
            return False
        encoder = np.asarray(self.encoder)
        picks = np.all(np.isin(encoder, (0, 1))) and np.all(encoder.sum(axis=1) == 1)
        return not picks or self.autoencoder is not None

    def columns(self, size: int) -> Int[np.ndarray, " latent"]:
        """The column, of `size`, that counts most in each coordinate."""
        return np.arange(size) if self.encoder is None else np.argmax(self.encoder, 1)

    def encode(self, x: Float[Array, " state"]) -> Float[Array, " latent"]:
        z = x if self.encoder is None else product(self.encoder, x)
        return z if self.autoencoder is None else z + self.autoencoder.encode(x)  # pyright: ignore[reportReturnType]

    def decode(self, z: Float[Array, " latent"]) -> Float[Array, " state"]:
        x = z if self.decoder is None else product(self.decoder, z)
        return x if self.autoencoder is None else x + self.autoencoder.decode(z)  # pyright: ignore[reportReturnType]

    def decode_rows(
        self, zs: Float[np.ndarray, "rows latent"]
    ) -> Float[np.ndarray, "rows state"]:
        """`decode` of each row, on the host."""
        xs = zs if self.decoder is None else zs @ np.asarray(self.decoder).T
        if self.autoencoder is None:
            return xs
        return xs + batched(call, self.autoencoder.decoder, zs, np)


class Dynamics(eqx.Module):
    """The latent field, lifted to `x`. It takes standardised inputs as `args`.

    What the latent state does not hold dies away at the rates `decay`. A prediction so
    starts at the very state it was given, and invariants act on the whole state.
    """

    latent: Latent
    field: AbstractKind
    decay: Float[Numbers, " state"]

    def __call__(
        self, t: ArrayLike, x: Float[Array, " state"], args: Inputs | None = None
    ) -> Float[Array, " state"]:
        z = self.latent.encode(x)
        dz = Pointwise(self.field)(t, z, args)
        held, dx = jax.jvp(self.latent.decode, (z,), (dz,))
        return (dx - jnp.asarray(self.decay, x.dtype) * (x - held)).astype(x.dtype)

    def on_host(self) -> Callable[[np.ndarray], np.ndarray]:
        """The same in NumPy, of rows of states and inputs, without any autoencoder."""
        host, size = jax.device_get(self), len(self.decay)
        field, encoder, decoder = (
            host.field.__call__,
            host.latent.encoder,
            host.latent.decoder,
        )
        if encoder is None or decoder is None:
            return field
        loss = (encoder.T @ decoder.T - np.eye(size)) * host.decay

        def rates(w: np.ndarray) -> np.ndarray:
            x, u = w[:, :size], w[:, size:]
            return field(np.concatenate([x @ encoder.T, u], 1)) @ decoder.T + x @ loss

        return rates

    def trainable(self) -> tuple[PyTree, ...]:
        """What fine-tuning may change: the field's coefficients and its network."""
        field = self.field
        return (
            field.parameters,
            *([field.network] if isinstance(field, NeuralField) else []),
        )


class Pointwise(eqx.Module):
    """A field of `z` as diffrax calls one, with the inputs as `args`."""

    field: AbstractKind

    def __call__(
        self, t: ArrayLike, z: Float[Array, " latent"], args: Inputs | None = None
    ) -> Float[Array, " latent"]:
        w = z if args is None else jnp.concatenate([z, args.astype(z.dtype)])
        return jnp.asarray(self.field(w[None], jnp)[0], z.dtype)


class UserField(AbstractPartlyFixed):
    """A fitted field in the user's units. Its units and its terms are never trained.

    If the model has inputs, `args` is their value, or a diffrax path of them.
    """

    dynamics: Dynamics
    units: Units

    def trainable(self) -> PyTree:
        return self.dynamics.trainable()

    def __call__(
        self, t: ArrayLike | None, y: PyTree, args: PyTree = None
    ) -> Float[Array, " state"]:
        y = jnp.asarray(y, None if eqx.is_inexact_array(y) else float)
        fixed = self.with_fixed_parts()
        units = jax.tree.map(lambda x: jnp.asarray(x, y.dtype), fixed.units)
        u = None
        if count := len(units.input_scale):
            u = args.evaluate(t) if isinstance(args, diffrax.AbstractPath) else args  # pyright: ignore[reportArgumentType]
            if u is None or jnp.asarray(u).size != count:
                raise ValueError(
                    f"This field has {count} input{'s' * (count > 1)}. Pass as `args` "
                    "a value for each, or a diffrax path such as `LinearInterpolation`."
                )
            u = (
                jnp.asarray(u, y.dtype).ravel() - units.input_origin
            ) / units.input_scale
        dx = fixed.dynamics(0.0, (y - units.origin) / units.scale, u)
        return dx * (units.scale / units.time)


def split_coordinates(coordinates: Coordinates) -> tuple[Units, Latent]:
    """The coordinates as parts of a model."""
    c = coordinates
    units = Units(c.origin, c.scale, np.asarray(c.time), c.input_origin, c.input_scale)
    return units, Latent(c.encoder, c.decoder)


def join_coordinates(units: Units, latent: Latent) -> Coordinates:
    """The inverse of `split_coordinates`."""
    host: Callable = lambda x: np.asarray(x, float)
    matrix = lambda x: np.eye(len(units.scale)) if x is None else host(x)
    return Coordinates(
        host(units.origin),
        host(units.scale),
        float(units.time),
        matrix(latent.encoder),
        matrix(latent.decoder),
        latent.reduced,
        host(units.input_origin),
        host(units.input_scale),
    )
