"""The types that the loop and its stages share."""

import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import optax
from jax.sharding import Mesh as JaxMesh
from jaxtyping import Array, Float, Key, PyTree, UInt32

from .._data._trajectories import Trajectories

Module = TypeVar("Module")
# A leading axis of `members` is an ensemble, with a key for each.
Keys = Key[Array, "..."] | UInt32[Array, "... _"]
Seed = UInt32[np.ndarray, "*members words"]
History = Float[np.ndarray, "*members steps"]
Folder = str | os.PathLike
Frozen = Callable[[PyTree], PyTree]
Callback = Callable[[int, PyTree, dict[str, PyTree]], object]

if TYPE_CHECKING:
    Data = Trajectories
    Source = Trajectories | Iterable[Trajectories]
    Mesh = JaxMesh
    Optimiser = optax.GradientTransformation | optax.MultiSteps
else:
    # These are checked by hand, with a remedy that a run-time type checker would hide.
    Data = Source = Mesh = Optimiser = object


class Settings(NamedTuple):
    """The options of the loop, which `train` describes."""

    key: Keys
    steps: int
    batch_size: int
    frozen: Frozen | None
    checkpoint: Folder | None
    mesh: Mesh | None
    progress: bool | str
    validation: PyTree
    patience: int | None
    callback: Callback | None
    every: int

    def labelled(self, label: str) -> "Settings":
        """With a stage's own label on the bar, unless the user gave one."""
        return self._replace(progress=label) if self.progress is True else self
