"""The projection: onto a level set's tangent space, and back to the set itself."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int, PyTree

from ._gram_schmidt import Rows, Scalar, Values, Vector, dot, least_step, sweep, unit

Flag = Bool[Array, ""]

# At a double root, such as a circular orbit, an iteration gains only a factor of 4.
_MAX_ITERATIONS = 32
# A ridge slows the field where the gradients' errors dominate, but lets it pass. An
# exact return must let go well before that, or it pins the state where the set ends.
_LET_GO = 30
_WEAK = 0.1


def check_options(
    invariants: Any, damping: Any, scale: PyTree, with_args: bool
) -> None:
    """Checks the arguments that the field and the solver share."""
    if not callable(invariants):
        raise TypeError(
            "`invariants` must be one function of the state, but is a "
            f"{type(invariants).__name__}. To keep several, return them together: "
            "`lambda y: jnp.stack([energy(y), momentum(y)])`."
        )
    try:
        inspect.signature(invariants).bind(*[None] * (1 + with_args))
    except ValueError:
        pass  # Some built-in functions have no signature.
    except TypeError as error:
        raise TypeError(
            "`invariants` is called as `invariants(y)`, or as `invariants(y, args)` "
            f"if `with_args=True`. With `with_args={with_args}` that fails: {error}."
        ) from None
    if not 0 <= damping < math.inf:
        raise ValueError(f"`damping` must be finite and at least 0, but is {damping}.")
    for leaf in jax.tree.leaves(scale):
        if isinstance(leaf, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
            continue
        if not np.all(np.isfinite(leaf) & (np.asarray(leaf) > 0)):
            raise ValueError(f"`scale` must be finite and positive, but holds {leaf}.")


class _Newton(NamedTuple):
    y: Vector
    rows: Rows
    factors: Values
    used: Bool[Array, " invariants"]
    length: Scalar
    floor: Scalar
    left: Int[Array, ""]
    done: Flag
    ok: Flag


class Projection:
    """Invariants as a function of a flat state, in the metric that `scale` sets."""

    invariants: Callable[[PyTree], PyTree]
    unravel: Callable[[Vector], PyTree]
    like: PyTree
    scale: Vector | None
    damping: float

    def __init__(self, owner: Any, y: PyTree, args: PyTree) -> None:
        """Takes the options from `owner`, a projected field or solver."""
        invariants, scale = owner.invariants, owner.scale
        if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(y)):
            raise TypeError(
                "Complex states cannot be projected. Keep the real and imaginary parts "
                "as two real arrays."
            )
        self.like = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, 0.0)), y)
        _, self.unravel = ravel_pytree(self.like)
        self.invariants = (
            (lambda y: invariants(y, args)) if owner.with_args else invariants
        )
        self.damping = owner.damping
        self.scale = (
            None if scale is None else lax.stop_gradient(self.ravel(scale, "`scale`"))
        )

    def ravel(self, tree: PyTree, name: str = "The state") -> Vector:
        """Flattens `tree`, after broadcasting it to the state's shapes and dtypes."""

        def spread(x: Any, like: PyTree) -> PyTree:
            return jax.tree.map(
                lambda y: jnp.broadcast_to(jnp.asarray(x, y.dtype), y.shape), like
            )

        try:
            if eqx.is_array(self.like):
                return spread(tree, self.like).ravel()
            return ravel_pytree(jax.tree.map(spread, tree, self.like))[0]
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must have the structure and shapes of the state, "
                f"{eqx.tree_pformat(self.like)}, but is {eqx.tree_pformat(tree)}."
            ) from None

    def values(self, y: Vector) -> Values:
        """The invariants, as one vector."""
        # Accelerators round float32 matrix products to fewer bits by default.
        with jax.default_matmul_precision("highest"):
            out = self.invariants(self.unravel(y))
        leaves = jax.tree.leaves(out)
        if not leaves or not all(
            eqx.is_array_like(x) and jnp.issubdtype(jnp.result_type(x), jnp.floating)
            for x in leaves
        ):
            raise TypeError(
                "`invariants` must return a real floating-point scalar or vector, but "
                f"returned {eqx.tree_pformat(out)}."
            )
        return jnp.concatenate([jnp.ravel(x).astype(y.dtype) for x in leaves])

    def linearise(self, y: Vector) -> tuple[Values, Rows]:
        """The invariants, and their gradients with respect to `y / scale`."""
        values, pullback = jax.vjp(self.values, y)
        if values.size == 1:
            rows = pullback(jnp.ones_like(values))[0][None]
        else:
            (rows,) = jax.vmap(pullback)(jnp.eye(values.size, dtype=y.dtype))
        return values, rows if self.scale is None else rows * self.scale

    def tangent(self, y: Vector, dy: Vector) -> Vector:
        """Removes from `dy` the part that changes the invariants at `y`."""
        _, rows = self.linearise(y)
        if len(rows) == 0:
            return dy
        rows, _ = unit(rows)
        v = dy if self.scale is None else dy / self.scale
        if self.damping:
            # Orthogonalising [U, √λ I] applies (UUᵀ + λI)⁻¹ without forming UUᵀ, whose
            # condition number is the square of U's.
            ridge = math.sqrt(self.damping) * jnp.eye(len(rows), dtype=y.dtype)
            rows = jnp.concatenate([rows, ridge], axis=1)
            v = jnp.pad(v, (0, len(rows)))
        remove = lambda v, q, *_: v - dot(v, q) * q
        # A remainder of length s has a direction that is wrong by eps / s, and to
        # ignore it is wrong by s. The two meet at s² = eps.
        v = sweep(rows, jnp.finfo(y.dtype).eps, remove, v, pivot=not self.damping)
        v = v[: y.size]
        return v if self.scale is None else v * self.scale

    def restore(self, start: Vector, level: Values) -> tuple[Vector, Flag]:
        """Newton's method from `start` to the level set, and whether it got there."""
        finite = jnp.all(jnp.isfinite(start))
        if level.size == 0:
            return start, finite
        eps = jnp.finfo(start.dtype).eps
        scale = 1 if self.scale is None else self.scale
        inf = jnp.array(jnp.inf, start.dtype)

        def iterate(old: _Newton) -> _Newton:
            values, rows = self.linearise(old.y)
            # Rounding the state and the value changes an invariant by eps * size.
            size = jnp.abs(level) + jnp.sum(jnp.abs(rows * (old.y / scale)), axis=1)
            extent = jnp.max(jnp.abs(old.y / scale))
            rows, factors = unit(rows)
            # Fitted invariants disagree a little, so an iteration that swapped one for
            # another could go back and forth for ever. What is let go stays so.
            step, used, weakest = least_step(
                jnp.where(old.used[:, None], rows, 0) if self.damping else rows,
                (level - values) * factors,
                eps * size * factors,
                old.floor,
                extent,
            )
            y = old.y + step * scale

            def within(values: Values, tolerance: Any) -> Flag:
                # An invariant that was left out follows the others, unless its level
                # contradicts theirs or, if it is fitted, it differs by its error.
                bound = jnp.where(used, tolerance, jnp.maximum(tolerance, eps**0.5))
                excused = ~used & (factors > 0) & (self.damping > 0)
                error = jnp.abs(level - values)
                close = (error <= bound * size) | excused
                return jnp.all(close & jnp.isfinite(error) & jnp.isfinite(size))

            # After a step far below √eps, what remains is rounding error.
            length = jnp.max(jnp.abs(step))
            short = length <= 0.1 * eps**0.5 * extent
            converged = within(self.values(y), jnp.where(short, 32, 2) * eps)
            stalled = ~converged & (length >= 0.7 * old.length)
            # While the gradients hardly turn, Newton's steps must shrink. If they do
            # not, the residual is rounding error inside the invariant, as in 1 - cos q.
            straight = jnp.sum((rows - old.rows) ** 2) <= 0.01 * weakest
            straight &= jnp.all(jnp.abs(factors - old.factors) <= 0.1 * factors)
            straight &= jnp.all(used == old.used)
            noise = stalled & within(values, jnp.where(straight, 0.05, 16 * eps))
            # Where fitted gradients are nearly dependent, their common level set can
            # end in mid-orbit. Start again without the weakest direction.
            retreat = stalled & ~noise & (weakest < _WEAK) & (self.damping > 0)
            ok = converged | noise
            return _Newton(
                y=jnp.where(retreat, start, jnp.where(noise, old.y, y)),
                rows=lax.stop_gradient(rows),
                factors=lax.stop_gradient(factors),
                used=used,
                length=lax.stop_gradient(jnp.where(retreat, inf, length)),
                floor=lax.stop_gradient(jnp.where(retreat, 4 * weakest, old.floor)),
                left=old.left - 1,
                done=ok | ~jnp.isfinite(length) | (old.left == 1),
                ok=ok,
            )

        first = _Newton(
            y=start,
            rows=jnp.zeros((level.size, start.size), start.dtype),
            factors=jnp.zeros_like(level),
            used=jnp.ones(level.size, bool),
            length=inf,
            floor=jnp.array(min(max(eps, _LET_GO * self.damping), _WEAK), start.dtype),
            left=jnp.array(_MAX_ITERATIONS, jnp.int32),
            done=~finite,
            ok=jnp.array(False, bool),
        )
        last = _loop((eqx.filter_closure_convert(iterate, first), first))
        return last.y, last.ok


@eqx.filter_custom_jvp
def _loop(problem: Any) -> Any:
    iterate, first = problem
    return lax.while_loop(
        lambda state: ~state.done, lambda state: iterate(state), first
    )


@_loop.def_jvp
def _loop_jvp(primals: Any, tangents: Any) -> Any:
    # Derivatives go through the iterations: the implicit shortcut drops a term of the
    # size of the correction, which adds up if the field is not tangent. Reverse mode
    # needs a scan for that, whose idle iterations a plain solve should not pay for.
    def scan(problem: Any) -> _Newton:
        iterate, first = problem

        def advance(old: _Newton) -> _Newton:
            return jax.tree.map(partial(jnp.where, old.done), old, iterate(old))

        @partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        def body(old: _Newton, _: None) -> tuple[_Newton, None]:
            return lax.cond(eqxi.unvmap_all(old.done), lambda x: x, advance, old), None

        return lax.scan(body, first, length=_MAX_ITERATIONS)[0]

    return eqx.filter_jvp(scan, primals, tangents)
