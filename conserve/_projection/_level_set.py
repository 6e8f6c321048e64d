"""Invariants as functions of a flat state, and the projection along their level set."""

import inspect
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ._flat import Layout
from ._gram_schmidt import unit
from ._least_norm import nearest
from ._types import Invariants, Rate, Rows, Time, Values, Vector


class AbstractProjected(eqx.Module):
    """The options that a projected field and a projected solver share."""

    invariants: eqx.AbstractVar[Invariants]
    rate: eqx.AbstractVar[Rate | None]
    scale: eqx.AbstractVar[PyTree]
    damping: eqx.AbstractVar[float]
    with_args: eqx.AbstractVar[bool]
    with_time: eqx.AbstractVar[bool]

    def __check_init__(self) -> None:
        if not callable(self.invariants):
            raise TypeError(
                "`invariants` must be one function of the state, but is a "
                f"{type(self.invariants).__name__}. To keep several, return them "
                "together: `lambda y: jnp.stack([energy(y), momentum(y)])`."
            )
        if error := _mismatch(self.invariants, 1 + self.with_args + self.with_time):
            raise TypeError(
                "`invariants` is called as `invariants(y)`. `with_args=True` adds "
                "`args` after `y`, and `with_time=True` adds `t` before it. With "
                f"`with_args={self.with_args}` and `with_time={self.with_time}` that "
                f"fails: {error}."
            )
        if self.rate is not None and (error := _mismatch(self.rate, 3)):
            raise TypeError(
                f"`rate` must be a function `(t, y, args) -> d/dt invariants`: {error}."
            )
        if not 0 <= self.damping < math.inf:
            raise ValueError(
                f"`damping` must be finite and at least 0, but is {self.damping}."
            )
        for leaf in jax.tree.leaves(self.scale):
            if isinstance(leaf, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
                continue
            if not np.all(np.isfinite(leaf) & (np.asarray(leaf) > 0)):
                raise ValueError(
                    f"`scale` must be finite and positive, but holds {leaf}."
                )


def _mismatch(function: Callable | object, arguments: int) -> TypeError | None:
    try:
        inspect.signature(function).bind(*[None] * arguments)  # pyright: ignore[reportArgumentType]
    except ValueError:
        return None  # Some built-in functions have no signature.
    except TypeError as error:
        return error


class Projection(Layout):
    """The invariants of `owner` at one time, in the metric that its `scale` sets."""

    owner: AbstractProjected
    t: Time | None
    args: PyTree
    scale: Vector | None

    def __init__(
        self, owner: AbstractProjected, t: Time | None, y: PyTree, args: PyTree
    ) -> None:
        super().__init__(y)
        self.owner, self.t, self.args, self.scale = owner, t, args, None
        if owner.scale is not None:
            self.scale = lax.stop_gradient(self.ravel_scale(owner.scale))

    def to_scaled(self, v: Vector) -> Vector:
        """`v / scale`."""
        return v if self.scale is None else v / self.scale

    def from_scaled(self, v: Vector) -> Vector:
        """`v * scale`."""
        return v if self.scale is None else v * self.scale

    def values(self, y: Vector) -> Values:
        """The invariants, as one vector."""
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
        """The invariants, and their gradients with respect to `y / scale`."""
        values, pullback = jax.vjp(self.values, y)
        if values.size == 1:
            rows = pullback(jnp.ones_like(values))[0][None]
        else:
            (rows,) = jax.vmap(pullback)(jnp.eye(values.size, dtype=y.dtype))
        return values, rows if self.scale is None else rows * self.scale[None]

    def tangent(self, y: Vector, dy: Vector) -> Vector:
        """The velocity nearest `dy` for which `∂h/∂t + ∇h · dy` is the rate of `h`."""
        target = None if self.owner.rate is None else self.rate(y)
        if self.owner.with_time:
            t = jnp.asarray(self.t)
            t = t if eqx.is_inexact_array(t) else t.astype(y.dtype)
            _, explicit = jax.jvp(lambda t: self._values(t, y), [t], [jnp.ones_like(t)])
            target = -explicit if target is None else target - explicit
        return self.nearest(y, dy, target)

    def nearest(self, y: Vector, dy: Vector, target: Values | None) -> Vector:
        """The vector nearest `dy` with `∇h · dy = target` at `y`. `None` is zero."""
        _, rows = self.linearise(y)
        if len(rows) == 0:
            return dy
        rows, factors = unit(rows)
        target = None if target is None else target * factors
        v = nearest(rows, self.to_scaled(dy), target, self.owner.damping)
        return self.from_scaled(v)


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
