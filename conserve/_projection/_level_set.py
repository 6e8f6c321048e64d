"""Invariants as functions of a flat state, and the projection along their level set."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ._bounds import Box, Components, active_bounds
from ._flat import Layout
from ._gram_schmidt import dot, unit
from ._least_norm import nearest
from ._options import AbstractBounded, is_bounded
from ._options import AbstractProjected as AbstractProjected
from ._types import Rows, Scalar, Time, Values, Vector


class AbstractProjection(abc.ABC):
    """Invariants of a flat state, in the metric that `scale` sets.

    Attributes:
        scale: Where it is 0, a component is left alone.
        box: The bounds on the state.
    """

    damping: float
    scale: Vector | None = None
    box: Box | None = None

    @abc.abstractmethod
    def values(self, y: Vector) -> Values:
        """The invariants, as one vector."""

    @abc.abstractmethod
    def linearise(self, y: Vector) -> tuple[Values, Rows]:
        """The invariants, and their gradients."""

    def gradients(self, y: Vector) -> Rows:
        return self.linearise(y)[1]

    def to_scaled(self, v: Vector) -> Vector:
        """`v / scale`, and 0 for a component that is left alone."""
        if self.scale is None:
            return v
        return v / jnp.where(self.scale > 0, self.scale, jnp.inf)

    def from_scaled(self, v: Vector) -> Vector:
        """`v * scale`."""
        return v if self.scale is None else v * self.scale

    def scaled_rows(self, gradients: Rows, free: Components | None = None) -> Rows:
        """The gradients with respect to `y / scale`, in the `free` components."""
        rows = gradients if self.scale is None else gradients * self.scale[None]
        return rows if free is None else jnp.where(free[None], rows, 0)

    def movable(self, box: Box) -> Box:
        """`box`, without the bounds of components that are left alone."""
        if self.scale is None:
            return box
        moves = self.scale > 0
        return Box(
            jnp.where(moves, box.lower, -jnp.inf), jnp.where(moves, box.upper, jnp.inf)
        )

    def pin(
        self,
        box: Box,
        v: Vector,
        gradients: Rows,
        residual: Values,
        *,
        margin: Scalar | float = 0.0,
        damping: float = 0.0,
    ) -> tuple[Vector, Components]:
        """Puts `v` on the bounds that it meets once `gradients @ change = residual`.

        A component that is on a bound stays there against a pull of up to `margin`.
        Also returns which components remain free.
        """
        scale = 1 if self.scale is None else jnp.where(self.scale > 0, self.scale, 1)
        changes = Box((box.lower - v) / scale, (box.upper - v) / scale)
        side = (v == box.upper).astype(v.dtype) - (v == box.lower).astype(v.dtype)
        below, above = active_bounds(
            self.scaled_rows(gradients), residual, changes, margin * side, damping
        )
        return box.pin(v, below, above), ~(below | above)

    def nearest(
        self, y: Vector, dy: Vector, target: Values | None, box: Box | None = None
    ) -> Vector:
        """The vector in `box` nearest `dy` with `∇h · dy = target` at `y`.

        A `target` of `None` is zero.
        """
        gradients, free = self.gradients(y), None
        if box is not None:
            residual = (0 if target is None else target) - dot(gradients, dy)
            dy, free = self.pin(box, dy, gradients, residual, damping=self.damping)
        if len(gradients) == 0:
            return dy
        if self.scale is not None:
            free = self.scale > 0 if free is None else free & (self.scale > 0)
        if free is not None:
            fixed = dot(gradients, jnp.where(free, 0, dy))
            target = -fixed if target is None else target - fixed
        rows, factors = unit(self.scaled_rows(gradients, free))
        target = None if target is None else target * factors
        v = self.from_scaled(nearest(rows, self.to_scaled(dy), target, self.damping))
        return v if free is None else jnp.where(free, v, dy)


class Projection(Layout, AbstractProjection):
    """The invariants of `owner` at one time."""

    owner: AbstractProjected
    t: Time | None
    args: PyTree

    def __init__(
        self, owner: AbstractProjected, t: Time | None, y: PyTree, args: PyTree
    ) -> None:
        super().__init__(y)
        self.owner, self.t, self.args, self.damping = owner, t, args, owner.damping
        if owner.scale is not None:
            self.scale = lax.stop_gradient(self.ravel_scale(owner.scale))
        if isinstance(owner, AbstractBounded) and is_bounded(owner):
            self.box = Box(
                self.ravel_bound(owner.lower, -math.inf, "`lower`"),
                self.ravel_bound(owner.upper, math.inf, "`upper`"),
            )

    def values(self, y: Vector) -> Values:
        return self._values(self.t, y)

    def _values(self, t: Time | None, y: Vector) -> Values:
        owner = self.owner
        arguments = [t] * owner.with_time, [self.args] * owner.with_args
        # Accelerators round float32 matrix products to fewer bits by default.
        with jax.default_matmul_precision("highest"):
            out = owner.invariants(*arguments[0], self.unravel(y), *arguments[1])
        return _vector(out, "invariants", jnp.floating, y.dtype)

    def rate(self, y: Vector) -> Values:
        """The rate that the invariants are given, as one vector."""
        assert self.owner.rate is not None
        out = self.owner.rate(self.t, self.unravel(y), self.args)
        rate = _vector(out, "rate", jnp.number, y.dtype)
        if rate.shape != (values := jax.eval_shape(self.values, y)).shape:
            raise ValueError(
                f"`rate` returns {rate.size} values, but `invariants` returns "
                f"{values.size}. Give each invariant a rate: 0 if it is conserved."
            )
        return rate

    def linearise(self, y: Vector) -> tuple[Values, Rows]:
        values, pullback = jax.vjp(self.values, y)
        if values.size == 1:
            rows = pullback(jnp.ones_like(values))[0][None]
        else:
            (rows,) = jax.vmap(pullback)(jnp.eye(values.size, dtype=y.dtype))
        return values, rows

    def tangent(self, y: Vector, dy: Vector) -> Vector:
        """The velocity nearest `dy` for which `∂h/∂t + ∇h · dy` is the rate of `h`."""
        target = None if self.owner.rate is None else self.rate(y)
        if self.owner.with_time:
            t = jnp.asarray(self.t)
            t = t if eqx.is_inexact_array(t) else t.astype(y.dtype)
            _, explicit = jax.jvp(lambda t: self._values(t, y), [t], [jnp.ones_like(t)])
            target = -explicit if target is None else target - explicit
        cone = None
        if self.box is not None:
            # On a bound, the velocity may not point outwards.
            lower, upper = self.movable(self.box)
            zeros = jnp.zeros_like(y)
            cone = Box(
                jnp.where(y <= lower, zeros, -jnp.inf),
                jnp.where(y >= upper, zeros, jnp.inf),
            )
        return self.nearest(y, dy, target, cone)


def as_level(level: PyTree, values: Values | jax.ShapeDtypeStruct) -> Values:
    """`level` as a vector like the invariants' `values`."""
    parts = [jnp.ravel(x).astype(values.dtype) for x in jax.tree.leaves(level)]
    if (count := sum(map(len, parts))) != values.size:
        raise ValueError(
            f"`level` has {count} values, but `invariants` returns {values.size}."
        )
    return jnp.concatenate([jnp.zeros(0, values.dtype), *parts])


def _vector(out: PyTree, name: str, kind: type, dtype: np.dtype) -> Values:
    leaves = jax.tree.leaves(out)
    real = lambda x: jnp.issubdtype(jnp.result_type(x), kind) and jnp.isrealobj(x)
    if not leaves or not all(eqx.is_array_like(x) and real(x) for x in leaves):
        raise TypeError(
            f"`{name}` must return a real floating-point scalar or vector, but "
            f"returned {eqx.tree_pformat(out)}. Of a complex value, return the `.real` "
            "part, and the `.imag` part too unless it is always zero."
        )
    return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in leaves])
