"""The training loop, for a loss of the user's."""

from collections.abc import Callable

from jaxtyping import PyTree

from ._feed import Feed, Task
from ._loop import minimise
from ._types import (
    Callback,
    Folder,
    Frozen,
    History,
    Keys,
    Mesh,
    Module,
    Optimiser,
    Settings,
)


def train(
    module: Module,
    loss: Callable,
    items: PyTree,
    optimiser: Optimiser,
    *,
    key: Keys,
    steps: int,
    batch_size: int,
    has_aux: bool = False,
    frozen: Frozen | None = None,
    checkpoint: Folder | None = None,
    mesh: Mesh | None = None,
    progress: bool | str = True,
    validation: PyTree = None,
    patience: int | None = None,
    callback: Callback | None = None,
    every: int = 250,
) -> tuple[Module, History]:
    """Minimise any loss over shuffled batches. Every training stage runs this loop.

    Example:
        ```python
        misfit = lambda w, batch, key: jnp.mean((batch[0] @ w - batch[1]) ** 2)
        w, losses = conserve.train(
            w, misfit, (xs, ys), optax.adam(1e-2), key=key, steps=500, batch_size=32
        )
        ```

    Args:
        module: A pytree, whose real and complex floating-point arrays are trained.
        loss: `loss(module, batch, key)` gives a scalar for a whole batch. The key is
            new at each step, as dropout needs. To give the loss further arrays without
            compiling again, bind them with `eqx.Partial`.
        items: A pytree of arrays with one leading axis, from which batches are drawn.
            Or an iterator or data loader of such pytrees, each of which makes one
            epoch: one step, if it is one batch.
        optimiser: An optax optimiser. It is passed what it takes of `value`, `grad`,
            `value_fn`, `grad_fn` and `obj_fn`, all for the step's batch.
        key: Shuffles the items, and seeds the keys that `loss` gets. A vector of keys
            trains a list of as many modules at once, and gives a list back.
        steps: The number of updates. Raise it to go on from a finished checkpoint.
        batch_size: The items in a batch, or all of them if there are fewer. Each epoch
            is shuffled anew, and leaves out the items that do not fill a batch.
        has_aux: Whether `loss` returns `(scalar, aux)`, with a pytree of arrays for
            `callback`.
        frozen: Picks the parts of `module` that stay as they are, such as
            `lambda m: (m.encoder, m.scale)`.
        checkpoint: A folder to save in, and to resume from.
        mesh: A `jax.sharding.Mesh`, among whose devices each batch is split.
        progress: Whether to show a bar when stderr is a terminal, or the bar's label.
        validation: Items that are held out. Their mean loss is taken in inference mode
            at the start, after each `every` steps and at the end. The weights with the
            least are returned.
        patience: Stop early, after this many validations in a row that are no better.
        callback: `callback(step, module, metrics)` is called after each `every` steps
            and at the end. `metrics` has the means of `"loss"` and any `"aux"` since
            the last call, and any `"validation_loss"` and `"validation_aux"`. It may
            raise `StopIteration` to end the training.
        every: The steps between validations, and between calls of `callback`.

    Returns:
        The trained module, and the loss of each step taken; for several keys, a row for
        each. A step whose loss or gradient is not finite is skipped, and has NaN.

    Raises:
        FloatingPointError: If training diverges.
    """
    settings = Settings(
        key, steps, batch_size, frozen, checkpoint, mesh, progress,
        validation, patience, callback, every,
    )  # fmt: skip
    feed = Feed(items, lambda piece: Task(loss, piece, has_aux))
    return minimise(module, feed, optimiser, settings)
