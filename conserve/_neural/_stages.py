"""The stages that compare one state at a time."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._data._form import Form
from .._data._samples import Samples
from .._data._trajectories import flatten
from .._projection._field import ProjectedField
from .._projection._map import ProjectedMap
from ._calling import Calling
from ._feed import Feed, Task
from ._loop import minimise
from ._types import (
    Callback,
    Data,
    Folder,
    Frozen,
    History,
    Keys,
    Mesh,
    Module,
    Optimiser,
    Settings,
    Source,
)


def projected_invariants(module: PyTree) -> list[PyTree]:
    """The invariants, scale and bounds of each projected field or map in `module`."""
    is_projected = lambda x: isinstance(x, ProjectedField | ProjectedMap)
    parts = []
    for owner in filter(is_projected, jax.tree.leaves(module, is_leaf=is_projected)):
        inner = owner.field if isinstance(owner, ProjectedField) else owner.step
        bounds = [getattr(owner, name, None) for name in ("lower", "upper")]
        parts.append(
            (owner.invariants, owner.scale, bounds, projected_invariants(inner))
        )
    return parts


def complete_rows(samples: Samples) -> Int[np.ndarray, " rows"]:
    """The samples without a gap. Only these can be a network's input."""
    if len(absent := np.flatnonzero(np.isnan(samples.ys).all(0))):
        raise ValueError(
            f"The columns {absent.tolist()} were never measured, like the velocities "
            "that `with_velocities` adds, and training needs some whole states. Use "
            "`conserve.fit`, which estimates them, or fill them in."
        )
    rows = np.flatnonzero(~np.isnan(samples.ys).any(1))
    if len(rows) == 0:
        raise ValueError(
            "Every sample has a gap, and training needs some whole states. Leave out "
            "the emptiest columns, or interpolate them."
        )
    return rows


def train_field(
    module: Module,
    data: Source,
    optimiser: Optimiser,
    *,
    key: Keys,
    steps: int = 50_000,
    batch_size: int = 100,
    loss: Callable[[Array], Array] = jnp.square,
    frozen: Frozen | None = projected_invariants,
    checkpoint: Folder | None = None,
    mesh: Mesh | None = None,
    progress: bool | str = True,
    validation: Data | None = None,
    patience: int | None = None,
    callback: Callback | None = None,
    every: int = 250,
    with_key: bool = False,
) -> tuple[Module, History]:
    """Train a vector field on the observed derivatives.

    Without any, it is trained on the differences of successive whole states, at their
    midpoints. That errs by the square of the time step, which `train_through_solver`
    does not.

    Example:
        ```python
        field = conserve.ProjectedField(network, h)
        field, losses = conserve.train_field(field, data, optax.adam(1e-3), key=key)
        ```

    Args:
        module: A vector field, called as `module(t, y, u)`. `u` is the vector of the
            data's inputs at the time `t`, or `None` if they have none.
        data: `Trajectories`, or an iterable of them. A gap in a state leaves out the
            sample, and one in a derivative only that cell.
        optimiser: An optax optimiser.
        key: Draws the batches. A vector of keys trains a list of modules at once.
        steps: The number of updates.
        batch_size: The samples in a batch.
        loss: Applied to the residuals elementwise, and then averaged.
        frozen: Picks the parts of `module` that stay as they are. The default is the
            invariants of every `ProjectedField` that it holds; `None` trains them too.
            One that is built inside `__call__` is not seen, and its invariants are
            trained: build it in `__init__`, or pass `frozen=lambda m: m.invariants`.
        checkpoint: A folder to save in, and to resume from.
        mesh: A `jax.sharding.Mesh`, among whose devices each batch is split.
        progress: Whether to show a bar when stderr is a terminal, or the bar's label.
        validation: Held-out `Trajectories`. The best weights on them are returned.
        patience: Stop early, after this many validations in a row that are no better.
        callback: `callback(step, module, metrics)`, for logging, as in `train`.
        every: The steps between validations, and between calls of `callback`.
        with_key: Whether to call the module with a new `key=` each step, for dropout.

    Returns:
        The trained module, and each step's loss.
    """
    settings = Settings(
        key, steps, batch_size, frozen, checkpoint, mesh, progress,
        validation, patience, callback, every,
    )  # fmt: skip

    def prepare(data: Data) -> Task:
        items, call = derivatives(flatten(data)), Calling(data._form, with_key)
        return Task(eqx.Partial(_field_loss, call, loss), items, form=call.form)

    return minimise(module, Feed(data, prepare), optimiser, settings.labelled("field"))


