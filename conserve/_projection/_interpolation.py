"""The states between a projected solver's steps."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, PyTree

from ._isolate import isolate
from ._level_set import Projection
from ._newton import mend_rounding, restore
from ._options import LevelSet
from ._types import Flag, Mask, Time, Values

# Components that are left alone keep their interpolation error, which the others cannot
# always make up for: no velocity gives the energy of a position past the turning point.
# Up to this relative residual, such a state stays as it was interpolated.
_LEEWAY = 0.01


class Target(NamedTuple):
    """Where a state is returned to. `allowance` and `noise` are as in `restore`.

    Attributes:
        level: The invariants' values.
        constant: Which of them no rate has changed; `None` if there is no rate.
        stiff: Whether to `mend_rounding` first.
    """

    level: Values
    constant: Mask | None = None
    allowance: ArrayLike = jnp.inf
    noise: ArrayLike = 0.0
    stiff: bool = False


def project_interpolated(
    owner: LevelSet,
    t: Time,
    y: PyTree,
    args: PyTree,
    target: Target,
    implicit: bool = False,
) -> tuple[PyTree, Values, Flag]:
    """`y` on the level set, the distance that is left, and whether that worked.

    If it did not, `y` is only clipped to its bounds.
    """
    projection = Projection(owner, t, y, args)
    start, box = projection.ravel(y), projection.box

    def attempt() -> tuple[PyTree, Flag]:
        level = target.level
        if target.constant is not None:
            # Between the steps, a level that moves is known no better than the state,
            # and is left as it is. A rate of zero may still have a derivative.
            values = projection.values(start)
            fixed = lax.stop_gradient(level) + (values - lax.stop_gradient(values))
            level = jnp.where(target.constant, fixed, values)
        allowance, noise = target.allowance, target.noise
        near = mend_rounding(projection, start, level) if target.stiff else start
        end = restore(
            projection, near, level, allowance, noise=noise, implicit=implicit
        )
        return (end.y, jnp.abs(end.values - level), end.miss), end.ok

    (end, drift, miss), ok = isolate(attempt)
    end = jnp.where(ok, end, start if box is None else box.clip(start))
    if projection.scale is not None:
        excused = ~ok & jnp.any(projection.scale == 0) & (miss <= _LEEWAY)
        drift = jnp.where(
            excused, jnp.abs(projection.values(end) - target.level), drift
        )
        ok |= excused
    return projection.unravel(end), lax.stop_gradient(drift), ok


class Return(eqx.Module):
    """What returns a step's interpolant to the level set, as a tree of arrays.

    diffrax gives an interpolant nothing but the step's dense information, which may
    hold only arrays, and which it starts by filling with `inf`.
    """

    arrays: PyTree
    rest: PyTree

    def __init__(
        self, owner: LevelSet, direction: ArrayLike, args: PyTree, target: Target
    ) -> None:
        contents = owner, direction, args if owner.with_args else None, target
        arrays, rest = eqx.partition(contents, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        self.arrays = [_as_float(jnp.asarray(x)) for x in leaves]
        dtypes = tuple(jnp.asarray(x).dtype for x in leaves)
        self.rest = eqxi.Static((rest, structure, dtypes))

    def __call__(self, t: Time, y: PyTree) -> PyTree:
        rest, structure, dtypes = self.rest.value
        arrays = structure.unflatten(
            x if x.dtype == dtype else x.view(dtype)
            for x, dtype in zip(self.arrays, dtypes, strict=True)
        )
        owner, direction, args, target = eqx.combine(arrays, rest)
        with jax.numpy_dtype_promotion("standard"):
            t = t * direction
        return project_interpolated(owner, t, y, args, target)[0]


def _as_float(x: jax.Array) -> jax.Array:
    wide = jnp.issubdtype(x.dtype, jnp.integer) and x.dtype.itemsize > 1
    return x.view(f"f{x.dtype.itemsize}") if wide else x


class _Interpolant(diffrax.AbstractLocalInterpolation):
    """The solver's, sheared so that it ends at the projected state, and projected."""

    t0: Time  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Time  # pyright: ignore[reportIncompatibleVariableOverride]
    inner: diffrax.AbstractLocalInterpolation
    shift: PyTree
    project: Return | None
    with_level: bool

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> PyTree:
        if t1 is not None:
            ends = (self.evaluate(t, left=left) for t in (t1, t0))
            return jax.tree.map(jnp.subtract, *ends)
        part = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        y = self.inner.evaluate(t0, None, left)
        y = jax.tree.map(
            lambda y, shift: y + part.astype(shift.dtype) * shift,
            y[0] if self.with_level else y,
            self.shift,
        )
        return y if self.project is None else self.project(t0, y)


# Not a closure: a dense solution holds this statically, and compares it under `jit`.
@dataclasses.dataclass(frozen=True)
class Interpolate:
    """Makes a step's interpolant. `with_level` says that `cls` gives `(y, level)`."""

    cls: Callable
    with_level: bool

    def __call__(
        self, *, t0: Time, t1: Time, inner: dict, shift: PyTree, project: Return | None
    ) -> _Interpolant:
        interpolant = self.cls(t0=t0, t1=t1, **inner)
        return _Interpolant(t0, t1, interpolant, shift, project, self.with_level)
