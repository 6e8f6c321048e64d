"""Training a field through the solver, on short windows of states."""

from collections.abc import Callable

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._data._trajectories import flatten
from .._sizes import at_least
from ._loop import train
from ._rollout import Rollout
from ._stages import complete_rows, label, projected_invariants
from ._types import Data, Folder, Frozen, History, Mesh, Module, Optimiser
from ._windows import Windows


def train_through_solver(
    module: Module,
    data: Data,
    optimiser: Optimiser,
    *,
    key: PRNGKeyArray,
    steps: int = 2000,
    batch_size: int = 32,
    window: int = 10,
    free_starts: bool = False,
    solver: diffrax.AbstractSolver = diffrax.Tsit5(),
    substeps: int = 1,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    max_steps: int = 64,
    adjoint: diffrax.AbstractAdjoint | None = None,
    loss: Callable[[Array], Array] = jnp.square,
    frozen: Frozen[Module] | None = projected_invariants,
    checkpoint: Folder | None = None,
    mesh: Mesh | None = None,
    progress: bool | str = True,
) -> tuple[Module, History]:
    """Train a vector field so that its solutions pass through the observed states.

    A window starts at every sample that has no gap, and is compared with each cell
    observed in it. A window whose solve fails or blows up is left out of its batch.

    Example:
        ```python
        field, losses = conserve.train_through_solver(
            field, data, optax.adam(3e-4), key=key, window=5, free_starts=True
        )
        ```

    Args:
        module: A vector field, called as `module(t, y, u)`. `u` is the vector of the
            data's inputs at the time `t`, or `None` if they have none.
        data: `Trajectories`. Derivatives are not used.
        optimiser: An optax optimiser.
        key: Draws the batches.
        steps: The number of updates.
        batch_size: The windows in a batch.
        window: The samples in a window, its start included; fewer where a run ends.
        free_starts: Whether to fit each window's initial state to all of its samples
            (multiple shooting). Otherwise the first sample's noise is taken for the
            truth, which biases the field towards damping. It costs about one more
            forward solve for each column of the state.
        solver: A diffrax solver.
        substeps: The equal steps from one sample to the next.
        stepsize_controller: Chooses the steps instead, after each interval's first.
            Its `jump_ts` and `step_ts` are in the data's time.
        max_steps: The most steps that the controller may try in one interval.
        adjoint: A diffrax adjoint that supports reverse mode. The default
            backpropagates through the solver's steps.
        loss: Applied to the residuals elementwise, and then averaged.
        frozen: Picks the parts of `module` that stay as they are. The default is the
            invariants of every `ProjectedField` in it; `None` trains them too.
        checkpoint: A folder to save in, and to resume from.
        mesh: A `jax.sharding.Mesh`, among whose devices each batch is split.
        progress: Whether to show a bar when stderr is a terminal, or the bar's label.

    Returns:
        The trained module, and each step's loss.
    """
    at_least(2, window=window)
    at_least(1, substeps=substeps, max_steps=max_steps)
    if isinstance(adjoint, diffrax.ForwardMode):
        raise ValueError(
            "Training needs reverse mode, which `diffrax.ForwardMode` lacks. Leave "
            "`adjoint` out, or pass `diffrax.RecursiveCheckpointAdjoint()`."
        )
    if isinstance(stepsize_controller, diffrax.StepTo):
        raise ValueError(
            "`diffrax.StepTo` describes one solve, but each window has its own. Pass "
            "`substeps`, or a `diffrax.ClipStepSizeController` with `step_ts`."
        )
    samples = flatten(data)
    window = int(min(window, np.diff(samples.starts).max()))
    firsts = complete_rows(samples)
    lasts = np.minimum(firsts + window, samples.starts[samples.run[firsts] + 1]) - 1
    cells = np.cumsum(np.sum(~np.isnan(samples.ys), axis=1))
    useful = cells[lasts] > cells[firsts]
    if not useful.any():
        raise ValueError(
            f"No whole state is followed by an observation within {window} samples. "
            "Lengthen `window`, or leave out the empty samples."
        )
    windows = Windows(
        ts=samples.ts,
        dts=np.diff(samples.ts, append=samples.ts[-1]),
        ys=samples.ys,
        us=samples.us if samples.us.size else None,
        slopes=samples.slopes if samples.us.size else None,
        reach=np.asarray(1e3 * np.nanmax(np.abs(samples.ys))),
        size=window,
        free_starts=free_starts,
        rollout=Rollout(solver, adjoint, stepsize_controller, substeps, max_steps),
        loss=loss,
    )
    return train(
        module,
        windows,
        (firsts[useful], lasts[useful]),
        optimiser,
        key=key,
        steps=steps,
        batch_size=batch_size,
        frozen=frozen,
        checkpoint=checkpoint,
        mesh=mesh,
        progress=label(progress, "through the solver"),
    )
