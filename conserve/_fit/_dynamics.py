"""The parts of a fitted vector field.

Three spaces occur: the user's `y`; the standardised `x`, in which predictions are
solved; and the latent `z`, in which the dynamics are fitted.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._networks import MLP, Autoencoder
from .._terms import Expansion, Points, Terms, affine

Vector = Float[Array, " size"]


def on_device(tree: Any) -> Any:
    """`tree` with JAX arrays for NumPy's.

    JAX remembers the dtype that it gave a NumPy argument, even once x64 is toggled.
    """
    return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, tree)


class Units(eqx.Module):
    """The standardised state is `(y - mean) / scale`, and its time `t / time`."""

    mean: Any
    scale: Any
    time: Any

    def standardise(self, function: Callable) -> "Expansion | Given":
        """A function of `y`, as a function of `x`."""
        if isinstance(function, Expansion):
            # Folded in float64, so that a large offset costs no digits in float32.
            origin = (function.origin - self.mean) / self.scale
            scale = function.scale / self.scale
            return Expansion(function.terms, function.coefficients, origin, scale)
        return Given(function, self.mean, self.scale)


class Given(eqx.Module):
    """The user's own invariants, as a function of `x`."""

    function: Callable
    mean: Any
    scale: Any

    def __call__(self, x: Vector) -> Float[Array, " outputs"]:
        y = jnp.asarray(self.mean, x.dtype) + jnp.asarray(self.scale, x.dtype) * x
        return jnp.ravel(jnp.asarray(self.function(y)))

    def gradients(self, x: Points) -> Float[np.ndarray, "samples outputs state"]:
        # Padding to a power of two bounds the number of compilations.
        padded = np.resize(x, (1 << (len(x) - 1).bit_length(), x.shape[1]))
        return np.array(_jacobians(*on_device((self, padded))), float)[: len(x)]


@eqx.filter_jit
def _jacobians(function: Callable, xs: Array) -> Array:
    return jax.vmap(jax.jacrev(function))(xs)


class Latent(eqx.Module):
    """Linear maps between `x` and `z`, which an autoencoder may bend."""

    encoder: Any
    decoder: Any
    bend: Autoencoder | None = None

    def encode(self, x: Vector) -> Float[Array, " latent"]:
        z = affine(x, self.encoder, 0.0)
        return z if self.bend is None else z + self.bend.encode(x)

    def decode(self, z: Vector) -> Float[Array, " state"]:
        x = affine(z, self.decoder, 0.0)
        return x if self.bend is None else x + self.bend.decode(z)


class Path(eqx.Module):
    """The part of the field that is linear in its coefficients.

    Its features are a constant, `terms`, and the gradients of `potentials`: a
    Hamiltonian field is linear in the gradient of its energy, however steep that is.

    Attributes:
        potentials: A function of `x = embedding @ z`.
    """

    terms: Terms
    potentials: Expansion | Given | None
    embedding: Any
    coefficients: Any

    def __call__(self, z: Vector) -> Vector:
        parts = [jnp.ones(1, z.dtype), self.terms(z, jnp)]
        if (potentials := self.potentials) is not None:
            jacobian = jax.jacfwd(lambda z: potentials(affine(z, self.embedding, 0.0)))
            parts.append(jacobian(z).ravel())
        return affine(jnp.concatenate(parts), self.coefficients, 0.0)

    def features(self, z: Points) -> Float[np.ndarray, "samples features"]:
        parts = [np.ones((len(z), 1)), self.terms(z)]
        if self.potentials is not None:
            slopes = self.potentials.gradients(z @ self.embedding.T) @ self.embedding
            parts.append(slopes.reshape(len(z), -1))
        return np.concatenate(parts, axis=1)

    def velocities(self, z: Points) -> Points:
        return self.features(z) @ self.coefficients.T

    def jacobians(self, z: Points) -> Float[np.ndarray, "samples state state"]:
        """By differences, which are close enough to steer a fit."""
        size = z.shape[1]
        if not self.coefficients[:, 1 + size :].any():
            linear = self.coefficients[:, 1 : 1 + size]
            return np.broadcast_to(linear, (len(z), size, size))
        here = self.velocities(z)
        # The user's own function may be evaluated in float32.
        step = 1e-3 if isinstance(self.potentials, Given) else 1e-7
        slopes = [self.velocities(z + shift) - here for shift in step * np.eye(size)]
        return np.stack(slopes, axis=-1) / step


class LatentField(eqx.Module):
    """The path, and a network for what it leaves, with outputs scaled by `gain`."""

    path: Path
    network: MLP | None = None
    gain: Any = None

    def __call__(self, t: Any, z: Vector, args: Any = None) -> Vector:
        dz = self.path(z)
        if self.network is None:
            return dz
        return dz + jnp.asarray(self.gain, z.dtype) * self.network(z).astype(z.dtype)


class StandardField(eqx.Module):
    """The latent field, lifted to `x`.

    What the latent state does not hold dies away at the rates `decay`. A prediction so
    starts at the very state it was given, and invariants act on the whole state.
    """

    latent: Latent
    field: LatentField
    decay: Any

    def __call__(self, t: Any, x: Vector, args: Any = None) -> Vector:
        z = self.latent.encode(x)
        held, dx = jax.jvp(
            self.latent.decode, (z,), (self.field(t, z).astype(z.dtype),)
        )
        return (dx - jnp.asarray(self.decay, x.dtype) * (x - held)).astype(x.dtype)


class UserField(eqx.Module):
    """A standardised field in the user's units."""

    field: StandardField
    units: Units

    def __call__(self, t: Any, y: Any, args: Any = None) -> Float[Array, " state"]:
        y = jnp.asarray(y, None if eqx.is_inexact_array(y) else float)
        mean, scale, time = (
            jnp.asarray(u, y.dtype) for u in jax.tree.leaves(self.units)
        )
        return self.field(t, (y - mean) / scale) * (scale / time)
