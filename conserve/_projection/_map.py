"""The return to a level set, alone and after each step of a map."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ._isolate import isolate
from ._level_set import AbstractProjected, Projection
from ._newton import restore
from ._types import Flag, Invariants, VectorField


class ProjectedMap(AbstractProjected):
    """A map from one state to the next that keeps the invariants.

    Example:
        ```python
        step = conserve.ProjectedMap(lambda y: y + 0.1 * y[::-1], lambda y: y @ y)
        y = step(jnp.array([1.0, 0.0]))
        ```
    """

    step: VectorField
    invariants: Invariants
    scale: PyTree
    damping: float = eqx.field(static=True)
    throw: bool = eqx.field(static=True)
    rate = None
    with_args = with_time = False

    def __init__(
        self,
        step: VectorField,
        invariants: Invariants,
        *,
        scale: PyTree = None,
        damping: float = 0.0,
        throw: bool = True,
    ) -> None:
        self.step, self.invariants, self.scale = step, invariants, scale
        self.damping, self.throw = float(damping), throw

    def __call__(self, y: PyTree, *args: PyTree, **kwargs: PyTree) -> PyTree:
        return _return(
            self, self.step(y, *args, **kwargs), lambda p: p.values(p.ravel(y))
        )


def project(
    invariants: Invariants,
    y: PyTree,
    level: PyTree,
    lower: PyTree = None,
    upper: PyTree = None,
    scale: PyTree = None,
    throw: bool = True,
) -> PyTree:
    """The state near `y` at which `invariants` equal `level`.

    Example:
        ```python
        y = conserve.project(jnp.sum, jnp.array([0.5, 0.7]), 1.0)
        ```
    """
    if lower is not None or upper is not None:
        raise NotImplementedError("Bounds.")
    owner = ProjectedMap(lambda y: y, invariants, scale=scale, throw=throw)
    flat = jnp.concatenate([jnp.ravel(jnp.asarray(x)) for x in jax.tree.leaves(level)])
    return _return(owner, y, lambda p: flat.astype(p.ravel(y).dtype))


def _return(owner: ProjectedMap, y: PyTree, level: Callable) -> PyTree:
    def attempt() -> tuple[PyTree, Flag]:
        projection = Projection(owner, None, y, None)
        end = restore(projection, projection.ravel(y), level(projection), jnp.inf)
        return projection.unravel(end.y), end.ok

    out, ok = isolate(attempt)
    out = jax.tree.map(lambda x: jnp.where(ok, x, jnp.inf), out)
    if owner.throw:
        out = eqx.error_if(out, ~ok, "The level set was not reached.")
    return out
