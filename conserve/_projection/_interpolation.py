"""The states between a projected solver's steps."""

import dataclasses
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ._types import Time


class _Shifted(diffrax.AbstractLocalInterpolation):
    """The solver's interpolant, sheared so that it ends at the projected state."""

    t0: Time  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Time  # pyright: ignore[reportIncompatibleVariableOverride]
    inner: diffrax.AbstractLocalInterpolation
    shift: PyTree
    with_level: bool

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> PyTree:
        span = jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        part = (t0 - self.t0 if t1 is None else t1 - t0) / span
        y = self.inner.evaluate(t0, t1, left)
        return jax.tree.map(
            lambda y, shift: y + part.astype(shift.dtype) * shift,
            y[0] if self.with_level else y,
            self.shift,
        )


# Not a closure: a dense solution holds this statically, and compares it under `jit`.
@dataclasses.dataclass(frozen=True)
class Interpolate:
    """Makes a step's interpolant. `with_level` says that `cls` gives `(y, level)`."""

    cls: Callable
    with_level: bool

    def __call__(self, *, t0: Time, t1: Time, inner: dict, shift: PyTree) -> _Shifted:
        return _Shifted(t0, t1, self.cls(t0=t0, t1=t1, **inner), shift, self.with_level)