def derivatives(samples: Samples) -> tuple[np.ndarray | None, ...]:
    """Times, states, inputs, derivatives, and the weight of each cell's residual."""
    ts, ys, dys, run = samples.ts, samples.ys, samples.dys, samples.run
    rows = complete_rows(samples)
    if dys is not None and len(seen := rows[~np.isnan(dys[rows]).all(1)]):
        us = samples.us[seen] if samples.us.size else None
        weights = 1.0 - np.isnan(dys[seen])
        return ts[seen], ys[seen], us, np.nan_to_num(dys[seen]), weights
    same_run = run[rows[:-1]] == run[rows[1:]]
    a, b = rows[:-1][same_run], rows[1:][same_run]
    if len(a) == 0:
        raise ValueError(
            "No run has two whole states to take the difference of. Pass `dys`, or use "
            "`train_through_solver`, which also learns from partly observed states."
        )
    dt = (ts[b] - ts[a])[:, None]
    # A difference's noise grows as 1/dt and its bias as dt², so unusually short and
    # long intervals both count for less.
    ratio = dt / np.median(dt)
    weights = np.broadcast_to(np.minimum(ratio, ratio**-2), ys[a].shape)
    us = None
    if samples.us.size:
        # The mean input is that at the midpoint, unless a gap hides samples between.
        dts = np.diff(ts, append=ts[-1])[:, None]
        areas = (samples.us + samples.slopes * dts / 2) * dts
        us = np.add.reduceat(areas, rows)[:-1][same_run] / dt
    return (ts[a] + ts[b]) / 2, (ys[a] + ys[b]) / 2, us, (ys[b] - ys[a]) / dt, weights


def _field_loss(
    call: Calling, loss: Callable, field: Callable, batch: tuple, key: PRNGKeyArray
) -> Float[Array, ""]:
    ts, ys, us, dys, weights = batch
    velocity = lambda i, t, y, u: call.velocity(call.bind(field, key, i), t, y, u)
    predicted = jax.vmap(velocity)(jnp.arange(len(ts)), ts, ys, us)
    return jnp.mean(loss(weights * (predicted - dys)), where=weights > 0)


def train_autoencoder(
    module: Module,
    data: Source,
    optimiser: Optimiser,
    *,
    key: Keys,
    steps: int = 20_000,
    batch_size: int = 100,
    loss: Callable[[Array], Array] = jnp.square,
    frozen: Frozen | None = None,
    checkpoint: Folder | None = None,
    mesh: Mesh | None = None,
    progress: bool | str = True,
    validation: Data | None = None,
    patience: int | None = None,
    callback: Callback | None = None,
    every: int = 250,
    with_key: bool = False,
) -> tuple[Module, History]:
    """Train `module.decode(module.encode(y))` to give back `y`.

    The other stages then run in its latent space, on `data.map(module.encode)`.

    Example:
        ```python
        net = conserve.Autoencoder(data.state_size, 2, key=key)
        net, losses = conserve.train_autoencoder(net, data, optax.adam(1e-3), key=key)
        ```

    Args:
        module: Has `encode` and `decode` methods for one state, as an `Autoencoder`.
        data: `Trajectories`, or an iterable of them. Samples with a gap are left out.
        optimiser: An optax optimiser.
        key: Draws the batches. A vector of keys trains a list of modules at once.
        steps: The number of updates.
        batch_size: The samples in a batch.
        loss: Applied to the residuals elementwise, and then averaged.
        frozen: Picks the parts of `module` that stay as they are.
        checkpoint: A folder to save in, and to resume from.
        mesh: A `jax.sharding.Mesh`, among whose devices each batch is split.
        progress: Whether to show a bar when stderr is a terminal, or the bar's label.
        validation: Held-out `Trajectories`. The best weights on them are returned.
        patience: Stop early, after this many validations in a row that are no better.
        callback: `callback(step, module, metrics)`, for logging, as in `train`.
        every: The steps between validations, and between calls of `callback`.
        with_key: Whether to call the module with a new `key=` each step, for dropout.

    Returns:
        The trained module, and each step's loss.
    """
    settings = Settings(
        key, steps, batch_size, frozen, checkpoint, mesh, progress,
        validation, patience, callback, every,
    ).labelled("autoencoder")  # fmt: skip

    def prepare(data: Data) -> Task:
        samples, call = flatten(data), Calling(data._form, with_key)
        misfit = eqx.Partial(_reconstruction_loss, call, loss)
        return Task(misfit, samples.ys[complete_rows(samples)], form=call.form)

    return minimise(module, Feed(data, prepare), optimiser, settings)


def _reconstruction_loss(
    call: Calling, loss: Callable, module: PyTree, ys: Array, key: PRNGKeyArray
) -> Float[Array, ""]:
    def rebuild(i: Array, y: Array) -> Array:
        z = call.bind(module.encode, key, 2 * i)(call.form.unravel(y))
        rebuilt = call.bind(module.decode, key, 2 * i + 1)(z)
        # A dense decoder knows nothing of the state's form, and gives its columns.
        if Form.of(rebuilt) == Form.of(y):
            return rebuilt
        return call.form.ravel(rebuilt, "decoder")

    return jnp.mean(loss(jax.vmap(rebuild)(jnp.arange(len(ys)), ys) - ys))
