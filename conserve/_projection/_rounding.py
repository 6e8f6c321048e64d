"""How much of a function's value may be rounding error."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree

from ._types import Values, Vector

# These move numbers without rounding them. Each result that is counted costs XLA a
# kernel, and most of an invariant's operations are of this kind.
_EXACT = frozenset(
    {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "copy", "pad"}
    | {"slice", "dynamic_slice", "gather", "split", "concatenate", "stack", "unstack"}
    | {"select_n", "neg", "abs", "max", "min", "iota", "stop_gradient"}
)


def rounding_error(function: Callable[[Vector], Values], y: Vector) -> Values:
    """A first-order bound on the error of `function(y)`, however much cancels in it.

    It is `Σ eps |v| |∂function/∂v|` over all rounded results `v` (Higham, Accuracy
    and Stability of Numerical Algorithms, §3.3). A loop, a branch or a function with a
    custom derivative counts as one operation.
    """
    traced = jax.make_jaxpr(function)(y)
    stop = lambda x: lax.stop_gradient(x) if eqx.is_inexact_array(x) else x
    consts, y = jax.tree.map(stop, (traced.consts, y))

    def perturbed(errors: list[Array] | None) -> tuple[Values, list[Array]]:
        results = []

        def visit(v: Array) -> Array:
            results.append(v)
            return v if errors is None else v + errors[len(results) - 1]

        return _evaluate(traced.jaxpr, consts, [y], visit)[0], results

    zeros = [jnp.zeros_like(v) for v in jax.eval_shape(perturbed, None)[1]]
    bound = jnp.zeros(traced.out_avals[0].shape, y.dtype)
    if not zeros:
        return bound
    slopes, results = jax.jacrev(perturbed, has_aux=True)(zeros)
    for slope, v in zip(slopes, results, strict=True):
        terms = jnp.abs(slope * v[None]).reshape(len(bound), v.size)
        bound += (jnp.finfo(v.dtype).eps * jnp.nansum(terms, axis=1)).astype(y.dtype)
    return bound


def _evaluate(
    jaxpr: core.Jaxpr, consts: list, args: list, visit: Callable[[Array], Array]
) -> list[PyTree]:
    """Runs `jaxpr`, and passes each rounded result through `visit`."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))
    read = lambda v: v.val if isinstance(v, core.Literal) else values[v]
    for eqn in jaxpr.eqns:
        if eqn.primitive is core.primitives.jit_p:
            inner = eqn.params["jaxpr"]
            out = _evaluate(inner.jaxpr, inner.consts, [*map(read, eqn.invars)], visit)
        else:
            inputs = [*dict.fromkeys(v for v in eqn.invars if isinstance(v, core.Var))]
            alone = jaxpr.replace(
                constvars=[], invars=inputs, outvars=eqn.outvars, eqns=[eqn]
            )
            out = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))(*map(read, inputs))
            if eqn.primitive.name not in _EXACT:
                out = [visit(v) if eqx.is_inexact_array(v) else v for v in out]
        values.update(zip(eqn.outvars, out, strict=True))
    return [*map(read, jaxpr.outvars)]
