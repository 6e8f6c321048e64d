"""Training a network on what the path leaves."""

import functools
import pathlib
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from .._data._trajectories import Samples, unflatten
from .._neural import train_field, train_through_solver
from .._neural._networks import MLP
from ._dynamics import LatentField
from ._features import PaddedPath, velocities
from ._path import PathFit


class _PseudoHuber(eqx.Module):
    """Quadratic up to `scale` and linear beyond, in units of `scale`."""

    scale: Any

    def __call__(self, residual: Array) -> Array:
        return jnp.sqrt(1 + (residual / self.scale) ** 2) - 1


class Training(NamedTuple):
    """The options of `fit` that concern how it trains."""

    effort: float
    checkpoint: pathlib.Path | None
    mesh: Any
    progress: bool

    def stage(self, name: str, rate: float, steps: float) -> dict[str, Any]:
        """The arguments of the stage `name`, with `steps` at an effort of one."""
        count = max(int(steps * self.effort), 30)
        return {
            "optimiser": _adam(rate, count),
            "steps": count,
            "checkpoint": self.checkpoint and self.checkpoint / name,
            "mesh": self.mesh,
            "progress": self.progress,
        }


@functools.cache
def _adam(rate: float, steps: int) -> optax.GradientTransformation:
    """Cached, since a new optimiser would be compiled anew."""
    return optax.adam(optax.warmup_cosine_decay_schedule(0.0, rate, steps // 30, steps))


def _path(field: LatentField) -> tuple[Any, Any]:
    return field.path, field.gain


def train_network(
    fitted: PathFit,
    samples: Samples,
    key: PRNGKeyArray,
    training: Training,
) -> LatentField:
    """First on derivatives or differences, which is cheap; then through the solver."""
    build, first, second = jax.random.split(key, 3)
    size, data = samples.ys.shape[1], unflatten(samples)
    same = samples.run[1:] == samples.run[:-1]
    dt = np.diff(samples.ts)[same]
    slopes = np.diff(fitted.states, axis=0)[same] / dt[:, None]
    middles = ((fitted.states[1:] + fitted.states[:-1]) / 2)[same]
    some = slice(None, None, 1 + len(dt) // 20_000)
    with np.errstate(all="ignore"):
        left = np.abs(slopes[some] - velocities(fitted.path, middles[some]))
    gain = np.maximum(np.nanquantile(left, 0.9, axis=0), 1e-3)

    network = MLP([size, 64, 64, 64, size], jax.nn.silu, key=build)
    zero = lambda layer: jax.tree.map(jnp.zeros_like, layer)
    network = eqx.tree_at(lambda m: m.layers[-1], network, replace_fn=zero)
    field = LatentField(PaddedPath(fitted.path), network, gain)
    field, _ = train_field(
        field,
        data,
        key=first,
        batch_size=128,
        loss=_PseudoHuber(gain),
        frozen=_path,
        **training.stage("derivatives", 4e-3, 20_000),
    )
    turn = np.quantile(dt * fitted.rates[1:][same], 0.9)
    substeps = int(np.clip(np.ceil(turn / 0.8), 1, 4))
    field, _ = train_through_solver(
        field,
        data,
        key=second,
        batch_size=16,
        window=8,
        free_starts=size <= 8,
        substeps=substeps,
        loss=_PseudoHuber(gain * np.median(dt)),
        frozen=_path,
        **training.stage("solver", 1e-3, 2500 / substeps / max(1, size / 4)),
    )
    return LatentField(fitted.path, field.network, gain)
