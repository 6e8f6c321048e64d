"""A state-space model made of equinox modules, linearised by JAX.

It must be called with x64 enabled.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PyTree

from .._data._form import Form
from .._data._samples import Samples
from .._devices import constrain, to_devices, to_host
from ._field import Numbers
from ._linearisation import Conditions, Linearisation, States, magnitude
from ._marquardt import Vector
from ._traced_flow import STIFF_STEPS, Control, Interval, State, flow, jacobians

# Samples go to the device so many at a time. That bounds its memory, lets Ctrl-C in,
# and makes one compilation serve data of any length.
CHUNK = 256


class TheField(eqx.Module):
    """Stands for the field inside an observation that holds it, as its methods do."""


class Modules(eqx.Module):
    """The field and the observation, as functions of a vector of parameters.

    Attributes:
        fixed: The pair, with `None` for each array that is estimated.
        shared: The form of the arrays that all runs share, which come first.
        own: That of the arrays of which each run has its own.
        state: The form of a state.
        observes_parameters: Whether the observation depends on any of them.
    """

    fixed: PyTree
    shared: Form = eqx.field(static=True)
    own: Form = eqx.field(static=True)
    state: Form = eqx.field(static=True)
    observes_parameters: bool = eqx.field(static=True)

    def at(self, parameters: Float[Array | np.ndarray, " parameters"]) -> PyTree:
        """The field and the observation."""
        size = self.shared.size
        parts = (
            self.shared.unravel(parameters[:size]),
            self.own.unravel(parameters[size:]),
        )
        return tied(*eqx.combine(*parts, self.fixed))

    def rate(self, field: Callable, t: Array, y: State, u: Array) -> State:
        dy = field(t, self.state.unravel(y), u if u.size else None)
        return self.state.ravel(dy, "field").astype(y.dtype)

    def columns(self, observe: Callable | None, t: Array, y: State, u: Array) -> Array:
        if observe is None:
            return y
        z = observe(t, self.state.unravel(y), u if u.size else None)
        return jnp.concatenate(
            [jnp.ravel(x) for x in jax.tree.leaves(z)], dtype=y.dtype
        )


def tied(field: PyTree, observe: PyTree) -> tuple[PyTree, PyTree]:
    """The pair, with the field wherever the observation has `TheField`."""
    marks = lambda x: isinstance(x, TheField)
    return field, jax.tree.map(
        lambda x: field if marks(x) else x, observe, is_leaf=marks
    )


@dataclasses.dataclass(frozen=True)
class ModuleModel:
    """The modules, their parameters, and the starts of the runs.

    Attributes:
        parameters: Those that are shared, those of each run in turn, and then the cells
            of a start that all runs share.
        starts: Each run's first state, where that is known.
        free: The cells of `starts` that each run estimates for itself.
        common: The cells that are parameters.
        given_starts: Whether the user gave `starts`, and so wants their errors.
        precision: The tightest tolerance that the arithmetic of the modules allows.
        stiff: Whether the implicit method is in use.
        max_steps: For each interval. It follows what the last solve needed, so that a
            wild trial fails early.
        singular: The share of the time in which the last solve had no derivative.
    """

    modules: Modules
    parameters: Vector
    starts: Float[np.ndarray, "runs state"]
    free: Bool[np.ndarray, "runs state"]
    common: Bool[np.ndarray, " state"]
    given_starts: bool = False
    precision: float = 1e-12
    mesh: Mesh | None = None
    stiff: bool = False
    max_steps: int = 20_000
    singular: float = 0.0

    @property
    def hides_states(self) -> bool:
        """Whether the columns are anything but the states."""
        return self.modules.fixed[1] is not None

    def with_parameters(self, parameters: Vector) -> "ModuleModel":
        return dataclasses.replace(self, parameters=parameters)

    def columns_of(self, run: np.ndarray) -> np.ndarray:
        """Where `parameters` has those that are each run's own."""
        size = self.modules.own.size
        return self.modules.shared.size + run[:, None] * size + np.arange(size)

    def linearise(
        self, samples: Samples, states: States, rtol: float, *, rollout: bool = False
    ) -> tuple["ModuleModel", Linearisation]:
        """The model around `states`; or with `rollout`, around the solution from them.

        Also returns the model, which has learnt how hard it is to solve.
        """
        first, states = samples.starts[:-1], states.copy()
        common = np.arange(len(self.parameters))[::-1][: self.common.sum()][::-1]
        states[first] = np.where(self.free, states[first], self.starts)
        states[np.ix_(first, self.common)] = self.parameters[common]
        floor = 1e-3 * magnitude(states)
        control = Control(np.float64(rtol), floor, np.int32(self.max_steps))  # pyright: ignore[reportArgumentType]
        states, solved, (z, by_state, by_parameters) = self._solve(
            samples, states, control, rollout
        )
        if not self.stiff and solved.limited.max() >= STIFF_STEPS:
            implicit = dataclasses.replace(self, stiff=True)
            return implicit.linearise(samples, states, rtol, rollout=rollout)
        seen, last = ~np.isnan(samples.ys), np.roll(samples.starts[1:] - 1, 1)
        observations = Conditions(z - samples.ys, by_state, by_parameters)
        defects = Conditions(solved.end - np.roll(states, -1, 0), *solved[1:3])  # pyright: ignore[reportArgumentType]
        failed = ~np.isfinite(defects.residual.sum(axis=1)) & ~samples.last
        for array in observations:
            array[~seen] = 0
        for array in defects:
            array[failed] = array[last] = 0
        defects.by_parameters[last[:, None], self.common.nonzero()[0], common] = 1
        error = rtol * (np.abs(np.roll(states, -1, 0)) + floor)
        model = dataclasses.replace(
            self,
            max_steps=200 + 10 * int(solved.steps.max(where=~failed, initial=0)),
            singular=solved.singular.sum() / np.sum(samples.dt),
        )
        return model, Linearisation(states, observations, defects, error, failed)

    def product(
        self, a: Float[np.ndarray, "rows m"], b: Float[np.ndarray, "rows n"]
    ) -> Float[np.ndarray, "m n"]:
        """`aᵀ b`, on the device if that repays a compilation."""
        rows = 16 * CHUNK
        whole = len(a) // rows * rows * (a.size * b.shape[1] > 1e8)
        total = a[whole:].T @ b[whole:]
        for i in range(0, whole, rows):
            x, y = to_devices((a[i : i + rows], b[i : i + rows]), self.mesh)
            total += to_host(_product(x, y, self.mesh))
        return total

    def _solve(
        self, samples: Samples, states: States, control: Control, rollout: bool
    ) -> tuple[States, Interval, tuple[np.ndarray, ...]]:
        """Each sample's state, its interval, and its columns with their derivatives."""
        count, shared = len(states), self.modules.shared.size
        own = self.columns_of(samples.run)
        restart = np.isin(np.arange(count), samples.starts) | (not rollout)
        # One array is quicker to send than seven.
        rows = np.column_stack(
            _Row(
                states,
                restart,
                samples.ts,
                samples.dt,
                samples.us,
                samples.slopes,
                self.parameters[own],
            )
        )
        # Few samples are solved in turn in any case, which saves a compilation.
        in_turn = rollout or (count < CHUNK and self.mesh is None)
        length = min(CHUNK, 2 ** max(5, (count - 1).bit_length()))
        fixed = to_devices((self.modules, self.parameters[:shared], control), self.mesh)
        y, outputs, structure = states[0], [], None
        for start in range(0, count, length):
            # The last sample has no interval, so its copies cost nothing.
            index = np.minimum(np.arange(start, start + length), count - 1)
            chunk = to_devices((y, rows[index]), self.mesh)
            result = _chunk(
                *fixed, *chunk, stiff=self.stiff, in_turn=in_turn, mesh=self.mesh
            )
            result = to_host(result)
            y, (parts, structure) = result[1].end[-1], jax.tree.flatten(result)
            outputs = outputs or [np.zeros((count, *x.shape[1:])) for x in parts]
            for whole, part in zip(outputs, parts, strict=True):
                whole[start : start + length] = part[: count - start]
        states, solved, (z, by_state, by_parameters) = jax.tree.unflatten(
            structure, outputs
        )  # pyright: ignore[reportArgumentType]
        solved = solved._replace(by_parameters=self._scatter(solved.by_parameters, own))
        if self.modules.observes_parameters:
            by_parameters = self._scatter(by_parameters, own)
        return states, solved, (z, by_state, by_parameters)

    def _scatter(self, derivative: np.ndarray, own: np.ndarray) -> np.ndarray:
        """From the parameters that each sample depends on, to all of them."""
        shared, (count, rows, _) = self.modules.shared.size, derivative.shape
        if shared == len(self.parameters):
            return derivative
        whole = np.zeros((count, rows, len(self.parameters)))
        whole[..., :shared] = derivative[..., :shared]
        np.put_along_axis(whole, own[:, None], derivative[..., shared:], axis=2)
        return whole


