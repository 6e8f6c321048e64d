"""A calibrated model's predictions, by the code that makes a `Model`'s."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._data._form import Form
from .._data._gaps import guess_states
from .._data._samples import Samples
from .._devices import on_device
from .._estimate._continuation import Search
from .._estimate._marquardt import RESULTS, Vector
from .._estimate._modules import ModuleModel, Modules
from .._estimate._prior import Prior
from .._fit import _arguments
from .._fit._forecast import forecast_from
from .._fit._history import warn_of_state
from .._fit._rollouts import Schedule, Structured, is_traced, rollouts
from .._projection._field import ProjectedField
from .._terms import Numbers
from ._record import Record
from ._starts import as_state

Options = dict[str, PyTree]


class Predictor(NamedTuple):
    """The modules of a calibration, with the parameters of one run.

    Attributes:
        observed: Whether predictions are of the columns, and not of the states.
    """

    modules: Modules
    record: Record
    run: int
    observed: bool

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.record.input_names

    def predict(
        self, ts: object, y0: PyTree, inputs: object, options: Options
    ) -> PyTree:
        y0 = self._flat(y0)
        return self._shaped(self._solve(ts, y0, inputs, options, self.observed))

    def sample(
        self,
        ts: object,
        y0: PyTree,
        inputs: object,
        options: Options,
        changes: np.ndarray,
    ) -> PyTree:
        if (y0 := self._flat(y0)).ndim != 1:
            raise ValueError("`sample` takes one state as `y0`.")
        # A network is far from linear in the directions that only its prior holds. So
        # short steps are taken, and scaled up (Immer, Korzepa and Bauer, 2021).
        linear = bool(self.record.weights.any())
        changes = np.vstack([0 * changes[:1], changes * (1e-3 if linear else 1)])
        drawn = np.clip(self.record.parameters + changes, *self.record.bounds)
        starts = y0 + np.zeros((len(drawn), 1))
        ys = self._solve(ts, starts, inputs, options, self.observed, drawn)
        with np.errstate(invalid="ignore"):
            scaled = ys[0] + 1e3 * (ys[1:] - ys[0])
        return self._shaped(np.where(linear & np.isfinite(scaled), scaled, ys[1:]))

    def forecast(
        self, samples: Samples, ts: object, inputs: object, options: Options
    ) -> PyTree:
        def predict(
            ts: np.ndarray, y: np.ndarray, inputs: object, last: bool
        ) -> Numbers:
            return self._solve(ts, y, inputs, options, last and self.observed)

        states = lambda rows: self._smooth(samples)[rows]
        return self._shaped(forecast_from(self, samples, ts, inputs, states, predict))

    def own(self, parameters: Vector) -> Vector:
        """The parameters that this run depends on."""
        shared, size = self.modules.shared.size, self.modules.own.size
        own = shared + self.run * size + np.arange(size)
        return parameters[..., np.append(np.arange(shared), own)]

    def _flat(self, y0: PyTree) -> Numbers:
        form, xp = self.modules.state, jnp if is_traced(y0) else np
        if form.is_array and isinstance(y0, list | tuple):
            y0 = xp.asarray(y0)
        leaves, structure = jax.tree.flatten(y0 if xp is jnp else as_state(y0))
        shapes = [np.shape(x) for x in leaves]
        batch = shapes[0][: len(shapes[0]) - len(form.shapes[0])] if shapes else ()
        if len(batch) > 1 or (structure, shapes) != (
            form.structure,
            [batch + s for s in form.shapes],
        ):
            raise ValueError(
                f"`y0` has {Form.of(y0)}. Pass one state of {form}, or a batch of them."
            )
        y0 = xp.concatenate([xp.reshape(x, (*batch, -1)) for x in leaves], -1) * 1.0
        if xp is np and not np.isfinite(y0).all():
            raise ValueError("`y0` is not finite. A prediction needs a whole state.")
        return y0

    def _shaped(self, ys: Numbers) -> PyTree:
        return on_device(ys if self.observed else self.modules.state.unravel(ys))

    def _solve(
        self,
        ts: object,
        y0: Numbers,
        inputs: object,
        options: Options,
        observed: bool,
        drawn: np.ndarray | None = None,
    ) -> Numbers:
        ts, us = _arguments.times_and_inputs(self, ts, y0, inputs)
        traced = is_traced((ts, y0, us, options))
        xp = jnp if traced else np
        _, us, slopes = _arguments.schedule(ts, us, self.record.hold_inputs)
        # Each interval is solved from a time zero of its own, so the clock is an input.
        clock = xp.broadcast_to(ts, us.shape[:-1])[..., None]
        us, slopes = (
            xp.concatenate([clock, us], -1),
            xp.concatenate([clock**0, slopes], -1),
        )
        if self.record.stiff:
            options = {"solver": diffrax.Kvaerno5(), **options}
        if not traced and "stepsize_controller" not in options and "dt0" not in options:
            options = {"rtol": 1e-9, **options}
        # On the host a prediction is as exact as the fit was, in any program.
        with jax.enable_x64(not traced or jax.config.read("jax_enable_x64")):
            parameters = self.own(self.record.parameters if drawn is None else drawn)
            fields = [self._field(x) for x in np.atleast_2d(parameters)]
            varying = None if drawn is None else jax.tree.map(_stack, *fields)
            starts = y0.reshape(-1, y0.shape[-1])
            ys = rollouts(fields[0], Schedule(ts, us, slopes), starts, options, varying)
            if observed:
                each = lambda x, rank: xp.broadcast_to(
                    x, (len(starts), *x.shape[-rank:])
                )
                arguments = self.modules, each(parameters, 1), ys, each(us, 2)
                ys = xp.asarray(_columns(*on_device(arguments)))
        return ys if y0.ndim == 2 else ys[0]

    def _field(self, parameters: Vector) -> Structured:
        return Structured(_clocked(self.modules.at(parameters)[0]), self.modules.state)

    def _smooth(self, samples: Samples) -> np.ndarray:
        """The states of a history, whose starts are unknown."""
        record, modules, none = self.record, self.modules, np.zeros(0)
        first, blank = samples.starts[:-1], Form.of(None)
        for run in np.flatnonzero(
            ~np.add.reduceat(~np.isnan(samples.ys).all(1), first).astype(bool)
        ):
            raise ValueError(
                f"Run {run} of the history has no observation. Leave it out."
            )
        if modules.fixed[1] is None:
            guess = guess_states(samples)
        else:
            own = slice(*record.edges[self.run : self.run + 2])
            nearest = np.abs(record.ts[own] - samples.ts[first, None]).argmin(axis=1)
            guess = record.states[own][nearest][samples.run]
        held = Modules(
            modules.at(self.own(record.parameters)), blank, blank, modules.state, False
        )
        free = np.ones(guess[first].shape, bool)
        model = ModuleModel(
            held, none, guess[first], free, ~free[0], stiff=record.stiff
        )
        errors = record.errors._replace(
            estimated=record.errors.estimated & {"rejected"}
        )
        with jax.enable_x64(True):
            search = Search(max_steps=100)
            (point, result), _ = search.maximise(
                model, samples, guess, errors, Prior.flat(none), [none]
            )
        if result != RESULTS.successful:
            warn_of_state(result)
        return point.states


class _Clocked(eqx.Module):
    """A function of `(t, y, u)`, for `args` that are `(t, u)` and their slopes."""

    function: Callable
    with_time: bool = eqx.field(static=True, default=True)
    with_args: bool = eqx.field(static=True, default=True)

    def __call__(self, t: ArrayLike, y: PyTree, args: tuple[Array, Array]) -> PyTree:
        now = args[0] + args[1] * t
        inputs = now[1:] if len(now) > 1 else None
        return self.function(*[now[0]] * self.with_time, y, *[inputs] * self.with_args)


def _clocked(field: Callable) -> Callable:
    """`field` as `rollouts` calls it. A projection stays outermost, for `solve`."""
    if not isinstance(field, ProjectedField):
        return _Clocked(field)
    return dataclasses.replace(
        field,
        field=_Clocked(field.field),
        invariants=_Clocked(field.invariants, field.with_time, field.with_args),
        rate=field.rate and _Clocked(field.rate),
        with_time=True,
        with_args=True,
    )


def _stack(*leaves: PyTree) -> np.ndarray | None:
    return np.stack(leaves) if eqx.is_inexact_array(leaves[0]) else None


@eqx.filter_jit
def _columns(
    modules: Modules,
    parameters: Float[Array, "batch parameters"],
    ys: Float[Array, "batch times state"],
    us: Float[Array, "batch times inputs+1"],
) -> Float[Array, "batch times columns"]:
    def one(parameters: Array, y: Array, u: Array) -> Array:
        columns = modules.columns(modules.at(parameters)[1], u[0], y, u[1:])
        return jnp.where(jnp.isfinite(y).all(), columns, jnp.inf)

    return jax.vmap(jax.vmap(one, (None, 0, 0)))(parameters, ys, us)
