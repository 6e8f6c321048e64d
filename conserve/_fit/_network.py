"""Training a network on what the path leaves."""

import functools
import pathlib
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from .._data import Samples
from .._networks import MLP
from .._train import train_field, train_through_solver
from ._coordinates import trajectories
from ._dynamics import LatentField
from ._path import PathFit


class _PseudoHuber(eqx.Module):
    """Quadratic up to `scale` and linear beyond, in units of `scale`."""

    scale: Any

    def __call__(self, residual: Array) -> Array:
        return jnp.sqrt(1 + (residual / self.scale) ** 2) - 1


@functools.cache
def _adam(rate: float, steps: int) -> optax.GradientTransformation:
    """Cached, since a new optimiser would be compiled anew."""
    schedule = optax.warmup_cosine_decay_schedule(0.0, rate, steps // 30, steps)
    return optax.adam(schedule)


def _path(field: LatentField) -> tuple[Any, Any]:
    return field.path, field.gain


def train_network(
    fitted: PathFit,
    samples: Samples,
    key: PRNGKeyArray,
    effort: float,
    checkpoint: pathlib.Path | None,
    **options: Any,
) -> LatentField:
    """First on derivatives or differences, which is cheap; then through the solver."""
    build, first, second = jax.random.split(key, 3)
    size, data = samples.ys.shape[1], trajectories(samples)
    same = samples.run[1:] == samples.run[:-1]
    dt = np.diff(samples.ts)[same]
    slopes = np.diff(fitted.states, axis=0)[same] / dt[:, None]
    middles = ((fitted.states[1:] + fitted.states[:-1]) / 2)[same]
    some = slice(None, None, 1 + len(dt) // 20_000)
    with np.errstate(all="ignore"):
        left = np.abs(slopes[some] - fitted.path.velocities(middles[some]))
    gain = np.maximum(np.nanquantile(left, 0.9, axis=0), 1e-3)

    network = MLP([size, 64, 64, 64, size], jax.nn.silu, key=build)
    zero = lambda layer: jax.tree.map(jnp.zeros_like, layer)
    network = eqx.tree_at(lambda m: m.layers[-1], network, replace_fn=zero)
    field = LatentField(fitted.path, network, gain)
    folder = lambda name: checkpoint and checkpoint / name

    steps = max(int(20_000 * effort), 30)
    field, _ = train_field(
        field,
        data,
        _adam(4e-3, steps),
        key=first,
        steps=steps,
        batch_size=128,
        loss=_PseudoHuber(gain),
        frozen=_path,
        checkpoint=folder("derivatives"),
        **options,
    )
    turn = np.quantile(dt * fitted.rates[1:][same], 0.9)
    substeps = int(np.clip(np.ceil(turn / 0.8), 1, 4))
    steps = max(int(2500 * effort / substeps / max(1, size / 4)), 30)
    field, _ = train_through_solver(
        field,
        data,
        _adam(1e-3, steps),
        key=second,
        steps=steps,
        batch_size=16,
        window=8,
        free_starts=size <= 8,
        solver=diffrax.Tsit5(),
        substeps=substeps,
        loss=_PseudoHuber(gain * np.median(dt)),
        frozen=_path,
        checkpoint=folder("solver"),
        **options,
    )
    return LatentField(fitted.path, field.network, gain)
