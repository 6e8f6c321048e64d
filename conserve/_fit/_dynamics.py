"""The parts of a fitted vector field.

Three spaces occur: the user's `y`; the standardised `x`, in which predictions are
solved; and the latent `z`, in which the dynamics are fitted.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._neural._networks import MLP, Autoencoder
from .._terms._terms import Expansion, Terms, affine, term_values

Vector = Float[Array, " size"]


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
        parts = [jnp.ones(1, z.dtype), term_values(self.terms, z, jnp)]
        if (potentials := self.potentials) is not None:
            jacobian = jax.jacfwd(lambda z: potentials(affine(z, self.embedding, 0.0)))
            parts.append(jacobian(z).ravel())
        return affine(jnp.concatenate(parts), self.coefficients, 0.0)


class LatentField(eqx.Module):
    """The path, and a network for what it leaves, with outputs scaled by `gain`.

    The path is a `Path`, or while it is being fitted a `PaddedPath`.
    """

    path: Any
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
