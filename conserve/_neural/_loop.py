"""The training loop."""

import itertools
import time
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree
from tqdm import tqdm

from .._devices import (
    agreed,
    digest,
    flat_mesh,
    leads,
    no_ambient_mesh,
    require_agreement,
    to_devices,
    to_host,
)
from .._sizes import at_least
from ._checkpoint import Checkpoint, response
from ._fixed import fixed_leaves
from ._steps import advance, initialise
from ._types import Folder, Frozen, History, Mesh, Module, Optimiser

# The steps in one compiled call. The host shows progress, saves and hears Ctrl-C
# between calls.
CHUNK = 250
SECONDS_BETWEEN_SAVES = 10.0


@no_ambient_mesh()
def train(
    module: Module,
    loss: Callable[[Module, PyTree, PRNGKeyArray], Array],
    items: PyTree,
    optimiser: Optimiser,
    *,
    key: PRNGKeyArray,
    steps: int,
    batch_size: int,
    frozen: Frozen[Module] | None = None,
    checkpoint: Folder | None = None,
    mesh: Mesh | None = None,
    progress: bool | str = True,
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
        loss: `loss(module, batch, key)` gives a scalar for a whole batch. To give it
            further arrays without compiling again, bind them with `eqx.Partial`.
        items: A pytree of arrays with one leading axis, from which batches are drawn.
        optimiser: An optax optimiser. It is passed the batch's loss as `value`, and for
            a line search its `grad` and `value_fn`.
        key: Shuffles the items, and seeds the keys that `loss` gets.
        steps: The number of updates.
        batch_size: The items in a batch, or all of them if there are fewer. Each epoch
            is shuffled anew, and leaves out the items that do not fill a batch.
        frozen: Picks the parts of `module` that stay as they are, such as
            `lambda m: (m.encoder, m.scale)`.
        checkpoint: A folder to save in, and to resume from.
        mesh: A `jax.sharding.Mesh`, among whose devices each batch is split.
        progress: Whether to show a bar when stderr is a terminal, or the bar's label.

    Returns:
        The trained module, and each step's loss. A step whose loss or gradient is not
        finite counts as having no gradient, and has NaN for its loss.

    Raises:
        FloatingPointError: If training diverges.
    """
    at_least(0, steps=steps)
    at_least(1, batch_size=batch_size)
    if not isinstance(optimiser, optax.GradientTransformation | optax.MultiSteps):
        raise TypeError(
            f"Expected an optimiser such as `optax.adam(1e-3)`, got {optimiser!r}."
        )
    sizes = {np.shape(x)[:1] for x in jax.tree.leaves(items)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            "`items` must be arrays with one common leading axis that is not empty, "
            f"got leading axes {sorted(sizes)}."
        )
    [(size,)] = sizes
    batch_size = min(batch_size, size)
    mesh = flat_mesh(mesh)
    params, rest = to_devices(_partition(module, frozen), None)
    seed = to_host(jax.random.key_data(key))
    state, done = (params, initialise(optimiser, params)), np.zeros(0)
    problem = to_devices((rest, loss, items, seed), mesh)
    arrays = eqx.filter(problem, eqx.is_array)
    require_agreement(mesh, params, arrays, steps, batch_size)

    def run(
        state: PyTree, batches: Iterator, start: int, count: int
    ) -> tuple[PyTree, PyTree]:
        indices = np.zeros((CHUNK, batch_size), np.int32)
        indices[:count] = list(itertools.islice(batches, count))
        chunk = to_devices((indices, np.array([start, count], np.int32)), mesh)
        state, losses, finite = advance(state, problem, chunk, optimiser, mesh)
        losses, finite = to_host((losses, finite))
        return state, losses[:count] if finite else np.full(count, np.nan)

    store = None
    if checkpoint is not None:
        _, first = run(to_devices(state, mesh), _batches(seed, size, batch_size), 0, 1)
        moves = response(optimiser, params, steps)
        identity = {
            "number of steps": int(steps),
            "batch size": int(batch_size),
            "key": digest(seed),
            "data": digest((items, loss)),
            "initial module or frozen parts": digest(params) + digest(rest),
            "optimiser": to_host(moves).tolist(),
            "loss or module": first.tolist(),
        }
        store = Checkpoint(checkpoint, identity)
        state, done = store.read(state)
        if not agreed(lambda: str(len(done)), mesh):
            raise ValueError(
                f"The processes see different checkpoints in {checkpoint}. Pass a "
                "folder that they all share."
            )
        store = store if leads(mesh) else None

    history = np.concatenate([done, np.empty(steps - len(done))])
    batches = _batches(seed, size, batch_size, start=len(done))
    # One name for both, so that Ctrl-C cannot come between a state and its step.
    latest, saved = (to_devices(state, mesh), len(done)), time.monotonic()
    bar = tqdm(
        desc=progress if isinstance(progress, str) else "training",
        initial=len(done),
        total=steps,
        unit="step",
        leave=False,
        disable=None if progress and leads(mesh) else True,
    )
    try:
        for start in range(len(done), steps, CHUNK):
            stop = min(start + CHUNK, steps)
            state, history[start:stop] = run(latest[0], batches, start, stop - start)
            typical = _typical_loss(history[:stop])
            latest = state, stop
            bar.set_postfix_str(f"loss {typical:.3g}", refresh=False)
            bar.update(stop - start)
            if store and time.monotonic() - saved >= SECONDS_BETWEEN_SAVES:
                store.write(state, history[:stop])
                saved = time.monotonic()
    finally:
        bar.close()
        if store and latest[1] > len(done):
            store.write(latest[0], history[: latest[1]])
    return eqx.combine(to_devices(latest[0][0], None), module), history


def _partition(module: PyTree, frozen: Callable | None) -> tuple[PyTree, PyTree]:
    """The arrays to train, and everything else."""
    leaves, structure = jax.tree.flatten(module)
    numbered = structure.unflatten(range(len(leaves)))
    fixed = set(jax.tree.leaves(frozen and frozen(numbered))) | fixed_leaves(numbered)
    train = [eqx.is_inexact_array(x) and i not in fixed for i, x in enumerate(leaves)]
    if not any(train):
        raise ValueError(
            f"There is nothing to train: this {type(module).__name__} holds no "
            "floating-point array that is not frozen. Keep the weights as fields of an "
            "`equinox.Module`, not in a closure or as Python numbers."
        )
    return eqx.partition(module, structure.unflatten(train))


def _batches(
    seed: np.ndarray, size: int, batch_size: int, start: int = 0
) -> Iterator[Int[np.ndarray, " batch"]]:
    """The items of each step from `start` on, which no earlier step affects."""
    per_epoch = size // batch_size
    first, skip = divmod(start, per_epoch)
    for epoch in itertools.count(first):
        order = np.random.default_rng([*seed, epoch]).permutation(size)
        yield from order[: per_epoch * batch_size].reshape(per_epoch, -1)[skip:]
        skip = 0


def _typical_loss(history: History) -> float:
    """The median of the latest losses, unless they show that training diverged."""
    recent, early = (x[~np.isnan(x)] for x in (history[-CHUNK:], history[:CHUNK]))
    if 2 * len(recent) <= min(len(history), CHUNK) or np.isnan(history[-10:]).all():
        reason = "the loss, its gradient or the weights are no longer finite"
    elif (typical := float(np.median(recent))) > 1e8 * max(abs(early[0]), 1):
        reason = f"the loss rose from {early[0]:.3g} to {typical:.3g}"
    else:
        return typical
    raise FloatingPointError(
        f"Training diverged within {len(history)} steps: {reason}. Lower the learning "
        "rate, scale the data to about one, and check that the module is finite on it. "
        "Through a solver, also try a shorter `window` or more `substeps`."
    )
