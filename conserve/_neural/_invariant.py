"""The contrastive stage."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._data._trajectories import flatten
from .._sizes import at_least
from ._calling import Calling
from ._feed import Feed, Task
from ._independent import Runs, draw, train_independent
from ._loop import minimise
from ._losses import square_ratio_loss
from ._stages import complete_rows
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


def train_invariant(
    module: Module,
    data: Source,
    optimiser: Optimiser,
    *,
    key: Keys,
    steps: int = 5000,
    batch_size: int = 10,
    samples_per_run: int = 256,
    independent: bool = False,
    known: Callable | None = None,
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
    """Train `module(y)` to be conserved, on the square ratio loss.

    Example:
        ```python
        h = conserve.InvariantNet(data.state_size, 1, key=key)
        h, losses = conserve.train_invariant(h, data, optax.adam(1e-3), key=key)
        ```

    Args:
        module: Maps one state to a scalar or a vector, as an `InvariantNet` does.
        data: `Trajectories` of two runs or more, or an iterable of them. Samples with a
            gap are left out.
        optimiser: An optax optimiser.
        key: Draws the batches. A vector of keys trains a list of modules at once.
        steps: The number of updates.
        batch_size: The runs in a batch.
        samples_per_run: A longer run gives this many samples, drawn anew at each step
            from all along it.
        independent: Train each output to be a law of its own, with gradients of full
            rank, whatever the columns' units and zeros. `module` is then given the
            standardised state, and the result takes the data's. An `InvariantNet`
            stays one; any other module comes back wrapped, as the result's `.module`.
            A warning says if the outputs end up dependent, or not conserved.
        known: With `independent`, a function from one state to the laws that are known
            already, a scalar or a vector. The outputs are kept independent of them.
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
    at_least(2, batch_size=batch_size, samples_per_run=samples_per_run)
    if known is not None and not independent:
        raise ValueError(
            "`known` only has an effect with `independent=True`. Add that."
        )
    settings = Settings(
        key, steps, batch_size, frozen, checkpoint, mesh, progress,
        validation, patience, callback, every,
    ).labelled("invariant")  # fmt: skip
    read = lambda data: _whole_runs(data, samples_per_run, with_key)
    if independent:
        return train_independent(module, data, read, known, optimiser, settings)

    def prepare(data: Data) -> Task:
        runs = read(data)
        loss = eqx.Partial(_invariant_loss, runs.call, runs.ys, runs.slots)
        return Task(loss, (runs.firsts, runs.counts), form=runs.call.form)

    return minimise(module, Feed(data, prepare), optimiser, settings)


def _whole_runs(data: Data, samples_per_run: int, with_key: bool) -> Runs:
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
    return Runs(samples.ys[rows], firsts, counts, slots, Calling(data._form, with_key))


def _invariant_loss(
    call: Calling,
    ys: Array,
    slots: Array,
    module: Callable,
    batch: tuple,
    key: PRNGKeyArray,
) -> Float[Array, ""]:
    rows, mask = draw(slots, batch, key)
    # The loss compares values, so all samples share one mask of any dropout.
    module = call.on_columns(call.bind(module, key, 2))
    # One batch axis, not two: XLA's CPU products are much faster on plain matrices.
    h = jax.vmap(module)(ys[rows].reshape(rows.size, -1))
    return square_ratio_loss(h.reshape(*rows.shape, -1), mask)
