"""The paper's recipe and its baseline, written with the library's public stages."""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

import conserve

from ..settings import Settings

ADAM = optax.adam(1e-3)
POINTS_PER_BATCH = 100
RUNS_PER_BATCH = 10


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The settings that differ between systems, or in a quick run."""

    activation: Callable
    latent_size: int | None
    epochs: int
    autoencoder_epochs: int

    @classmethod
    def of(cls, settings: Settings) -> "Recipe":
        """The paper's settings, and its released code's where the two differ."""
        return cls(
            jax.nn.relu if settings.system.startswith("chemical") else jnp.tanh,
            latent_size=9 if settings.system == "heat" else None,
            epochs=100 if settings.quick else 1000,
            autoencoder_epochs=50 if settings.quick else 200,
        )


class Field(eqx.Module):
    """A network with two hidden layers of 100, as a vector field."""

    mlp: eqx.nn.MLP

    def __init__(self, size: int, activation: Callable, key: PRNGKeyArray) -> None:
        self.mlp = eqx.nn.MLP(size, size, 100, 2, activation, key=key)

    def __call__(self, t: Any, y: Array, args: Any) -> Float[Array, " state"]:
        return self.mlp(y)


class Dynamics(eqx.Module):
    """A trained field and its invariants, in an autoencoder's latent space if any."""

    field: Callable
    learned: Callable | None = None
    autoencoder: conserve.Autoencoder | None = None

    def invariants(self, y: Array) -> Float[Array, " invariants"]:
        """The learned invariants of one state."""
        return y[:0] if self.learned is None else self.learned(self._encode(y))

    @eqx.filter_jit
    def predict(self, ts: ArrayLike, y0: ArrayLike) -> Float[Array, "runs times state"]:
        """Runge–Kutta rollouts, as in the paper. A failed one is not finite."""
        times = jnp.asarray(ts)

        def rollout(y0: Array) -> Array:
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(self.field),
                diffrax.Tsit5(),
                times[0],
                times[-1],
                None,
                self._encode(y0),
                saveat=diffrax.SaveAt(ts=times),
                stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-7),
                max_steps=2**14,
                throw=False,
            )
            zs = jnp.asarray(solution.ys)
            ys = jax.vmap(self.autoencoder.decode)(zs) if self.autoencoder else zs
            return jnp.where(jnp.isfinite(zs).all(1, keepdims=True), ys, jnp.nan)

        return jax.vmap(rollout)(jnp.asarray(y0))

    def _encode(self, y: Array) -> Array:
        return self.autoencoder.encode(y) if self.autoencoder else y


def steps(data: conserve.Trajectories, epochs: int) -> int:
    """The steps in so many passes over the samples."""
    return epochs * max(1, sum(map(len, data.ts)) // POINTS_PER_BATCH)


def concernet(
    data: conserve.Trajectories,
    key: PRNGKeyArray,
    settings: Settings,
    *,
    anneal: bool = False,
) -> Dynamics:
    """Learn invariants, freeze them, and train a field that is projected on them."""
    recipe = Recipe.of(settings)
    keys = jax.random.split(key, (3, 2))
    autoencoder, data = _reduce(data, keys[0], recipe)
    field, learned = Field(data.state_size, recipe.activation, keys[1, 0]), None
    if settings.n_invariants > 0:
        learned = _learn(data, keys[2], recipe, settings.n_invariants, anneal)
        field = conserve.ProjectedField(field, learned)
    return Dynamics(trained(field, data, keys[1, 1], recipe), learned, autoencoder)


def contrastive(
    data: conserve.Trajectories, key: PRNGKeyArray, settings: Settings
) -> types.SimpleNamespace:
    """The invariants of `concernet`, without the cost of its field."""
    recipe = Recipe.of(settings)
    keys = jax.random.split(key, (3, 2))
    autoencoder, data = _reduce(data, keys[0], recipe)
    learned = _learn(data, keys[2], recipe, settings.n_invariants, anneal=False)
    encode = autoencoder.encode if autoencoder else lambda y: y
    return types.SimpleNamespace(invariants=lambda y: learned(encode(y)))


def baseline(
    data: conserve.Trajectories, key: PRNGKeyArray, settings: Settings
) -> Dynamics:
    """The same networks, initial weights and batches, without the projection."""
    return concernet(data, key, dataclasses.replace(settings, n_invariants=0))


def annealed(
    data: conserve.Trajectories, key: PRNGKeyArray, settings: Settings
) -> Dynamics:
    """Not the paper's: the invariant's learning rate decays to zero.

    At a constant rate Adam's loss keeps spiking, and training may stop on a spike.
    """
    return concernet(data, key, settings, anneal=True)


def trained(
    field: Any, data: conserve.Trajectories, key: PRNGKeyArray, recipe: Recipe
) -> Any:
    """`field`, after the paper's training on derivatives."""
    return conserve.train_field(
        field,
        data,
        ADAM,
        key=key,
        steps=steps(data, recipe.epochs),
        batch_size=POINTS_PER_BATCH,
        progress=False,
    )[0]


def _reduce(
    data: conserve.Trajectories, keys: PRNGKeyArray, recipe: Recipe
) -> tuple[conserve.Autoencoder | None, conserve.Trajectories]:
    if recipe.latent_size is None:
        return None, data
    autoencoder, _ = conserve.train_autoencoder(
        conserve.Autoencoder(data.state_size, recipe.latent_size, key=keys[0]),
        data,
        ADAM,
        key=keys[1],
        steps=steps(data, recipe.autoencoder_epochs),
        batch_size=POINTS_PER_BATCH,
        progress=False,
    )
    return autoencoder, data.map(autoencoder.encode)


def _learn(
    data: conserve.Trajectories,
    keys: PRNGKeyArray,
    recipe: Recipe,
    n_invariants: int,
    anneal: bool,
) -> conserve.InvariantNet:
    count = recipe.epochs * max(1, len(data) // RUNS_PER_BATCH)
    return conserve.train_invariant(
        conserve.InvariantNet(
            data.state_size, n_invariants, activation=recipe.activation, key=keys[0]
        ),
        data,
        _annealed_adam(count) if anneal else ADAM,
        key=keys[1],
        steps=count,
        batch_size=RUNS_PER_BATCH,
        progress=False,
    )[0]


@functools.cache
def _annealed_adam(count: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(1e-3, count))
