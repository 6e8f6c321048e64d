"""The return to a level set, alone and after each step of a map."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ._failures import BOUNDS, raise_if
from ._isolate import isolate
from ._level_set import Projection, as_level
from ._newton import mend_rounding, restore
from ._options import AbstractBounded, LevelSet, is_bounded, level_set
from ._types import Flag, Invariants, VectorField

_NOT_FINITE = "The state, or the level of its invariants, is not finite."
_NOT_REACHED = (
    "Newton's method did not reach the level set. Check that a state with this level "
    "exists near the given one, and that the invariants are smooth there."
)

# The place of a failure among those messages, counting from one.
Code = Int[Array, ""]
UNREACHED = 2


class ProjectedMap(AbstractBounded):
    """A map from one state to the next that keeps the invariants: a stepper.

    `ProjectedMap(step, invariants)(y, *args)` is `step(y, *args)`, returned by
    `project` to the level of `y`. Derivatives flow into `step` and `invariants`.

    Example:
        ```python
        step = conserve.ProjectedMap(lambda y: y + 0.1 * y[::-1], lambda y: y @ y)
        y = step(jnp.array([1.0, 0.0]))
        ```

    Args:
        step: Gives the next state. Further arguments and keywords are passed to it.
        invariants: A function of one state that returns a real scalar or vector.
        lower: As for `project`.
        upper: As for `project`.
        scale: As for `project`.
        damping: As for `ProjectedSolver`, if several invariants are fitted.
        throw: Whether a failure is an error. If not, the state is `inf` from then on,
            and adds nothing to any derivative. For that, `vmap` differentiates each
            member of a batch apart, which is slow for a large `step`. `train_map`
            leaves out failed windows without that cost.
    """

    step: VectorField
    invariants: Invariants
    scale: PyTree
    lower: PyTree
    upper: PyTree
    damping: float = eqx.field(static=True)
    throw: bool = eqx.field(static=True)
    _isolate: bool = eqx.field(static=True, repr=False)
    rate = None
    with_args = with_time = False

    def __init__(
        self,
        step: VectorField,
        invariants: Invariants,
        *,
        lower: PyTree = None,
        upper: PyTree = None,
        scale: PyTree = None,
        damping: float = 0.0,
        throw: bool = True,
    ) -> None:
        if not callable(step):
            raise TypeError(
                "`step` must be a function from one state to the next, but is a "
                f"{type(step).__name__}."
            )
        self.step, self.invariants = step, invariants
        self.lower, self.upper, self.scale = lower, upper, scale
        self.damping, self.throw = float(damping), throw
        self._isolate = not throw

    def __call__(self, y: PyTree, *args: PyTree, **kwargs: PyTree) -> PyTree:
        def attempt() -> tuple[tuple[PyTree, Code], Flag]:
            end, code = _advance(level_set(self), y, self.step(y, *args, **kwargs))
            return (end, code), code == 0

        (end, code), _ = isolate(attempt) if self._isolate else attempt()
        return raise_if(end, code, _failures(self)) if self.throw else end


def project(
    invariants: Invariants,
    y: PyTree,
    level: PyTree,
    lower: PyTree = None,
    upper: PyTree = None,
    scale: PyTree = None,
    throw: bool = True,
) -> PyTree:
    """The state near `y` at which `invariants` equal `level`, to rounding error.

    For linear invariants it is the nearest such state within the bounds. For others it
    is the nearest to first order in the distance. It works under `jit` and `vmap`, and
    has derivatives in all but `scale`.

    Example:
        ```python
        y = conserve.project(jnp.sum, jnp.array([-0.2, 0.5, 0.9]), 1.0, lower=0.0)
        ```

    Args:
        invariants: A function of one state that returns a real scalar or vector.
        y: A state: an array of any shape, or a PyTree.
        level: One value for each invariant.
        lower: Lower bounds: a number, or shaped like the state, with `-inf` or `None`
            where there is none.
        upper: Upper bounds, likewise.
        scale: Distance is measured in `y / scale`. Where it is 0, a component is left
            alone.
        throw: Whether a failure is an error. If not, the result is `inf`.
    """
    # As arrays, so that other values do not compile again.
    arrays = partial(jax.tree.map, lambda x: x if eqx.is_array(x) else np.asarray(x))
    owner = LevelSet(invariants, *arrays((scale, lower, upper)))
    end, code = _return(owner, *arrays((y, level)))
    return raise_if(end, code, _failures(owner)) if throw else end


def project_state(
    projection: Projection, y: PyTree, level: PyTree
) -> tuple[PyTree, Code]:
    """`y` on the level set and 0, or `inf` and the failure."""
    start = projection.ravel(y)
    level = as_level(level, jax.eval_shape(projection.values, start))

    def attempt() -> tuple[Array, Flag]:
        return restore(projection, start, level, jnp.inf)[:2]

    end, ok = isolate(attempt)
    finite = jnp.all(jnp.isfinite(start)) & jnp.all(jnp.isfinite(level))
    code = jnp.where(ok, 0, jnp.where(finite, UNREACHED, 1))
    return projection.unravel(jnp.where(ok, end, jnp.inf)), code


@eqx.filter_jit
def _return(owner: LevelSet, y: PyTree, level: PyTree) -> tuple[PyTree, Code]:
    return project_state(Projection(owner, None, y, None), y, level)


@eqx.filter_jit
def _advance(owner: LevelSet, y: PyTree, proposal: PyTree) -> tuple[PyTree, Code]:
    projection = Projection(owner, None, y, None)
    shapes = lambda tree: jax.tree.map(jnp.shape, tree)
    if shapes(proposal) != shapes(y):
        raise ValueError(
            f"`step` must return a state like the one it is given, {shapes(y)}, but "
            f"returned {shapes(proposal)}."
        )
    level = projection.values(projection.ravel(y))
    end, code = project_state(projection, proposal, level)
    # Newton's method stops on one side of the level, and the next step would keep that.
    end = mend_rounding(projection, projection.ravel(end), level)
    return projection.unravel(end), code


def _failures(owner: AbstractBounded) -> list[str]:
    return [_NOT_FINITE, BOUNDS * is_bounded(owner) + _NOT_REACHED]
