"""Training on short windows of states: a field through the solver, or a map."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data._samples import Samples
from .._data._trajectories import flatten
from .._sizes import at_least
from ._calling import Calling
from ._diagnosis import diagnose
from ._feed import Feed, Task
from ._loop import minimise
from ._rollout import AbstractRollout, Iteration, Rollout
from ._stages import complete_rows, projected_invariants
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
from ._windows import Windows


def train_through_solver(
    module: Module,
    data: Source,
    optimiser: Optimiser,
    *,
    key: Keys,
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
    frozen: Frozen | None = projected_invariants,
    checkpoint: Folder | None = None,
    mesh: Mesh | None = None,
    progress: bool | str = True,
    validation: Data | None = None,
    patience: int | None = None,
    callback: Callback | None = None,
    every: int = 250,
    with_key: bool = False,
    check: bool = True,
) -> tuple[Module, History]:
    """Train a vector field so that its solutions pass through the observed states.

    A window starts at every sample that has no gap, and is compared with each cell
    observed in it. A window whose solve fails or blows up is left out of its batch,
    and `callback` is told their share, as `metrics["aux"]["left_out"]`. At the end, a
    warning names the runs whose windows still fail. Another says if halving the step
    changes the solutions, for then the field has been fitted to the step's error.

    Example:
        ```python
        field, losses = conserve.train_through_solver(
            field, data, optax.adam(3e-4), key=key, window=5, free_starts=True
        )
        ```

    Args:
        module: A vector field, called as `module(t, y, u)`. `u` is the vector of the
            data's inputs at the time `t`, or `None` if they have none.
        data: `Trajectories`, or an iterable of them. Derivatives are not used.
        optimiser: An optax optimiser.
        key: Draws the batches. A vector of keys trains a list of modules at once.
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
        check: Whether to solve the windows again at the end, and warn.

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
    settings = Settings(
        key, steps, batch_size, frozen, checkpoint, mesh, progress,
        validation, patience, callback, every,
    ).labelled("through the solver")  # fmt: skip

    def prepare(data: Data) -> Task:
        samples, call = flatten(data), Calling(data._form, with_key)
        rollout = Rollout(
            call, solver, adjoint, stepsize_controller, substeps, max_steps
        )
        return _windows(samples, window, rollout, loss, free_starts)

    feed = Feed(data, prepare)
    module, losses = minimise(module, feed, optimiser, settings)
    if check:
        diagnose(module, feed, settings, halve=True)
    return module, losses


def train_map(
    step: Module,
    data: Source,
    optimiser: Optimiser,
    *,
    key: Keys,
    steps: int = 2000,
    batch_size: int = 32,
    window: int = 3,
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
    check: bool = True,
) -> tuple[Module, History]:
    """Train a stepper: a map from each observed state to the next.

    A window starts at every sample that has no gap. The map is iterated from there, and
    compared with each cell observed later in it. Windows that blow up, or in which a
    projection fails, are left out and reported as in `train_through_solver`.

    Example:
        ```python
        step = conserve.ProjectedMap(network, jnp.sum)
        step, losses = conserve.train_map(step, data, optax.adam(1e-3), key=key)
        ```

    Args:
        step: Called as `step(y)`; or if the data have inputs, as `step(y, u)`, with
            their vector at the time of `y`.
        data: `Trajectories`, or an iterable of them, with one time step throughout, to
            1 %. A missing sample is a row of NaN.
        optimiser: An optax optimiser.
        key: Draws the batches. A vector of keys trains a list of modules at once.
        steps: The number of updates.
        batch_size: The windows in a batch.
        window: The samples in a window, its start included; fewer where a run ends.
            With 2, the map is trained on single steps.
        loss: Applied to the residuals elementwise, and then averaged.
        frozen: Picks the parts of `step` that stay as they are. The default is the
            invariants of every `ProjectedMap` that it holds; `None` trains them too.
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
        check: Whether to run the windows again at the end, and warn.

    Returns:
        The trained module, and each step's loss.
    """
    at_least(2, window=window)
    settings = Settings(
        key, steps, batch_size, frozen, checkpoint, mesh, progress,
        validation, patience, callback, every,
    ).labelled("map")  # fmt: skip
    spacing = None

    def prepare(data: Data) -> Task:
        nonlocal spacing
        samples, call = flatten(data), Calling(data._form, with_key)
        spacing = _even_spacing(samples, data.labels, spacing)
        return _windows(samples, window, Iteration(call), loss, free_starts=False)

    feed = Feed(data, prepare)
    step, losses = minimise(step, feed, optimiser, settings)
    if check:
        diagnose(step, feed, settings, halve=False)
    return step, losses


def _even_spacing(
    samples: Samples, labels: tuple[str, ...], spacing: float | None, rtol: float = 0.01
) -> float:
    """The time between samples, which must be `spacing` if that is known."""
    rows = np.flatnonzero(np.diff(samples.run) == 0)
    dts = np.diff(samples.ts)[rows]
    spacing = spacing or float(np.quantile(dts, 0.5, method="lower"))
    for i in rows[np.abs(dts - spacing) > rtol * spacing]:
        start, end = samples.ts[i : i + 2]
        raise ValueError(
            f"A map needs evenly spaced times, but run {labels[samples.run[i]]} steps "
            f"by {end - start:g} at t = {start:g}, and the other data by {spacing:g}. "
            "Put a row of NaN in place of a missing sample, or train a vector field "
            "with `train_through_solver`."
        )
    return spacing


def _windows(
    samples: Samples,
    window: int,
    rollout: AbstractRollout,
    loss: Callable,
    free_starts: bool,
) -> Task:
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
        rollout=rollout,
        loss=loss,
    )
    spans = firsts[useful], lasts[useful]
    score = eqx.Partial(windows.score, windows.extent())
    return Task(windows, spans, has_aux=True, score=score, form=rollout.call.form)
