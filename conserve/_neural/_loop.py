"""The training loop."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Float, Int, PyTree
from tqdm import tqdm

from .._devices import (
    agreed,
    digest,
    flat_mesh,
    leads,
    no_ambient_mesh,
    require_agreement,
    slow_in_loops,
    to_devices,
    to_host,
)
from .._sizes import at_least
from ._checkpoint import Checkpoint, Mark, response
from ._ensemble import member, members, seed_of, stack, with_params
from ._feed import Feed, Task, epoch, is_stream
from ._fixed import fixed_leaves
from ._steps import Problem, State, advance, evaluate, initialise
from ._types import History, Module, Optimiser, Settings
from ._validation import Best, partition

# The most steps in one compiled call. The host shows progress, saves and hears Ctrl-C
# between calls.
CHUNK = 250
SECONDS_BETWEEN_SAVES = 10.0

Indices = Int[np.ndarray, "*members count batch"]


@no_ambient_mesh()
def minimise(
    module: Module, feed: Feed, optimiser: Optimiser, settings: Settings
) -> tuple[Module, History]:
    """The trained module and its losses. `train` and every stage call this."""
    _check(optimiser, settings)
    run = _Run(module, feed, optimiser, settings)
    store = run.resume()
    progress, done, saved = settings.progress, run.latest.step, time.monotonic()
    bar = tqdm(
        desc=progress if isinstance(progress, str) else "training",
        initial=done,
        total=settings.steps,
        unit="step",
        leave=False,
        disable=None if progress and leads(run.mesh) else True,
    )
    try:
        for count in run.chunks():
            if not bar.disable:
                bar.set_postfix_str(f"loss {run.typical_loss():.3g}", refresh=False)
            bar.update(count)
            if store and time.monotonic() - saved >= SECONDS_BETWEEN_SAVES:
                run.save(store)
                saved = time.monotonic()
    finally:
        bar.close()
        if store and run.latest.step > done:
            run.save(store)
    if not run.finished():
        warnings.warn(
            f"The iterator ran out after {run.latest.step} of {settings.steps} steps. "
            "For several epochs, pass an iterable that starts anew, as a data loader "
            "does, or a generator that loops.",
            stacklevel=4,
        )
    return run.result()


class _Position(NamedTuple):
    """One value, so that Ctrl-C cannot come between a state and its step."""

    state: State
    best: Best | None
    step: int


class _Run:
    """One training run. Several keys give its arrays a leading axis of members."""

    def __init__(
        self, module: PyTree, feed: Feed, optimiser: Optimiser, settings: Settings
    ) -> None:
        self.module, self.feed, self.optimiser = module, feed, optimiser
        self.settings, self.mesh = settings, flat_mesh(settings.mesh)
        self.seed = seed_of(settings.key)
        shape = self.seed.shape[:-1]
        whole = stack(members(module, settings.key)) if shape else module
        self.params, self.rest = to_devices(_partition(whole, settings.frozen), None)
        options = settings.steps, settings.batch_size, settings.every, settings.patience
        arrays = eqx.filter((self.rest, self.seed), eqx.is_array)
        require_agreement(self.mesh, self.params, arrays, options)
        self.fixed = to_devices((self.rest, self.seed), self.mesh)
        self.held_out, best = None, None
        if settings.validation is not None:
            task = feed.prepare(settings.validation)
            groups = to_devices(partition(task.size, settings.batch_size), self.mesh)
            scored = task._replace(loss=task.score or task.loss)
            self.held_out = self._place(scored), groups
            best = Best.unscored(self.params, shape)
        state = self.params, initialise(optimiser, self.params, bool(shape))
        self.latest = _Position(to_devices(state, self.mesh), best, 0)
        self.history = np.empty((*shape, settings.steps))
        self.chunk = 1 if slow_in_loops(whole, len(shape)) else CHUNK
        self.stopped = False
        # The step of the last report, and the sum of `aux` since.
        self.reported, self.sums = 0, None

    def resume(self) -> Checkpoint | None:
        """Go on from any checkpoint, which is returned if this process writes it."""
        folder, steps = self.settings.checkpoint, self.settings.steps
        if folder is None:
            return None
        store = Checkpoint(folder, self._identity(), steps)
        (state, best), losses = store.read(to_host(self.latest[:2]))
        if not agreed(lambda: str(len(losses)), self.mesh):
            raise ValueError(
                f"The processes see different checkpoints in {folder}. Pass a folder "
                "that they all share."
            )
        self.latest = _Position(to_devices(state, self.mesh), best, len(losses))
        self.history[..., : len(losses)], self.reported = losses.T, len(losses)
        return store if leads(self.mesh) else None

    def save(self, store: Checkpoint) -> None:
        store.write(self.latest[:2], self.history[..., : self.latest.step].T)

    def finished(self) -> bool:
        step = self.latest.step
        closed = bool(self._closed(step).all())
        return self.stopped or closed or step == int(self.settings.steps)

    def chunks(self) -> Iterator[int]:
        """Train, and yield the number of steps after each compiled call."""
        steps, every = self.settings.steps, self.settings.every
        if self.finished():
            return
        if self.latest.step == 0:
            self.latest = self._validate(self.latest)[0]
        start = self.latest.step
        for task, order in self.feed.batches(
            self.seed, self.settings.batch_size, start
        ):
            problem = self._place(task)
            while True:
                step = self.latest.step
                count = min(steps - step, *(n - step % n for n in (self.chunk, every)))
                if not (batches := list(itertools.islice(order, count))):
                    break
                self._take(problem, np.stack(batches, axis=-2))
                yield len(batches)
                if self.finished():
                    return
        if start < self.latest.step:
            self._check_divergence(self.latest.step)
        if self.reported < self.latest.step:
            self._report(self.latest)

    def result(self) -> tuple[PyTree, History]:
        state, best, step = self.latest
        if best is not None and step and not np.isfinite(best.loss).all():
            raise FloatingPointError(
                "The validation loss was never finite. Check that the module is finite "
                "on the validation data."
            )
        params = state[0] if best is None else best.params
        return with_params(self.module, params, self.seed), self.history[..., :step]

    def typical_loss(self) -> float:
        return _median(self.history[..., : self.latest.step][..., -CHUNK:])

    def _place(self, task: Task) -> Problem:
        require_agreement(self.mesh, eqx.filter(task, eqx.is_array))
        task = to_devices(task._replace(score=None), self.mesh)
        return Problem(self.fixed[0], task, self.fixed[1])

    def _advance(
        self, problem: Problem, indices: Indices
    ) -> tuple[State, History, PyTree, bool]:
        count = indices.shape[-2]
        padded = np.zeros(
            (*indices.shape[:-2], self.chunk, indices.shape[-1]), np.int32
        )
        padded[..., :count, :] = indices
        span = np.array([self.latest.step, count], np.int32)
        chunk = to_devices((padded, span), self.mesh)
        state, *outputs = advance(
            self.latest.state, problem, chunk, self.optimiser, self.mesh
        )
        losses, sums, finite = to_host(outputs)
        losses = np.where(finite[..., None], losses[..., :count], np.nan)
        return state, losses, sums, bool(finite.all())

    def _take(self, problem: Problem, indices: Indices) -> None:
        """Take these steps, and validate and report if that is due."""
        start, stop = self.latest.step, self.latest.step + indices.shape[-2]
        state, losses, sums, finite = self._advance(problem, indices)
        self.history[..., start:stop], last = losses, stop == self.settings.steps
        if not finite or last or stop % CHUNK == 0:
            self._check_divergence(stop, finite)
        self.sums = sums if self.sums is None else jax.tree.map(np.add, self.sums, sums)
        position = self.latest._replace(state=state, step=stop)
        if last or stop % self.settings.every == 0:
            self._report(position)
        else:
            self.latest = position

    def _report(self, position: _Position) -> None:
        self.latest, metrics = self._validate(position)
        losses = self.history[..., self.reported : position.step]
        counts = np.sum(~np.isnan(losses), axis=-1)
        mean = lambda total: (total.T / np.where(counts, counts, np.nan)).T
        means = {
            "loss": mean(np.nansum(losses, -1)),
            "aux": jax.tree.map(mean, self.sums),
        }
        self.reported, self.sums = position.step, None
        if self.settings.callback is None:
            return
        metrics = {name: x for name, x in (means | metrics).items() if x is not None}
        metrics = jax.tree.map(lambda x: x.item() if x.ndim == 0 else x, metrics)
        module = with_params(self.module, position.state[0], self.seed)
        try:
            self.settings.callback(position.step, module, metrics)
        except StopIteration:
            self.stopped = True

    def _validate(self, position: _Position) -> tuple[_Position, dict[str, PyTree]]:
        (params, _), best, step = position
        if best is None or self.held_out is None:
            return position, {}
        loss, aux = to_host(evaluate(params, *self.held_out, self.mesh))
        scored = Best(
            to_host(params), np.asarray(loss, float), np.full(loss.shape, step)
        )
        best = best.after(scored, self._closed(step - 1))
        metrics = {"validation_loss": loss, "validation_aux": aux}
        return position._replace(best=best), metrics

    def _closed(self, step: int) -> np.ndarray:
        """Which members had run out of patience by `step`."""
        if self.latest.best is None:
            return np.zeros(self.seed.shape[:-1], bool)
        every, patience = self.settings.every, self.settings.patience
        return self.latest.best.exhausted(step, every, patience)

    def _check_divergence(self, step: int, finite: bool = True) -> None:
        closed = self._closed(step - 1)
        for i in np.ndindex(closed.shape):
            losses = self.history[i][:step]
            lost = not finite and np.isnan(losses[-1])
            if not closed[i] and (reason := _divergence(losses, bool(lost))):
                raise FloatingPointError(
                    f"Training{''.join(f' of module {j}' for j in i)} diverged within "
                    f"{step} steps: {reason}. Lower the learning rate, scale the data "
                    "to about one, and check that the module is finite on it. Through "
                    "a solver, also try a shorter `window` or more `substeps`."
                )

    def _identity(self) -> Callable[[int], dict[str, Mark]]:
        """What a checkpoint must match, given the steps that it was planned for."""
        task, batch_size = self.feed.first, self.settings.batch_size
        # An iterator may come in another order each time, so it is taken on trust.
        data, first_loss = "an iterator", None
        if not self.feed.streamed:
            batch_size, data = (
                min(batch_size, task.size),
                digest((task.items, task.loss)),
            )
            indices = epoch(self.seed, task.size, batch_size, 0)[0][..., None, :]
            first_loss = self._advance(self._place(task), indices)[1].tolist()
        one = member(to_host(self.params), 0) if self.seed.ndim > 1 else self.params
        marks = {
            "batch size": int(batch_size),
            "key": digest(self.seed),
            "data": data,
            "validation data": self.held_out and digest(self.held_out[0].task),
            "initial module or frozen parts": digest(self.params) + digest(self.rest),
        }
        return lambda steps: (
            marks
            | {
                "optimiser": response(self.optimiser, one, steps).tolist(),
                "loss or module": first_loss,
            }
        )


def _check(optimiser: Optimiser, settings: Settings) -> None:
    at_least(0, steps=settings.steps)
    at_least(1, batch_size=settings.batch_size, every=settings.every)
    if not isinstance(optimiser, optax.GradientTransformation | optax.MultiSteps):
        raise TypeError(
            f"Expected an optimiser such as `optax.adam(1e-3)`, got {optimiser!r}."
        )
    if is_stream(settings.validation):
        raise TypeError(
            "`validation` is read whole at every validation, so it cannot be an "
            "iterator. Pass a part of the data that fits in memory."
        )
    if settings.patience is not None:
        at_least(1, patience=settings.patience)
        if settings.validation is None:
            raise ValueError("`patience` counts validations. Pass `validation` too.")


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


def _divergence(history: Float[np.ndarray, " steps"], lost: bool) -> str | None:
    """The sign that training diverged, if any. `lost` weights are not finite."""
    recent, early = (x[~np.isnan(x)] for x in (history[-CHUNK:], history[:CHUNK]))
    mostly = 2 * len(recent) <= min(len(history), CHUNK)
    if lost or mostly or np.isnan(history[-10:]).all():
        return "the loss, its gradient or the weights are no longer finite"
    if (typical := _median(recent)) > 1e8 * max(abs(early[0]), 1):
        return f"the loss rose from {early[0]:.3g} to {typical:.3g}"
    return None


def _median(losses: np.ndarray) -> float:
    finite = losses[~np.isnan(losses)]
    return float(np.median(finite)) if finite.size else np.nan
