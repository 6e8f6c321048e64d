"""A law that leaks or is driven."""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._terms import Expansion, Expr
from .._terms._text import Summand, equation
from ._evidence import Evidence

# Beyond these rates of decay, a share per unit of time is no plain figure.
_SLOWEST, _FASTEST = 1e-4, 1.0


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Balance:
    """An energy whose rate is a loss of one sign, plus the power of the inputs.

    Example:
        ```python
        (balance,) = conserve.discover(data.with_velocities(), key=key).balances
        balance.formula  # theta_dot**2/2 - 9.81*cos(theta)
        balance.rate  # -0.1*theta_dot**2
        ```

    Attributes:
        formula: The energy, as a SymPy expression in the columns, and in any input
            that is constant within each run.
        rate: Its derivative in time, in the columns and the inputs.
        standard_errors: That of each term's coefficient in `formula`. The term that
            fixes the scale has zero.
        decay: The share of the energy above its lowest level that friction takes in a
            unit of time, on average over the data.
        periods: Those of the modes of small oscillations, the slowest first.
        decay_times: The time in which each mode's amplitude falls by a factor of e.
        misfit: The RMS residual of its equations of motion, noise included, as a share
            of the columns' standard deviation.
    """

    formula: Expr
    rate: Expr
    standard_errors: dict[Expr, float]
    decay: float
    periods: tuple[float, ...]
    decay_times: tuple[float, ...]
    misfit: float
    # The terms of `formula` and of `rate`, with their errors.
    _summands: tuple[list[Summand], list[Summand]]
    # The times since each run's start, the data less the fit, and the columns' names.
    _residuals: tuple[np.ndarray, np.ndarray, tuple[str, ...]]
    _energy: Expansion
    # The inputs, if the energy depends on any.
    _parameters: tuple[str, ...]
    # Its row among the invariants, if it has one.
    _evidence: Evidence | None

    def function(
        self, y: ArrayLike | Sequence, *, inputs: ArrayLike | Sequence | None = None
    ) -> Float[Array, "*batch"]:
        """The energy of a state, or of a batch of states, in JAX.

        `inputs` are needed only if `formula` has one.

        ```python
        energies = balance.function(model.forecast(data, ts))  # (runs, times)
        ```
        """
        if self._parameters:
            if inputs is None or np.shape(inputs)[-1:] != (len(self._parameters),):
                raise ValueError(
                    "This energy depends on an input. Pass `inputs=`, with a value for "
                    f"each of: {', '.join(self._parameters)}."
                )
            y, us = jnp.asarray(y), jnp.asarray(inputs)
            us = jnp.broadcast_to(us, (*y.shape[:-1], us.shape[-1]))
            y = jnp.concatenate([y, us], axis=-1)
        return self._energy(y)[..., 0]

    def __repr__(self) -> str:
        energy, rate = self._summands
        lines = [f"An energy that {self._leak()}:", equation("E    ", energy)]
        return "\n".join(lines + [equation("dE/dt", rate)] * bool(rate))

    def _leak(self) -> str:
        if self.rate == 0:
            return "is conserved while the inputs stay constant"
        if self.decay == 0:
            return "changes only by the inputs' power"
        if not _SLOWEST < self.decay < _FASTEST:
            return f"loses half in a time of {math.log(2) / self.decay:.3g}"
        return f"loses {-100 * math.expm1(-self.decay):.2g} % per unit of time"
