"""The weights that did best on the validation data."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from .._devices import to_host


class Best(NamedTuple):
    """The least validation loss so far, with its weights and step, on the host."""

    params: PyTree
    loss: Float[np.ndarray, "*members"]
    step: Int[np.ndarray, "*members"]

    @classmethod
    def unscored(cls, params: PyTree, members: tuple[int, ...]) -> "Best":
        """The first weights, which any finite loss replaces."""
        return cls(to_host(params), np.full(members, np.inf), np.zeros(members, int))

    def exhausted(
        self, step: int, every: int, patience: int | None
    ) -> Bool[np.ndarray, "*members"]:
        """Whether `patience` validations in a row, up to `step`, were no better."""
        waited = step // every - self.step // every
        return np.asarray(waited >= (np.inf if patience is None else patience))

    def after(self, other: "Best", closed: Bool[np.ndarray, "*members"]) -> "Best":
        """The better of the two. A `closed` member would have stopped by itself."""
        better = (other.loss < self.loss) & ~closed
        pick = lambda new, old: np.where(better, new.T, old.T).T
        return jax.tree.map(pick, other, self)


def partition(size: int, batch_size: int) -> list[Int[np.ndarray, "_ _"]]:
    """Every item once, in batches of one or two sizes, none of them a small rest."""
    count = max(size // batch_size, 1)
    length, longer = divmod(size, count)
    first, second = np.split(np.arange(size, dtype=np.int32), [longer * (length + 1)])
    groups = first.reshape(-1, length + 1), second.reshape(-1, length)
    return [group for group in groups if group.size]
