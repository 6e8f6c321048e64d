"""A step size controller that gives up in good time."""

from collections.abc import Callable

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree


class StopWhenStuck(diffrax.AbstractAdaptiveStepSizeController):
    """Ends a solve whose steps no longer advance the time.

    A fixed `dtmin` cannot: steps that are lost in rounding at a late time may be just
    what a transient at t = 0 needs.
    """

    controller: diffrax.AbstractAdaptiveStepSizeController

    @property
    def rtol(self) -> PyTree:  # pyright: ignore
        return self.controller.rtol

    @property
    def atol(self) -> PyTree:  # pyright: ignore
        return self.controller.atol

    @property
    def norm(self) -> Callable:  # pyright: ignore
        return self.controller.norm

    def wrap(self, direction: ArrayLike) -> "StopWhenStuck":
        return StopWhenStuck(self.controller.wrap(direction))  # pyright: ignore

    def init(self, *args: PyTree) -> tuple:  # pyright: ignore
        return self.controller.init(*args)

    def adapt_step_size(self, t0: Array, t1: Array, *args: PyTree) -> tuple:  # pyright: ignore
        keep, start, end, *rest, result = self.controller.adapt_step_size(t0, t1, *args)
        info = jnp.finfo(t0.dtype)
        # Shrinking a step of a few units in the last place rounds back to that step.
        least = 4 * info.eps * jnp.abs(t0) + info.tiny
        stuck = ~(t1 - t0 > least) & ~(end - start > t1 - t0)
        result = diffrax.RESULTS.where(stuck, diffrax.RESULTS.dt_min_reached, result)
        return keep, start, end, *rest, result
