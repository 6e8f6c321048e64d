"""How a projected solve fails, and what `solve` then says."""

from typing import cast

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

# diffrax's members are typed as literals, which its own `RESULTS.where` does not take.
DIVERGED = cast(diffrax.RESULTS, diffrax.RESULTS.nonlinear_divergence)
NONFINITE = cast(diffrax.RESULTS, diffrax.RESULTS.nonfinite)

_ADVICE = " Pass `throw=False` to get the states before the failure."
_KINKS = (
    " Check that the invariants are smooth. At a kink, as of ReLU, `abs` or `max`, the "
    "projected field jumps, and can trap the solution: use `tanh`, SiLU or softplus."
)
_FAILURES = {
    "dt_min_reached": (
        "The step size fell to the resolution of the times. Either the solution blows "
        "up, the field or the invariants are not finite there, or the level set cannot "
        "be reached. If the invariants are fitted, give `ProjectedField` a `damping`; "
        "if the horizon is very long, use float64.{kinks}"
    ),
    "max_steps_reached": (
        "The solve took `max_steps` steps.{kinks} If the field is stiff, pass an "
        "implicit solver such as `diffrax.Kvaerno5()`; otherwise raise `max_steps`."
    ),
    "nonlinear_divergence": (
        "Newton's method did not converge, in the return to the level set or in an "
        "implicit solver. Take smaller steps, and check that the level can be reached "
        "and that the invariants are continuous."
    ),
    "nonfinite": (
        "A state is not finite. Check `y0` and the field, or take smaller steps."
    ),
}


def raise_on_failure(ys: PyTree, result: diffrax.RESULTS, projected: bool) -> PyTree:
    """`ys`, or an error. `projected` says whether the field is projected."""
    known = [result == getattr(diffrax.RESULTS, name) for name in _FAILURES]
    messages = [*_FAILURES.values(), "The solve failed; `return_solution` shows how."]
    return eqx.branched_error_if(
        ys,
        ~diffrax.is_okay(result),
        # Under `vmap` the largest index is reported, so success must have the least.
        jnp.argmax(jnp.array([*known, ~diffrax.is_okay(result)])),
        [message.format(kinks=_KINKS * projected) + _ADVICE for message in messages],
    )
