"""A vector field that keeps invariants in continuous time."""

import equinox as eqx
from jaxtyping import PyTree

from ._level_set import Projection
from ._options import AbstractBounded
from ._types import Invariants, Rate, Time, VectorField


class ProjectedField(AbstractBounded):
    r"""A vector field without the part that would change the invariants.

    With the invariants' gradients as the columns of $G$, and their rate $r$, it is

    $$
    f + G\, (G^T G)^{-1} (r - G^T f).
    $$

    It is called as `f(t, y, args)`, and goes into `diffrax.ODETerm`. The exact flow
    keeps the invariants, but a solver's steps do so only to its tolerance: use
    `conserve.solve` or `ProjectedSolver` to keep them to rounding error.

    The gradients may be dependent, vanish, or differ in size by any factor. Time and
    memory are linear in the size of the state.

    Derivatives flow into `field`, `invariants` and `rate`, so an optimiser of your own
    trains all. The training stages of this library freeze `invariants` by default, but
    cannot see a `ProjectedField` that is built inside a module's `__call__`: build it
    in `__init__`, or pass the stage `frozen=lambda m: m.invariants`. In a loop of your
    own, differentiate with respect to the inner field alone:

    ```python
    @eqx.filter_grad
    def loss(field, invariants):
        f = conserve.ProjectedField(field, invariants)
        ...
    ```

    Example:
        ```python
        guess = lambda t, y, args: jnp.array([y[1], -y[0]])
        energy = lambda y: y @ y / 2
        friction = lambda t, y, args: -0.1 * y[1] ** 2
        field = conserve.ProjectedField(guess, energy, rate=friction)
        ys = conserve.solve(field, jnp.linspace(0, 10, 50), jnp.array([1.0, 0.0]))
        ```

    Args:
        field: A diffrax vector field, `(t, y, args) -> dy`. `y` may be a PyTree, and
            complex.
        invariants: A function of one state that returns a real scalar or vector. With
            an empty vector the field is left as it is.
        rate: `rate(t, y, args)` is the invariants' derivative along the solution, with
            one value for each. By default they are constant.
        damping: A ridge on the Gram matrix of the unit gradients. Leave it at 0 for
            exact invariants. For fitted ones use about `1e-4`: where their gradients
            are nearly parallel, the difference between them is mostly error, and
            projecting it out can bring the motion to a halt.
        scale: The typical size of each component, shaped like the state. The
            projection is orthogonal in `y / scale`, and so independent of the units.
            By default it is orthogonal in `y`. Where it is 0, the component's rate is
            left alone: `scale=jnp.array([0, 1])` keeps `q' = v`. No derivative flows
            into it.
        lower: Lower bounds on the state: a number, or shaped like the state, with
            `-inf` or `None` where there is none. On a bound, the result is the nearest
            velocity that keeps the invariants and does not point outwards. The field
            jumps there, so solve with `conserve.solve`, or give `ProjectedSolver` the
            bounds too: a plain solver overshoots them, and its gradients miss the jump.
        upper: Upper bounds, likewise.
        with_args: Whether `invariants` takes `args` after `y`.
        with_time: Whether `invariants` takes `t` before `y`.
    """

    field: VectorField
    invariants: Invariants
    scale: PyTree
    damping: float = eqx.field(static=True)
    with_args: bool = eqx.field(static=True)
    rate: Rate | None = None
    with_time: bool = eqx.field(static=True, default=False)
    lower: PyTree = None
    upper: PyTree = None

    def __init__(
        self,
        field: VectorField,
        invariants: Invariants,
        *,
        rate: Rate | None = None,
        damping: float = 0.0,
        scale: PyTree = None,
        with_args: bool = False,
        with_time: bool = False,
        lower: PyTree = None,
        upper: PyTree = None,
    ) -> None:
        check_field(field)
        self.field = field
        self.invariants = invariants
        self.scale = scale
        self.damping = float(damping)
        self.with_args = with_args
        self.rate = rate
        self.with_time = with_time
        self.lower = lower
        self.upper = upper

    def __call__(self, t: Time | None, y: PyTree, args: PyTree = None) -> PyTree:
        projection = Projection(self, t, y, args)
        flat = projection.ravel(y)
        if projection.box is not None:
            # A solver's stages may lie outside, where the field need not be defined.
            flat = projection.movable(projection.box).clip(flat)
            y = projection.unravel(flat)
        dy = projection.ravel(self.field(t, y, args), "The field's value")
        return projection.unravel(projection.tangent(flat, dy))


def check_field(field: object) -> None:
    if not callable(field):
        raise TypeError(
            "`field` must be a function `(t, y, args) -> dy`, but is a "
            f"{type(field).__name__}. If it is an `ODETerm`, pass its `.vector_field`."
        )
