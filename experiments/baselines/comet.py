"""COMET (Kasim and Lim, 2022, arXiv:2208.10387): a field and its invariants in one net.

It is told the true number of invariants.
"""

import functools
import types
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import conserve

from ..paper.recipe import Dynamics
from ..settings import Settings

ADAM = optax.adam(3e-4)
BATCH_SIZE = 32
JITTER = 0.1
# Enough to take more CPU time than the default `fit` does on the same system.
STEPS = {"kepler": 26_000, "heat": 17_000}
USUAL_STEPS = 6_000
QUICK_STEPS = 250


class Network(eqx.Module):
    """Its first outputs are the unprojected field, and the rest the invariants."""

    mlp: eqx.nn.MLP

    def __init__(self, size: int, n_invariants: int, key: PRNGKeyArray) -> None:
        outputs = size + n_invariants
        self.mlp = eqx.nn.MLP(size, outputs, 250, 3, jax.nn.log_sigmoid, key=key)

    def __call__(self, t: Any, y: Array, args: Any = None) -> Float[Array, " state"]:
        return self.mlp(y)[: len(y)]

    def invariants(self, y: Array) -> Float[Array, " invariants"]:
        """The learned invariants of one state."""
        return self.mlp(y)[len(y) :]


def loss(network: Network, batch: Any, key: PRNGKeyArray) -> Float[Array, ""]:
    """Both fields' errors, and the invariants' rates along the unprojected one."""
    ys, dys = batch
    free = jax.vmap(lambda y: network(0.0, y))
    kept = jax.vmap(
        lambda y: conserve.ProjectedField(network, network.invariants)(0, y)
    )
    nearby = ys + JITTER * jax.random.normal(key, ys.shape)
    _, rates = jax.jvp(jax.vmap(network.invariants), (nearby,), (free(nearby),))
    residuals = jnp.stack([kept(ys), free(ys)]) - dys
    return 2 * jnp.mean(residuals**2) + jnp.sum(rates**2) / max(rates.size, 1)


def comet(data: conserve.Trajectories, key: PRNGKeyArray, settings: Settings) -> Any:
    """With the published settings."""
    return _train(*_samples(data), ADAM, key, settings)


def tuned(data: conserve.Trajectories, key: PRNGKeyArray, settings: Settings) -> Any:
    """Not as published: scaled data, and a higher learning rate that decays to zero."""
    ys, dys = _samples(data)
    mean = ys.mean(0)
    length, speed = np.std(ys - mean), np.sqrt(np.mean(dys**2))
    optimiser = _annealed_adam(_steps(settings))
    model = _train((ys - mean) / length, dys / speed, optimiser, key, settings)

    def predict(ts: np.ndarray, y0: np.ndarray) -> np.ndarray:
        xs = model.predict(ts * speed / length, (y0 - mean) / length)
        return mean + length * np.asarray(xs)

    invariants = lambda y: model.invariants((y - mean) / length)
    return types.SimpleNamespace(predict=predict, invariants=invariants)


def _train(
    ys: np.ndarray,
    dys: np.ndarray,
    optimiser: Any,
    key: PRNGKeyArray,
    settings: Settings,
) -> Dynamics:
    weights_key, batch_key = jax.random.split(key)
    network, _ = conserve.train(
        Network(ys.shape[1], settings.truth.n_invariants, weights_key),
        loss,
        (ys, dys),
        optimiser,
        key=batch_key,
        steps=_steps(settings),
        batch_size=BATCH_SIZE,
        progress=False,
    )
    field = conserve.ProjectedField(network, network.invariants)
    return Dynamics(field, network.invariants)


def _samples(data: conserve.Trajectories) -> tuple[np.ndarray, np.ndarray]:
    if data.dys is None:
        raise ValueError("COMET trains on derivatives. Choose a sweep that has them.")
    return np.concatenate(data.ys), np.concatenate(data.dys)


def _steps(settings: Settings) -> int:
    return QUICK_STEPS if settings.quick else STEPS.get(settings.system, USUAL_STEPS)


@functools.cache
def _annealed_adam(steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.warmup_cosine_decay_schedule(0, 3e-3, steps // 20, steps))