class _Row(NamedTuple):
    """A sample. Unless `restart`, its state is where the last interval ended."""

    state: Numbers
    restart: Numbers
    t: Numbers
    dt: Numbers
    u: Numbers
    slope: Numbers
    own: Numbers


@eqx.filter_jit
def _chunk(
    modules: Modules,
    shared: Float[Array, " shared"],
    control: Control,
    y: State,
    rows: Float[Array, "samples entries"],
    *,
    stiff: bool,
    in_turn: bool,
    mesh: Mesh | None,
) -> PyTree:
    inputs = (rows.shape[1] - len(y) - 3 - modules.own.size) // 2
    edges = np.cumsum([len(y), 1, 1, 1, inputs, inputs])

    def one(y: State, entries: Array) -> tuple[State, PyTree]:
        state, (restart,), (t,), (dt,), *rest = jnp.split(entries, edges)
        row = _Row(state, restart, t, dt, *rest)
        y = jnp.where(row.restart, row.state, y)
        parameters = jnp.append(shared, row.own) if row.own.size else shared

        def field(parameters: Array) -> Callable:
            f = functools.partial(modules.rate, modules.at(parameters)[0])
            return lambda t, y: f(row.t + t, y, row.u + t * row.slope)

        def columns(y: State, varied: Array) -> tuple[Array, ...]:
            observe = modules.at(varied if varied.size else parameters)[1]
            return (modules.columns(observe, row.t, y, row.u),) * 2  # pyright: ignore[reportArgumentType]

        solved = flow(field, parameters, y, row.dt, control, stiff)  # pyright: ignore[reportArgumentType]
        varied = parameters if modules.observes_parameters else parameters[:0]
        derivatives, z = jacobians(columns, y, varied)
        return solved.end, (y, solved, (z, *derivatives))

    if in_turn:
        return jax.lax.scan(one, y, rows)[1]
    _, outputs = jax.vmap(one, (None, 0))(y, constrain(rows, mesh, "batch"))
    return constrain(outputs, mesh)


@eqx.filter_jit
def _product(a: Array, b: Array, mesh: Mesh | None) -> Array:
    a, b = constrain((a, b), mesh, "batch")
    return constrain(a.T @ b, mesh)
