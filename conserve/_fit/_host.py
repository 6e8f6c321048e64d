"""Solving a fitted field in NumPy, where that is quicker than compiling it."""

from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import TypeVar

import numpy as np
from jaxtyping import Float, PyTree
from scipy.integrate import RK45

from .._estimate import AbstractField
from .._estimate._integrate import flow
from .._fields._functions import Composed, HostFunction
from .._projection._level_set import AbstractProjection
from .._projection._newton import DEFLECTION, restore
from .._projection._types import Rows, Values, Vector
from .._terms import Expansion
from ._dynamics import Dynamics

States = Float[np.ndarray, "rows state"]
Inputs = Float[np.ndarray, "batch times inputs"]
Task = TypeVar("Task")

# Work is counted in evaluations of a small field. So many take as long as compiling.
_BUDGET = 30_000
# A call costs one more for each so many numbers that it takes.
_NUMBERS = 1000
# The evaluations in one step of the host's integrator.
_STAGES = 7
# A return longer than so many tolerances is more than the steps' error.
_TANGENT = 10


class _GiveUp(Exception):
    """The solve failed, or compiling it would be quicker."""


class _Work:
    """Counts the work of a solve. It is no clock, so that results can be repeated."""

    def __init__(self, max_steps: int | None) -> None:
        self.done = 0.0
        self.limit = _BUDGET if max_steps is None else min(_BUDGET, _STAGES * max_steps)

    def add(self, numbers: float) -> None:
        self.done += 1 + numbers / _NUMBERS
        self.expect(self.done)

    def through(self, tasks: Sequence[Task]) -> Iterator[Task]:
        """Each of some like tasks, giving up as soon as their pace is too slow."""
        before = self.done
        for i, task in enumerate(tasks, start=1):
            yield task
            if (spent := self.done - before) > self.limit / 50:
                self.expect(before + spent * len(tasks) / i)

    def expect(self, total: float) -> None:
        if total > self.limit:
            raise _GiveUp


class _Projection(AbstractProjection):
    """Invariants on the host, of states that are columns."""

    def __init__(self, function: HostFunction, damping: float, work: _Work) -> None:
        self.function, self.damping, self.work = function, damping, work

    def values(self, y: Vector) -> Values:
        self.work.add(y.size)
        return self.function.values(y.T).T  # pyright: ignore

    def gradients(self, y: Vector) -> Rows:
        self.work.add(y.size * len(y))
        return self.function.gradients(y.T).transpose(1, 2, 0)  # pyright: ignore

    def linearise(self, y: Vector) -> tuple[Values, Rows]:
        return self.values(y), self.gradients(y)


class _Field(AbstractField):
    """A function of rows of states and inputs, as the integrator takes one."""

    function: Callable[[np.ndarray], np.ndarray]
    parameters: Float[np.ndarray, " 0"]  # pyright: ignore[reportIncompatibleVariableOverride]

    def __call__(self, w: PyTree, xp: ModuleType = np) -> PyTree:
        return self.function(w)


class _Solver:
    """Advances states, and returns them to their levels."""

    def __init__(
        self,
        dynamics: Dynamics,
        projection: _Projection | None,
        direction: float,
        tolerance: float,
        work: _Work,
    ) -> None:
        self.rates, self.projection = dynamics.on_host(), projection
        self.direction, self.tolerance, self.work = direction, tolerance, work
        # Most fitted fields keep their laws. One is projected once it shows otherwise.
        self.tangent = True
        self.step_size = np.inf

    def velocity(self, w: np.ndarray) -> States:
        self.work.add(w.size)
        dx = self.direction * self.rates(w)
        if self.projection is None or self.tangent:
            return dx
        return self.projection.nearest(w.T[: dx.shape[1]], dx.T, None).T  # pyright: ignore

    def advance(
        self, x: States, u: np.ndarray, slope: np.ndarray, dt: np.ndarray, level: States
    ) -> States:
        """Each row after its time `dt`, with the inputs `u + slope * t`."""
        end = (self._explicit if _is_large(x) else self._flow)(x, u, slope, dt)
        if self.projection is None:
            return end
        allowance = DEFLECTION * np.linalg.norm(end - x, axis=1)
        back = restore(self.projection, end.T, level.T, allowance)  # pyright: ignore[reportArgumentType]
        y, returned = np.asarray(back.y).T, back.ok.all()
        if self.tangent and not (
            returned and np.abs(y - end).max() <= _TANGENT * self.tolerance
        ):
            self.tangent = False
            return self.advance(x, u, slope, dt, level)
        if not returned:
            raise _GiveUp
        return y

    def _flow(
        self, x: States, u: np.ndarray, slope: np.ndarray, dt: np.ndarray
    ) -> States:
        """By the estimator's integrator, which copes with stiffness."""
        end = flow(
            _Field(function=self.velocity, parameters=np.zeros(0)),
            x,
            u,
            slope,
            dt,
            np.full(x.shape[1], self.tolerance),
            parameters=False,
            max_steps=_BUDGET,
        )
        if end.failed.any():
            raise _GiveUp
        return end.end

    def _explicit(
        self, x: States, u: np.ndarray, slope: np.ndarray, dt: np.ndarray
    ) -> States:
        """By SciPy's, which needs no Jacobian. Its time is the share of `dt`."""
        if not dt.any():
            return x

        def rates(share: float, flat: np.ndarray) -> np.ndarray:
            w = np.hstack([flat.reshape(x.shape), u + slope * share * dt[:, None]])
            return (dt[:, None] * self.velocity(w)).ravel()

        # It controls the RMS error of the whole batch.
        atol, rtol = self.tolerance / len(x) ** 0.5, 100 * np.finfo(float).eps
        first = min(self.step_size / dt.max(), 1)
        steps = RK45(rates, 0, x.ravel(), 1, rtol=rtol, atol=atol, first_step=first)
        while steps.status == "running":
            self.step_size = steps.h_abs * dt.max()
            steps.step()
        if steps.status == "failed":
            raise _GiveUp
        self.step_size = max(self.step_size, steps.h_abs * dt.max())
        return steps.y.reshape(x.shape)


