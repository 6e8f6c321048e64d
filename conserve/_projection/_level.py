"""The level that a solve keeps, from one step to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ._newton import Restored
from ._types import Mask, Scalar, Values


class Level(NamedTuple):
    """The invariants' target, and what the steps so far made of it.

    Attributes:
        target: The values that the state should have.
        carry: What rounding has dropped from the sum of the target's changes.
        values: The values that the last step ended with.
        noise: Their rounding error.
        worst_noise: The largest at any step, which a level that moves has inherited.
        constant: Which targets no rate has changed.
        drift: The largest distance from the target at the end of any step.
        allowance: The largest that any step gave Newton's method.
    """

    target: Values
    carry: Values
    values: Values
    noise: Values
    worst_noise: Values
    constant: Mask
    drift: Values
    allowance: Scalar

    @classmethod
    def start(cls, values: Values, given: Values | None) -> "Level":
        """Before the first step, from a state whose invariants are `values`."""
        zeros, constant = jnp.zeros_like(values), jnp.ones(values.shape, bool)
        # The first step goes to a given level from whatever state it finds.
        target, noise = (values, zeros) if given is None else (given, zeros + jnp.inf)
        return cls(target, zeros, values, noise, zeros, constant, zeros, jnp.sum(zeros))

    def follow(self, values: Values) -> "Level":
        """Takes up `values` wherever they are not what the last step ended with.

        That happens when a solve is resumed with another state or other `args`.
        """
        jump = values - self.values
        moved = jnp.abs(jump) > self.noise
        # A change that happens to be zero still has a derivative.
        kept = self.target + (jump - lax.stop_gradient(jump))
        target, carry = jnp.where(moved, values, kept), jnp.where(moved, 0, self.carry)
        return self._replace(target=target, carry=carry)

    def advance(self, change: Values) -> "Level":
        """Adds `change` by Kahan's summation, lest a slow leak be rounded away."""
        total = change + self.carry
        target = self.target + total
        return self._replace(
            target=target,
            carry=lax.stop_gradient(total - (target - self.target)),
            constant=self.constant & (change == 0),
        )

    def record(self, end: Restored, allowance: Scalar) -> "Level":
        """Notes where a step ended."""
        drift = lax.stop_gradient(jnp.abs(end.values - self.target))
        return self._replace(
            values=end.values,
            noise=end.noise,
            worst_noise=jnp.maximum(self.worst_noise, end.noise),
            drift=jnp.maximum(self.drift, drift),
            allowance=jnp.maximum(self.allowance, allowance),
        )
