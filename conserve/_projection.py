"""The projection: onto a level set's tangent space, and back to the set itself."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

Vector = Float[Array, " state"]
Values = Float[Array, " invariants"]
Rows = Float[Array, "invariants state"]

_UNROLL = 4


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


class Projection(eqx.Module):
    """Invariants as a function of a flat state, in the metric that `scale` sets."""

    invariants: Callable[[PyTree], PyTree]
    unravel: Callable[[Vector], PyTree]
    like: PyTree
    scale: Vector | None
    damping: float

    def __init__(
        self,
        invariants: Callable[..., PyTree],
        y: PyTree,
        args: PyTree,
        *,
        damping: float,
        scale: PyTree,
        with_args: bool,
    ) -> None:
        if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(y)):
            raise TypeError(
                "Complex states cannot be projected. Keep the real and imaginary parts "
                "as two real arrays."
            )
        self.like = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, 0.0)), y)
        _, self.unravel = ravel_pytree(self.like)
        self.invariants = (lambda y: invariants(y, args)) if with_args else invariants
        self.damping = damping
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
        rows, _ = _unit(rows)
        v = dy if self.scale is None else dy / self.scale
        if self.damping:
            # Orthogonalising [U, √λ I] applies (UUᵀ + λI)⁻¹ without forming UUᵀ, whose
            # condition number is the square of U's.
            ridge = math.sqrt(self.damping) * jnp.eye(len(rows), dtype=y.dtype)
            rows = jnp.concatenate([rows, ridge], axis=1)
            v = jnp.pad(v, (0, len(rows)))
        v = _sweep(rows, lambda v, q, *_: v - jnp.sum(v * q) * q, v)[: y.size]
        return v if self.scale is None else v * self.scale


def _unit(rows: Rows) -> tuple[Rows, Values]:
    """Returns rows of length one and the factors that made them; 0 if one vanishes."""
    info = jnp.finfo(rows.dtype)
    # Dividing by the largest entry first keeps the squares from overflowing or
    # underflowing. It cancels in the result, so it needs no derivative.
    largest = lax.stop_gradient(jnp.max(jnp.abs(rows), axis=1))
    vanishes = largest < info.tiny / info.eps
    first = jnp.where(vanishes, 0, 1 / largest)
    rows = rows * first[:, None]
    second = lax.rsqrt(jnp.where(vanishes, 1, jnp.sum(rows**2, axis=1)))
    return rows * second[:, None], first * second


def _sweep(
    rows: Float[Array, "invariants columns"],
    visit: Callable[..., PyTree],
    carry: PyTree,
) -> PyTree:
    """Modified Gram–Schmidt with pivoting, on rows of about unit length."""
    # A remainder of length s has a direction that is wrong by eps / s, and ignoring it
    # is wrong by s. The two meet at s² = eps.
    floor = jnp.finfo(rows.dtype).eps

    def step(state: PyTree, pivot: Any) -> tuple[PyTree, None]:
        rows, carry = state
        squares = jnp.sum(rows**2, axis=1)
        pivot = jnp.argmax(squares) if pivot is None else pivot
        chosen = jnp.arange(len(rows)) == pivot
        row = jnp.sum(jnp.where(chosen[:, None], rows, 0), axis=0)
        square = jnp.sum(row**2)
        dependent = square <= floor
        inverse = jnp.where(dependent, 0, lax.rsqrt(jnp.where(dependent, 1, square)))
        q = row * inverse
        overlaps = jnp.sum(rows * q, axis=1)
        rows = jnp.where(chosen[:, None], 0, rows - overlaps[:, None] * q)
        return (rows, visit(carry, q, chosen, inverse, overlaps)), None

    state = rows, carry
    if len(rows) > _UNROLL:
        return lax.scan(step, state, length=len(rows))[0][1]
    for i in range(len(rows)):
        state, _ = step(state, i if len(rows) <= 2 else None)
    return state[1]
