"""The types that the projection's files share."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import diffrax
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

Vector = Float[Array, " state"]
Values = Float[Array, " invariants"]
Rows = Float[Array, "invariants state"]
Mask = Bool[Array, " invariants"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]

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
