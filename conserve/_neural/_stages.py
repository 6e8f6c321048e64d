"""The stages that need no solver."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._data._trajectories import Samples, flatten
from .._projection._field import ProjectedField
from .._sizes import at_least
from ._independent import draw, train_independent
from ._loop import train
from ._losses import square_ratio_loss
from ._standardised import check_foldable
from ._types import Data, Folder, Frozen, History, Mesh, Module, Optimiser


def projected_invariants(module: PyTree) -> list[PyTree]:
    """The `invariants` and `scale` of every `ProjectedField` in `module`."""
    is_projected = lambda x: isinstance(x, ProjectedField)
    fields = filter(is_projected, jax.tree.leaves(module, is_leaf=is_projected))
    return [(f.invariants, f.scale, projected_invariants(f.field)) for f in fields]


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


def velocity(
    field: Callable, t: Array, y: Float[Array, " state"], u: Array | None
) -> Float[Array, " state"]:
    """`field` at one state. A wrong shape would otherwise broadcast silently."""
    return _like(y, field(t, y, u), "field")


def label(progress: bool | str, default: str) -> bool | str:
    """`progress`, with a stage's own label unless the user gave one."""
    return default if progress is True else progress


def train_invariant(
    module: Module,
    data: Data,
    optimiser: Optimiser,
    *,
    key: PRNGKeyArray,
    steps: int = 5000,
    batch_size: int = 10,
    samples_per_run: int = 256,
    independent: bool = False,
    known: Callable | None = None,
    frozen: Frozen[Module] | None = None,
    checkpoint: Folder | None = None,
    mesh: Mesh | None = None,
    progress: bool | str = True,
) -> tuple[Module, History]:
    """Train `module(y)` to be conserved, on the square ratio loss.

    Example:
        ```python
        h = conserve.InvariantNet(data.state_size, 1, key=key)
        h, losses = conserve.train_invariant(h, data, optax.adam(1e-3), key=key)
        ```

    Args:
        module: Maps one state to a scalar or a vector, as an `InvariantNet` does.
        data: `Trajectories`, of two runs or more. Samples with a gap are left out.
        optimiser: An optax optimiser.
        key: Draws the batches.
        steps: The number of updates.
        batch_size: The runs in a batch.
        samples_per_run: A longer run gives this many samples, drawn anew at each step
            from all along it.
        independent: Train each output to be a law of its own, with gradients of full
            rank, whatever the columns' units and zeros. `module` is then given the
            standardised state, and the result takes the data's. An `InvariantNet`
            stays one; any other module comes back wrapped, as the result's `.module`.
        known: With `independent`, a function from one state to the laws that are known
            already, a scalar or a vector. The outputs are kept independent of them.
        frozen: Picks the parts of `module` that stay as they are.
        checkpoint: A folder to save in, and to resume from.
        mesh: A `jax.sharding.Mesh`, among whose devices each batch is split.
        progress: Whether to show a bar when stderr is a terminal, or the bar's label.

    Returns:
        The trained module, and each step's loss.
    """
    at_least(2, batch_size=batch_size, samples_per_run=samples_per_run)
    if known is not None and not independent:
        raise ValueError(
            "`known` only has an effect with `independent=True`. Add that."
        )
    samples = flatten(data)
    rows = complete_rows(samples)
    _, firsts, counts = np.unique(
        samples.run[rows], return_index=True, return_counts=True
    )
    firsts, counts = firsts[counts > 1], counts[counts > 1]
    if len(counts) < 2:
        raise ValueError(
            "The square ratio loss compares runs, so it needs at least two with two "
            f"whole samples each; the data has {len(counts)}. Add runs that start from "
            "other states."
        )
    slots = np.arange(min(samples_per_run, counts.max()))
    minimise = lambda loss: train(
        module,
        loss,
        (firsts, counts),
        optimiser,
        key=key,
        steps=steps,
        batch_size=batch_size,
        frozen=frozen,
        checkpoint=checkpoint,
        mesh=mesh,
        progress=label(progress, "invariant"),
    )
    if not independent:
        return minimise(eqx.Partial(_invariant_loss, samples.ys[rows], slots))
    check_foldable(module, frozen)
    return train_independent(module, samples.ys[rows], slots, known, minimise)


