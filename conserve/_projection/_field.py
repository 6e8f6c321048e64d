"""A vector field that keeps invariants in continuous time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import PyTree

from ._level_set import Projection, check_options


class ProjectedField(eqx.Module):
    """A vector field without the part that would change the invariants.

    It is called as `f(t, y, args)`, and goes into `diffrax.ODETerm`. The exact flow
    keeps the invariants, but a solver's steps do so only to its tolerance: use
    `conserve.solve` or `ProjectedSolver` to keep them to rounding error.

    The gradients may be dependent, vanish, or differ in size by any factor. Time and
    memory are linear in the size of the state.

    Derivatives flow into both `field` and `invariants`, so an optimiser of your own
    trains both. The training stages of this library freeze `invariants` by default. To
    freeze them by hand, differentiate with respect to the inner field alone:

    ```python
    @eqx.filter_grad
    def loss(field, invariants):
        f = conserve.ProjectedField(field, invariants)
        ...
    ```

    Args:
        field: A diffrax vector field, `(t, y, args) -> dy`. `y` may be a PyTree.
        invariants: A function of one state that returns a scalar or a vector. With an
            empty vector the field is left as it is.
        damping: A ridge on the Gram matrix of the unit gradients. Leave it at 0 for
            exact invariants. For fitted ones use about `1e-4`: where their gradients
            are nearly parallel, the difference between them is mostly error, and
            projecting it out can bring the motion to a halt.
        scale: The typical size of each component, shaped like the state. The
            projection is orthogonal in `y / scale`, and so independent of the units.
            By default it is orthogonal in `y`. No derivative flows into it.
        with_args: Whether to call `invariants(y, args)` instead of `invariants(y)`.
    """

    field: Callable[..., PyTree]
    invariants: Callable[..., PyTree]
    scale: PyTree
    damping: float = eqx.field(static=True)
    with_args: bool = eqx.field(static=True)

    def __init__(
        self,
        field: Any,
        invariants: Any,
        *,
        damping: float = 0.0,
        scale: PyTree = None,
        with_args: bool = False,
    ) -> None:
        check_field(field)
        check_options(invariants, damping, scale, with_args)
        self.field = field
        self.invariants = invariants
        self.scale = scale
        self.damping = float(damping)
        self.with_args = with_args

    def __call__(self, t: Any, y: PyTree, args: PyTree = None) -> PyTree:
        projection = Projection(self, y, args)
        dy = projection.ravel(self.field(t, y, args), "The field's value")
        return projection.unravel(projection.tangent(projection.ravel(y), dy))


def check_field(field: Any) -> None:
    if not callable(field):
        raise TypeError(
            "`field` must be a function `(t, y, args) -> dy`, but is a "
            f"{type(field).__name__}. If it is an `ODETerm`, pass its `.vector_field`."
        )
