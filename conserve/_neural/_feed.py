"""The batches of each step, from data in memory or from an iterator."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from .._data._form import Form
from .._data._trajectories import Trajectories
from ._types import Seed


class Task(NamedTuple):
    """A loss of `(module, batch, key)`, and the items that its batches are drawn from.

    Attributes:
        has_aux: Whether the loss returns a pair.
        score: Takes the place of the loss on validation data.
        form: That of the data's states, if they are `Trajectories`.
    """

    loss: Callable
    items: PyTree
    has_aux: bool = False
    score: Callable | None = None
    form: Form | None = None

    @property
    def size(self) -> int:
        """The number of items."""
        sizes = {np.shape(x)[:1] for x in jax.tree.leaves(self.items)}
        if len(sizes) != 1 or sizes & {(), (0,)}:
            raise ValueError(
                "`items` must be arrays with one common leading axis that is not "
                f"empty, got leading axes {sorted(sizes)}."
            )
        [(size,)] = sizes
        return size


class Feed:
    """Data in memory, or an iterable of pieces, each of which makes one epoch."""

    def __init__(self, source: PyTree, prepare: Callable[[PyTree], Task]) -> None:
        self.streamed, self._prepare = is_stream(source), prepare
        self._pieces = _cycle(source) if self.streamed else iter([source])
        for piece in self._pieces:
            self.first_piece, self.first = piece, prepare(piece)
            return
        raise ValueError("The iterator yields no data. If it is used up, make another.")

    def prepare(self, piece: PyTree) -> Task:
        """The task of further data, whose states must be like the first."""
        task = self._prepare(piece)
        if task.form != self.first.form:
            raise ValueError(
                f"Some of the data have states of {task.form}, but the first have "
                f"states of {self.first.form}. Give all in one form."
            )
        return task

    def batches(
        self, seed: Seed, batch_size: int, start: int
    ) -> Iterator[tuple[Task, Iterator[Int[np.ndarray, "*members batch"]]]]:
        """Each task, with the items of its steps from `start` on."""
        if not self.streamed:
            size = self.first.size
            first, skip = divmod(start, max(size // batch_size, 1))
            epochs = (epoch(seed, size, batch_size, i) for i in itertools.count(first))
            steps = itertools.chain.from_iterable(epochs)
            yield self.first, itertools.islice(steps, skip, None)
            return
        tasks = itertools.chain([self.first], map(self.prepare, self._pieces))
        for i, task in enumerate(tasks):
            steps = epoch(seed, task.size, batch_size, i)
            if start < len(steps):
                yield task, iter(steps[start:])
            start = max(start - len(steps), 0)


def epoch(
    seed: Seed, size: int, batch_size: int, number: int
) -> Int[np.ndarray, "steps *members batch"]:
    """The items of each step of an epoch, which no earlier epoch affects."""
    if seed.ndim > 1:
        return np.stack([epoch(x, size, batch_size, number) for x in seed], axis=1)
    order = np.random.default_rng([*seed, number]).permutation(size)
    batch_size = min(batch_size, size)
    return order[: size - size % batch_size].reshape(-1, batch_size)


def is_stream(source: PyTree) -> bool:
    """Whether `source` yields pieces of data, and is no array or PyTree of them."""
    if isinstance(source, list | tuple):
        return any(isinstance(x, Trajectories) for x in source)
    is_leaf = jax.tree_util.all_leaves([source])
    return is_leaf and isinstance(source, Iterable) and not hasattr(source, "shape")


def _cycle(source: Iterable) -> Iterator:
    """As `itertools.cycle`, but it keeps no piece: `source` is iterated anew."""
    empty = False
    while not empty:
        empty = True
        for piece in source:
            empty = False
            yield piece
