"""The options of a projection, and their checks."""

import inspect
import math
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ._backend import is_traced
from ._types import Invariants, Rate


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
        if self.scale is not None and not is_traced(self.scale):
            scale = np.concatenate([np.ravel(x) for x in jax.tree.leaves(self.scale)])
            if not (np.all(np.isfinite(scale) & (scale >= 0)) and scale.any()):
                raise ValueError(
                    "`scale` must be finite and positive, or 0 for some components "
                    f"that are to be left alone, but holds {scale}."
                )


class AbstractBounded(AbstractProjected):
    """With bounds on the state."""

    lower: eqx.AbstractVar[PyTree]
    upper: eqx.AbstractVar[PyTree]

    def __check_init__(self) -> None:
        check_bounds(self.lower, self.upper)


class LevelSet(AbstractBounded):
    """What a return to the level set needs, without any field, solver or rate."""

    invariants: Invariants
    scale: PyTree = None
    lower: PyTree = None
    upper: PyTree = None
    damping: float = eqx.field(static=True, default=0.0)
    with_args: bool = eqx.field(static=True, default=False)
    with_time: bool = eqx.field(static=True, default=False)
    rate = None


def level_set(owner: AbstractBounded) -> LevelSet:
    return LevelSet(  # pyright: ignore[reportCallIssue]
        invariants=owner.invariants,
        scale=owner.scale,
        lower=owner.lower,
        upper=owner.upper,
        damping=owner.damping,
        with_args=owner.with_args,
        with_time=owner.with_time,
    )


def is_bounded(owner: object) -> bool:
    return isinstance(owner, AbstractBounded) and not (
        owner.lower is None and owner.upper is None
    )


def check_bounds(lower: PyTree, upper: PyTree) -> None:
    """Refuses what is wrong whatever the state. The rest fails when it is used."""
    if is_traced((lower, upper)):
        return
    lows, highs = ([np.asarray(x) for x in jax.tree.leaves(b)] for b in (lower, upper))
    if not all(np.all(x < np.inf) for x in [*lows, *(-1.0 * x for x in highs)]):
        raise ValueError(
            "No state is within these bounds: one is NaN, or infinite on the wrong "
            "side. For a component without a bound, use `-inf` in `lower` and `inf` in "
            "`upper`."
        )
    if jax.tree.structure(lower) == jax.tree.structure(upper):
        for low, high in zip(lows, highs, strict=True):
            comparable = low.shape == high.shape or 1 in (low.size, high.size)
            if comparable and np.any(low > high):
                raise ValueError(
                    f"The bounds cannot be met: `lower` holds {low}, which exceeds "
                    f"{high} in `upper`."
                )


def _mismatch(function: Callable | object, arguments: int) -> TypeError | None:
    try:
        inspect.signature(function).bind(*[None] * arguments)  # pyright: ignore[reportArgumentType]
    except ValueError:
        return None  # Some built-in functions have no signature.
    except TypeError as error:
        return error
