"""The types that the projection's files share."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import diffrax
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

if TYPE_CHECKING:
    Numbers = Array
else:
    Numbers = Array | np.ndarray

# In JAX these describe one state. In NumPy a batch of states lies along a last axis.
Vector = Float[Numbers, "state *#batch"]
Values = Float[Numbers, "invariants *#batch"]
Rows = Float[Numbers, "invariants state *#batch"]
Mask = Bool[Numbers, "invariants *#batch"]
Scalar = Float[Numbers, "*#batch"]
Flag = Bool[Numbers, "*#batch"]

if TYPE_CHECKING:
    VectorField = Callable[..., PyTree]
    Invariants = Callable[..., PyTree]
    Rate = Callable[..., PyTree]
    Solver = diffrax.AbstractSolver
    Times = npt.ArrayLike | Array | Sequence[Array]
    Time = float | Array | np.ndarray
else:
    Time = ArrayLike
    # These are checked by hand, with a remedy that a run-time type checker would hide.
    VectorField = Invariants = Rate = Solver = Times = object
