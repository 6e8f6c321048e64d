"""The return to a level set, by Newton's method."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Int, PyTree

from ._backend import full_like, namespace, stop_gradient, until
from ._gram_schmidt import dot, unit
from ._isolate import with_derivative_of, without_derivative
from ._least_norm import correction, nearest
from ._level_set import AbstractProjection
from ._rounding import is_rounding_error
from ._types import Flag, Mask, Numbers, Rows, Scalar, Values, Vector

# At a double root, such as a circular orbit, an iteration gains only a factor of 4.
_MAX_ITERATIONS = 32
# What is left of an invariant after convergence, in units of its rounding error.
ULPS = 32
# A nearly dependent invariant is kept while that deflects a step by less than this
# share of its length, which slows the motion by less than 1 %.
DEFLECTION = 0.1
# A ridge slows the field where the gradients' errors dominate, but lets it pass. The
# return must be free to let go well before that, or it pins the state where the set
# ends: from a squared sine of this many times the damping.
_LET_GO = 30
# The largest squared sine at which an invariant is ever let go.
_WEAK = 0.1


class Step(NamedTuple):
    """One Newton step.

    Attributes:
        start: Where the invariants were linearised: the state, clipped to its bounds.
        end: The next iterate.
        values: The invariants at `start`.
        size: Rounding the state and the value changes an invariant by `eps * size`.
        rows: The unit gradients in the free components of `y / scale`.
        factors: The reciprocals of their lengths; 0 if one vanishes.
        used: The invariants that the step corrects.
        weakest: The least squared sine between one of those and the ones before it.
        length: The step's largest entry, in `y / scale`.
        pinned: Whether any bound is active.
    """

    start: Vector
    end: Vector
    values: Values
    size: Values
    rows: Rows
    factors: Values
    used: Mask
    weakest: Scalar
    length: Scalar
    pinned: Flag | bool


class Restored(NamedTuple):
    """A state on the level set, if `ok`, and the invariants there.

    Attributes:
        y: The state.
        ok: Whether every invariant is at its level, or was let go.
        values: The invariants.
        noise: Their rounding error.
        miss: The relative residual before the first step.
        rows: Those of the last `Step`.
        factors: Likewise.
    """

    y: Vector
    ok: Flag
    values: Values
    noise: Values
    miss: Scalar
    rows: Rows
    factors: Values


class _Problem(NamedTuple):
    projection: AbstractProjection
    start: Vector
    level: Values
    allowance: ArrayLike
    noise: ArrayLike
    margin: Scalar | float


class _Newton(NamedTuple):
    left: Int[Numbers, "*batch"]
    at: Restored
    kept: Mask
    length: Scalar
    floor: Scalar


def newton_step(
    projection: AbstractProjection,
    y: Vector,
    level: Values,
    *,
    kept: Mask | None = None,
    floor: Scalar | None = None,
    allowance: ArrayLike = 0.0,
    margin: Scalar | float = 0.0,
    curvature: bool = True,
) -> Step:
    """The shortest step within the bounds to the linearised level set.

    Only the invariants in `kept` count. `floor` and `allowance` are as in `correction`,
    and `margin` as in `pin`. Without `curvature` the gradients have no derivative,
    which drops a term of the size of the step from the step's.
    """
    xp, eps = namespace(y), jnp.finfo(y.dtype).eps
    box = None if projection.box is None else projection.movable(projection.box)
    start, free = y if box is None else box.clip(y), None
    values, gradients = projection.linearise(start)
    gradients = gradients if curvature else stop_gradient(gradients)
    size = stop_gradient(xp.abs(level) + xp.abs(gradients * start[None]).sum(axis=1))
    residual = level - values
    active = gradients if kept is None else xp.where(kept[:, None], gradients, 0)
    if box is not None:
        clear = jnp.where(jnp.abs(residual) <= eps * size, 0, residual)
        y, free = projection.pin(
            box, y, active, clear - dot(active, y - start), margin=margin
        )
        residual -= dot(gradients, y - start)
    rows, factors = unit(projection.scaled_rows(active, free))
    step, used, weakest = correction(
        rows,
        residual * factors,
        eps * size * stop_gradient(factors),
        xp.abs(projection.to_scaled(stop_gradient(start))).max(axis=0),
        floor=eps if floor is None else floor,
        weak=_weak(projection),
        allowance=allowance,
    )
    end = y + projection.from_scaled(step)
    return Step(
        start,
        end if box is None else box.clip(end),
        values,
        size,
        stop_gradient(rows),
        stop_gradient(factors),
        used & (factors > 0),
        weakest,
        xp.abs(stop_gradient(step)).max(axis=0),
        free is not None and ~free.all(),
    )


def restore(
    projection: AbstractProjection,
    start: Vector,
    level: Values,
    allowance: ArrayLike,
    *,
    noise: ArrayLike = 0.0,
    margin: Scalar | float = 0.0,
    implicit: bool = False,
) -> Restored:
    """Newton's method from `start` to the level set, within the bounds.

    Args:
        projection: The invariants.
        start: The state.
        level: Their target.
        allowance: With damping, an invariant whose gradient nearly depends on the
            others' is let go if it cannot be reached, or only by a step longer than
            this in `y / scale`.
        noise: A rounding error that the invariants or `level` are known to have.
        margin: A component on a bound stays there against a pull of this length.
        implicit: Whether to differentiate at the solution, and not through the
            iterations. That is cheaper, but drops a term of the size of the correction.
    """
    xp, box = namespace(start), projection.box
    scalar = partial(full_like, start[0])
    inf, zeros = scalar(jnp.inf, start.dtype), xp.zeros_like(level)
    rows = xp.zeros((len(level), *start.shape), start.dtype)
    end = Restored(start, scalar(False, bool), zeros, zeros, inf, rows, zeros)
    first = _Newton(
        left=scalar(_MAX_ITERATIONS, jnp.int32),
        at=end,
        kept=xp.ones(level.shape, bool),
        length=inf,
        floor=scalar(float(jnp.finfo(start.dtype).eps), start.dtype),
    )
    iterate = partial(
        _iterate, _Problem(projection, start, level, allowance, noise, margin)
    )
    if len(level) == 0:
        y = start if box is None else projection.movable(box).clip(start)
        end = end._replace(y=y, ok=xp.isfinite(start).all(axis=0))
    elif xp is not jnp:
        end = until(_done, iterate, first).at
    elif implicit:
        end = without_derivative(lambda: until(_done, iterate, first).at)
        y = lambda: end.y + (start - lax.stop_gradient(start))
        step = lambda: newton_step(projection, y(), level, curvature=False).end
        end = end._replace(y=with_derivative_of(step, end.y))
    else:
        end = _loop((eqx.filter_closure_convert(iterate, first), first)).at
    return end if box is None else end._replace(ok=end.ok & box.holds(end.y))


def mend_rounding(projection: AbstractProjection, y: Vector, level: Values) -> Vector:
    """`y` at `level`, if that changes only the last digits of each component.

    This Newton step is shortest in relative terms, and has no derivative. `restore`
    would share the rounding error of the large components among all. In a stiff problem
    that throws a scarce one off its slow manifold, and starts a transient that may be
    too fast for the times to resolve.
    """
    most = ULPS * jnp.finfo(y.dtype).eps

    def change() -> Vector:
        scale = jnp.abs(y)
        if projection.scale is not None:
            scale = jnp.where(projection.scale > 0, scale, 0)
        if (box := projection.box) is not None:
            room = jnp.minimum(y - box.lower, box.upper - y)
            scale = jnp.where(room > 2 * most * scale, scale, 0)
        values, gradients = projection.linearise(y)
        rows, factors = unit(gradients * scale[None])
        step = nearest(rows, jnp.zeros_like(y), (level - values) * factors, 0.0)
        return jnp.where(jnp.max(jnp.abs(step)) <= most, scale * step, 0)

    return y + without_derivative(change) if len(level) else y


def _weak(projection: AbstractProjection) -> float:
    return min(_LET_GO * projection.damping, _WEAK)


def _done(state: _Newton) -> Flag:
    return state.left == 0


def _iterate(problem: _Problem, old: _Newton) -> _Newton:
    projection, start, level, allowance, _, margin = problem
    xp, damped = namespace(start), projection.damping > 0
    if projection.box is not None:
        # What one iteration has put on a bound, the next does not lift for a trifle.
        margin = margin + jnp.max(jnp.abs(projection.to_scaled(old.at.y - start)))
    # Fitted invariants disagree a little, so an iteration that swapped one for another
    # could go back and forth for ever. What is let go stays so.
    step = newton_step(
        projection,
        old.at.y,
        level,
        kept=old.kept if damped else None,
        floor=old.floor if damped else None,
        allowance=allowance,
        margin=margin,
    )
    at = _judge(problem, old, step)
    done = at.ok | ~xp.isfinite(at.values + step.size).all(axis=0)
    new = old._replace(at=at, left=xp.where(done, 0, old.left - 1))
    if not damped:
        return new
    # Where fitted gradients are nearly dependent, their common level set can end in
    # mid-orbit, and the steps stop shrinking. Start again without the weakest.
    retreat = ~done & (step.length >= 0.7 * old.length) & (step.weakest < _WEAK)
    floor = xp.maximum(4 * step.weakest, _weak(projection))
    return new._replace(
        at=at._replace(y=xp.where(retreat, start, at.y)),
        # A gradient that vanishes has not been let go, but has failed.
        kept=step.used | (old.kept & (step.factors == 0)),
        length=xp.where(retreat, jnp.inf, step.length),
        floor=xp.where(retreat, floor, old.floor),
    )


def _judge(problem: _Problem, old: _Newton, step: Step) -> Restored:
    """The state after `step`, which is ok if only rounding error is left."""
    projection, level = problem.projection, problem.level
    xp, info = namespace(level), jnp.finfo(level.dtype)
    eps, root_eps = info.eps, info.eps**0.5
    # An invariant that was left out follows the others to about √eps, unless its level
    # contradicts theirs or the bounds. If it is fitted, it may differ by its error.
    weights = xp.where(step.used | step.pinned, 1, ULPS * root_eps)
    if projection.damping:
        let_go = ~old.kept | (~step.used & (step.factors > 0))
        weights = xp.where(let_go, 0, weights)
    # The last term makes an infinite size a failure.
    relative = lambda h: (
        weights * xp.abs(level - h) / (step.size + info.tiny) + 0 * step.size
    )
    values = projection.values(step.end)
    before, after = (relative(h).max(axis=0) for h in (step.values, values))
    # From a residual far below √eps, quadratic convergence leaves only rounding error.
    converged = after <= xp.where(before <= 0.1 * root_eps, ULPS * eps, 2 * eps)
    stalled = ~converged & (~(after < before / 2) | (old.left == 1)) & ~_done(old)

    # Newton's method cannot resolve less than the invariants' own rounding error, and
    # along a short gradient that error can throw the state far.
    thrown = ~(after <= xp.maximum(before, root_eps))
    y = xp.where(thrown, step.start, step.end)
    best = xp.where(thrown, step.values, values)
    residual = stop_gradient(xp.abs(level - best))
    explained = (relative(best) <= ULPS * eps) | (residual <= problem.noise)
    measure = partial(
        is_rounding_error, projection, y, residual, step.size, stalled & ~explained
    )
    measured = without_derivative(measure) if xp is jnp else measure()
    settled = stalled & (explained | measured).all(axis=0)
    return Restored(
        y=xp.where(settled, y, step.end),
        ok=converged | settled,
        values=xp.where(settled, best, values),
        noise=xp.where(measured, 2 * residual, ULPS * eps * step.size),
        miss=xp.where(old.left == _MAX_ITERATIONS, stop_gradient(before), old.at.miss),
        rows=step.rows,
        factors=step.factors,
    )


_Loop = tuple[Callable[[_Newton], _Newton], _Newton]


@eqx.filter_custom_jvp
def _loop(loop: _Loop) -> _Newton:
    return until(_done, *loop)


@_loop.def_jvp
def _loop_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    # Derivatives go through the iterations: what the implicit shortcut drops adds up if
    # the field is not tangent. Reverse mode needs a scan for that, whose idle
    # iterations a plain solve should not pay for.
    def scan(loop: _Loop) -> _Newton:
        iterate, first = loop

        def advance(old: _Newton) -> _Newton:
            return jax.tree.map(partial(jnp.where, _done(old)), old, iterate(old))

        @partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        def body(old: _Newton, _: None) -> tuple[_Newton, None]:
            idle = eqxi.unvmap_all(_done(old))
            return lax.cond(idle, lambda x: x, advance, old), None

        return lax.scan(body, first, length=_MAX_ITERATIONS)[0]

    return eqx.filter_jvp(scan, primals, tangents)
