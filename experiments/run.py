"""One run: make the data, train a method on it, and measure the model."""

import functools
import pkgutil
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import systems

from . import metrics
from .settings import Settings

Record = dict[str, np.ndarray]


def run(function: str, settings: Settings) -> Record:
    """Everything that the tables and figures need of one method on one seed.

    Returns:
        `cpu_seconds` and `training_cpu_seconds`, compiling included; the test's `ts`
        and `true` states. If the model predicts: `predicted`, and the `error` and
        `violation` at each time of each rollout. If it has invariants: their `learned`
        values on `true`, the `r2` of each true one, the `angle` between the first two's
        gradients, and for two states their `grid_values` on a `grid`. How the `model`
        prints, or if training diverged, its message as `failure`.
    """
    start = time.process_time()
    system = settings.truth
    data = system.observe(
        settings.seed, noise=settings.noise, derivatives=settings.derivatives
    )
    ts, true = _test(settings.system, settings.seed)
    record: dict[str, Any] = {"ts": ts, "true": true}
    method = pkgutil.resolve_name(function)

    before = time.process_time()
    try:
        model = method(data, jax.random.key(settings.seed), settings)
    except FloatingPointError as error:
        model = None
        record |= {"failure": str(error), "predicted": np.full_like(true, np.nan)}
    record["training_cpu_seconds"] = time.process_time() - before
    if model is not None:
        record["model"] = str(model)[:2000]

    if predict := getattr(model, "predict", None):
        record["predicted"] = _rollouts(predict, ts, true[:, 0])
    if "predicted" in record:
        record["error"] = metrics.squared_error(record["predicted"], true)
        if system.invariants:
            record["violation"] = metrics.violation(system, record["predicted"], true)

    invariants = getattr(model, "invariants", None)
    if invariants and (learned := _evaluate(invariants, true)).size:
        columns = learned.reshape(-1, learned.shape[-1])
        record["learned"] = learned
        record["r2"] = [
            metrics.r_squared(columns, h(true).ravel())
            for h in system.invariants.values()
        ]
        if learned.shape[-1] > 1:
            jacobians = _evaluate(jax.jacrev(invariants), true)
            gradients = jacobians.reshape(*learned.shape, -1)
            record["angle"] = metrics.angle(gradients[..., 0, :], gradients[..., 1, :])
        if data.state_size == 2:
            ys = np.concatenate(data.ys)
            axes = np.linspace(ys.min(0), ys.max(0), 81).T
            record["grid"] = np.stack(np.meshgrid(*axes), axis=-1)
            record["grid_values"] = _evaluate(invariants, record["grid"])
    record["cpu_seconds"] = time.process_time() - start
    return {name: np.asarray(value) for name, value in record.items()}


@functools.cache
def _test(system: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    return systems.SYSTEMS[system].test(seed)


def _rollouts(predict: Callable, ts: np.ndarray, y0: np.ndarray) -> np.ndarray:
    """NaN stands for each rollout that raises, so that it is counted as failed."""
    try:
        return np.asarray(predict(ts, y0))
    except (RuntimeError, FloatingPointError):
        if len(y0) == 1:
            return np.full((1, len(ts), y0.shape[1]), np.nan)
        return np.concatenate([_rollouts(predict, ts, y[None]) for y in y0])


def _evaluate(invariants: Callable, ys: np.ndarray) -> np.ndarray:
    flat = jnp.asarray(ys.reshape(-1, ys.shape[-1]))
    values = np.asarray(jax.jit(jax.vmap(lambda y: jnp.ravel(invariants(y))))(flat))
    return values.reshape(*ys.shape[:-1], values.shape[-1])
