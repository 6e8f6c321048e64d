"""The types that the loop and its stages share."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import optax
from jax.sharding import Mesh as JaxMesh
from jaxtyping import Float, PyTree

from .._data._trajectories import Trajectories

Module = TypeVar("Module")
History = Float[np.ndarray, " steps"]
Folder = str | os.PathLike
Frozen = Callable[[Module], PyTree]

if TYPE_CHECKING:
    Data = Trajectories
    Mesh = JaxMesh
    Optimiser = optax.GradientTransformation | optax.MultiSteps
else:
    # These are checked by hand, with a remedy that a run-time type checker would hide.
    Data = Mesh = Optimiser = object
