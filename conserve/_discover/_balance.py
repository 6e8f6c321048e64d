"""A law that leaks or is driven."""

import dataclasses
import math
import textwrap
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._terms import Expansion, Expr
from .._terms._formula import supported
from ._evidence import Evidence

# Beyond these rates of decay, a share per unit of time is no plain figure.
_SLOWEST, _FASTEST = 1e-4, 1.0
_WIDTH, _ANGLE_DIGITS = 88, 7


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
    """

    formula: Expr
    rate: Expr
    standard_errors: dict[Expr, float]
    decay: float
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
        import sympy

        rows, sizes = [], self.formula.as_coefficients_dict()
        for term, error in self.standard_errors.items():
            value = supported(float(sizes[term]), error)
            figure = sympy.sstr(value, full_prec=False)
            rows.append((figure, f"± {error:.1g}" if error else "", _text(term)))
        left, middle = (max(len(row[i]) for row in rows) for i in range(2))
        lines = [f"  {a:>{left}} {b:{middle}}  {term}" for a, b, term in rows]
        head = textwrap.fill(f"An energy that {self._leak()}. It is the sum of", _WIDTH)
        rate = textwrap.fill(
            _text(self.rate), _WIDTH, initial_indent="  ", subsequent_indent="  "
        )
        tail = ["and changes at the rate", rate] * (self.rate != 0)
        return "\n".join([head, *lines, *tail])

    def _leak(self) -> str:
        if self.rate == 0:
            return "is conserved while the inputs stay constant"
        if self.decay == 0:
            return "changes only by the inputs' power"
        life = f"{math.log(2) / self.decay:.3g}"
        if not _SLOWEST < self.decay < _FASTEST:
            return f"loses half to friction in {life} units of time"
        share = -100 * math.expm1(-self.decay)
        return (
            f"loses {share:.2g} % a second, and half in {life} (if time is in seconds)"
        )


def _text(expression: Expr) -> str:
    import sympy

    short = {
        x: sympy.Float(f"{x:.{_ANGLE_DIGITS}g}") for x in expression.atoms(sympy.Float)
    }
    return sympy.sstr(expression.xreplace(short), full_prec=False)
