"""How a projection or a solve fails, and what is then said."""

import os
from collections.abc import Sequence
from typing import cast

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ._backend import is_traced

# diffrax's members are typed as literals, which its own `RESULTS.where` does not take.
DIVERGED = cast(diffrax.RESULTS, diffrax.RESULTS.nonlinear_divergence)
NONFINITE = cast(diffrax.RESULTS, diffrax.RESULTS.nonfinite)

ADVICE = " Pass `throw=False` to get the states before the failure."
BOUNDS = (
    "The bounds cannot be met: no state between `lower` and `upper` was found at which "
    "the invariants have their level. "
)
_KINKS = (
    " Check that the invariants are smooth. At a kink, as of ReLU, `abs` or `max`, the "
    "projected field jumps, and can trap the solution: use `tanh`, SiLU or softplus."
)
_FAILURES = {
    "dt_min_reached": (
        "The step size fell to the resolution of the times. Either the solution blows "
        "up, the field or the invariants are not finite there, or the level set cannot "
        "be reached{within}. If the invariants are fitted, give `ProjectedField` a "
        "`damping`; if the horizon is very long, use float64.{kinks}"
    ),
    "max_steps_reached": (
        "The solve took `max_steps` steps. If the horizon is long, raise `max_steps`; "
        "if the field is stiff, pass an implicit solver such as `diffrax.Kvaerno5()`."
        "{kinks}"
    ),
    "nonlinear_divergence": (
        "{bounds}Newton's method did not converge, in the return to the level set or "
        "in an implicit solver. Take smaller steps, and check that the level can be "
        "reached and that the invariants are continuous."
    ),
    "nonfinite": (
        "A state is not finite. Check `y0` and the field, or take smaller steps."
    ),
}


def raise_if(out: PyTree, code: Int[Array, ""], messages: Sequence[str]) -> PyTree:
    """`out` if `code` is 0, and otherwise an error with message `code - 1`."""
    if is_traced(code) or os.environ.get("EQX_ON_ERROR", "raise") != "raise":
        # Under `vmap` the largest index is reported, so success must have the least.
        return eqx.branched_error_if(out, code > 0, code, ["", *messages])
    # The same error, without a callback to compile or its pages of traceback.
    if index := int(code):
        raise eqx.EquinoxRuntimeError(messages[index - 1])
    return out


def failure_code(result: diffrax.RESULTS) -> Int[Array, ""]:
    """For `raise_if`, with `solve_failures` as the messages."""
    code = jnp.where(diffrax.is_okay(result), 0, len(_FAILURES) + 1)
    for i, name in enumerate(_FAILURES, start=1):
        code = jnp.where(result == getattr(diffrax.RESULTS, name), i, code)
    return code


def solve_failures(projected: bool, bounded: bool) -> list[str]:
    """The messages. `projected` says whether the field is projected."""
    hints = {
        "kinks": _KINKS * projected,
        "within": " within the bounds" * bounded,
        "bounds": f"{BOUNDS}Or else " * bounded,
    }
    messages = [*_FAILURES.values(), "The solve failed; `return_solution` shows how."]
    return [message.format(**hints) + ADVICE for message in messages]