def _is_large(x: States) -> bool:
    """Whether `flow`, which steps a copy for each component, would mostly do that."""
    return x.shape[1] ** 2 > _NUMBERS


@np.errstate(all="ignore")
def host_rollouts(
    dynamics: Dynamics,
    invariants: Expansion | Composed | None,
    damping: float,
    schedule: tuple[Float[np.ndarray, "batch times"], Inputs, Inputs],
    x0: Float[np.ndarray, "batch state"],
    rtol: float,
    max_steps: int | None,
) -> Float[np.ndarray, "batch times state"] | None:
    """The states from time 0, or `None` if that fails or is too much work."""
    (ts, us, slopes), work = schedule, _Work(max_steps)
    direction = -1.0 if ts.min() < 0 else 1.0
    ts, slopes = direction * ts, direction * slopes
    if ts.min() < 0 or dynamics.latent.autoencoder is not None:
        return None
    projection, level = None, x0[:, :0]
    # The integrator's tolerance is absolute, so a small start makes it smaller.
    size = np.abs(x0).max(axis=1)
    tolerance = rtol * float(np.clip(np.where(size > 0, size, 1).min(), 1e-3, 1))
    try:
        work.expect(_STAGES * ts.max())
        if invariants is not None:
            projection = _Projection(HostFunction(invariants), damping, work)
            level = np.asarray(projection.values(x0.T)).T  # pyright: ignore[reportArgumentType]
        solver = _Solver(dynamics, projection, direction, tolerance, work)
        # Changing inputs have a kink or a jump at each time, which no step may cross.
        if _is_large(x0) or slopes.any() or np.any(us != us[:, :1]):
            return _march(solver, x0, ts, us, slopes, level)
        return _march_and_branch(solver, x0, ts, us[:, :1], level)
    except _GiveUp:
        return None


def _march(
    solver: _Solver,
    x0: States,
    ts: np.ndarray,
    us: Inputs,
    slopes: Inputs,
    level: States,
) -> Float[np.ndarray, "batch times state"]:
    """From each time to the next."""
    xs, dts = [x0], np.diff(ts).T
    for i in solver.work.through(range(len(dts))):
        xs.append(solver.advance(xs[-1], us[:, i], slopes[:, i], dts[i], level))
    return np.stack(xs, axis=1)


def _march_and_branch(
    solver: _Solver, x0: States, ts: np.ndarray, u: Inputs, level: States
) -> Float[np.ndarray, "batch times state"]:
    """Along whole units of time, and from those to all of `ts` at once.

    A call of NumPy costs more than its arithmetic, so further times are nearly free.
    """
    solver.work.expect(_STAGES * (ts.max() + ts.size * x0.shape[1] ** 2 / _NUMBERS))
    whole = np.floor(ts)
    nodes = np.minimum(np.arange(whole.max() + 1), whole[:, -1:])
    us = np.repeat(u, nodes.shape[1], axis=1)
    xs = _march(solver, x0, nodes, us, 0 * us, level)
    run = np.repeat(np.arange(len(ts)), ts.shape[1])
    starts, u = xs[run, whole.ravel().astype(int)], u[run, 0]
    ends, dts = np.empty_like(starts), (ts - whole).ravel()
    # In parts that fit the cache, and of which each shows the pace of all.
    count = min(-(-starts.size * starts.shape[1] // (20 * _NUMBERS)), len(starts))
    for i in solver.work.through([slice(j, None, count) for j in range(count)]):
        ends[i] = solver.advance(starts[i], u[i], 0 * u[i], dts[i], level[run[i]])
    return ends.reshape(*ts.shape, -1)