def _invariant_loss(
    ys: Array, slots: Array, module: Callable, batch: tuple, key: PRNGKeyArray
) -> Float[Array, ""]:
    rows, mask = draw(slots, batch, key)
    # One batch axis, not two: XLA's CPU products are much faster on plain matrices.
    h = jax.vmap(module)(ys[rows].reshape(rows.size, -1))
    return square_ratio_loss(h.reshape(*rows.shape, -1), mask)


def train_field(
    module: Module,
    data: Data,
    optimiser: Optimiser,
    *,
    key: PRNGKeyArray,
    steps: int = 50_000,
    batch_size: int = 100,
    loss: Callable[[Array], Array] = jnp.square,
    frozen: Frozen[Module] | None = projected_invariants,
    checkpoint: Folder | None = None,
    mesh: Mesh | None = None,
    progress: bool | str = True,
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
        data: `Trajectories`. A gap in a state leaves out the sample, and one in a
            derivative only that cell.
        optimiser: An optax optimiser.
        key: Draws the batches.
        steps: The number of updates.
        batch_size: The samples in a batch.
        loss: Applied to the residuals elementwise, and then averaged.
        frozen: Picks the parts of `module` that stay as they are. The default is the
            invariants of every `ProjectedField` in it; `None` trains them too.
        checkpoint: A folder to save in, and to resume from.
        mesh: A `jax.sharding.Mesh`, among whose devices each batch is split.
        progress: Whether to show a bar when stderr is a terminal, or the bar's label.

    Returns:
        The trained module, and each step's loss.
    """
    return train(
        module,
        eqx.Partial(_field_loss, loss),
        derivatives(flatten(data)),
        optimiser,
        key=key,
        steps=steps,
        batch_size=batch_size,
        frozen=frozen,
        checkpoint=checkpoint,
        mesh=mesh,
        progress=label(progress, "field"),
    )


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
    loss: Callable, field: Callable, batch: tuple, key: PRNGKeyArray
) -> Float[Array, ""]:
    ts, ys, us, dys, weights = batch
    predicted = jax.vmap(lambda t, y, u: velocity(field, t, y, u))(ts, ys, us)
    return jnp.mean(loss(weights * (predicted - dys)), where=weights > 0)


def train_autoencoder(
    module: Module,
    data: Data,
    optimiser: Optimiser,
    *,
    key: PRNGKeyArray,
    steps: int = 20_000,
    batch_size: int = 100,
    loss: Callable[[Array], Array] = jnp.square,
    frozen: Frozen[Module] | None = None,
    checkpoint: Folder | None = None,
    mesh: Mesh | None = None,
    progress: bool | str = True,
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
        data: `Trajectories`. Samples with a gap are left out.
        optimiser: An optax optimiser.
        key: Draws the batches.
        steps: The number of updates.
        batch_size: The samples in a batch.
        loss: Applied to the residuals elementwise, and then averaged.
        frozen: Picks the parts of `module` that stay as they are.
        checkpoint: A folder to save in, and to resume from.
        mesh: A `jax.sharding.Mesh`, among whose devices each batch is split.
        progress: Whether to show a bar when stderr is a terminal, or the bar's label.

    Returns:
        The trained module, and each step's loss.
    """
    samples = flatten(data)
    return train(
        module,
        eqx.Partial(_reconstruction_loss, loss),
        samples.ys[complete_rows(samples)],
        optimiser,
        key=key,
        steps=steps,
        batch_size=batch_size,
        frozen=frozen,
        checkpoint=checkpoint,
        mesh=mesh,
        progress=label(progress, "autoencoder"),
    )


def _reconstruction_loss(
    loss: Callable, module: PyTree, ys: Array, key: PRNGKeyArray
) -> Float[Array, ""]:
    rebuild = lambda y: _like(y, module.decode(module.encode(y)), "decoder")
    return jnp.mean(loss(jax.vmap(rebuild)(ys) - ys))


def _like(y: Array, output: PyTree, name: str) -> Array:
    if jnp.shape(output) != y.shape:
        raise ValueError(
            f"The {name} returned shape {jnp.shape(output)} for a state of shape "
            f"{y.shape}. It must return one number for each column of the data."
        )
    return jnp.asarray(output)
