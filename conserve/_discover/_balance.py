"""A law that leaks or is driven."""

import dataclasses
import math
import textwrap
from collections.abc import Sequence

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
        formula: The energy, as a SymPy expression in the columns.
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
    # Its row among the invariants, if it has one.
    _evidence: Evidence | None

    def function(self, y: Float[ArrayLike, "..."] | Sequence) -> Float[Array, "*batch"]:
        """The energy of a state, or of a batch of states, in JAX."""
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
        return "\n".join([head, *lines, "and changes at the rate", rate])

    def _leak(self) -> str:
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
