"""The result of `fit`."""

import dataclasses
import operator
import pkgutil
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._data._trajectories import Trajectories
from .._devices import on_device
from .._fields import Covariance, Frame, Summary
from .._fields._functions import compose
from .._neural._fixed import AbstractPartlyFixed
from .._projection._field import ProjectedField
from .._terms import Expansion, Expr, Numbers
from .._terms._formula import symbols
from .._terms._sums import AbstractSums
from .._terms._typeset import latex, markdown
from . import _arguments, _tuning
from ._drift import warn_of_drift
from ._dynamics import Dynamics, Units, UserField
from ._forecast import forecast_samples
from ._history import aligned
from ._report import Report, text
from ._rollouts import Schedule, is_traced, projected, rollouts


class Uncertainty(eqx.Module):
    """The coefficients' errors, as these matrices times one standard Gaussian vector.

    Attributes:
        laws: For the coefficients of the invariants, if those are an `Expansion`.
    """

    field: Float[Numbers, "parameters rank"]
    laws: Float[Numbers, "invariants terms rank"] | None


@dataclasses.dataclass(frozen=True)
class _Named:
    """Stands for a function that a public module of JAX exports."""

    name: str

    @classmethod
    def wrap(cls, x: object) -> object:
        name = getattr(x, "__name__", "") if callable(x) else ""
        homes = [m for m in (jnp, jax.nn) if getattr(m, name, cls) is x]
        return cls(f"{homes[0].__name__}:{name}") if homes else x

    @classmethod
    def unwrap(cls, x: object) -> object:
        return pkgutil.resolve_name(x.name) if isinstance(x, cls) else x


class Model(AbstractPartlyFixed):
    """A fitted system, in the user's units. Print it for its equations and its laws.

    It is an equinox module, and `predict` works under `jit`, `vmap` and `grad`.

    ```python
    model = conserve.fit(data, key=key)
    future = model.forecast(data[0], np.linspace(10, 20, 101))
    ```

    Attributes:
        invariants: A function from a state to the invariants that are enforced.
        n_invariants: How many they are.
        names: The columns' names.
        input_names: The inputs' names.
    """

    invariants: Callable
    _dynamics: Dynamics
    _units: Units
    _range: Float[Numbers, "2 arguments"]
    _uncertainty: Uncertainty | None
    n_invariants: int = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    input_names: tuple[str, ...] = eqx.field(static=True)
    _hold_inputs: bool = eqx.field(static=True)
    _velocities: tuple[tuple[int, int], ...] = eqx.field(static=True)
    _damping: float = eqx.field(static=True)
    _as_fitted: Report = eqx.field(static=True)
    # Of the numbers that `_as_fitted` and `_uncertainty` describe.
    _fingerprint: str = eqx.field(static=True, default="")
    # The standardised hidden states' regression on one, the columns and the inputs.
    _hidden: Float[Numbers, "hidden known"] | None = None

    @property
    def n_hidden(self) -> int:
        """How many of the last `names` are hidden states."""
        return 0 if self._hidden is None else len(self._hidden)

    def trainable(self) -> PyTree:
        h = self.invariants
        return self._dynamics.trainable(), h.coefficients if isinstance(
            h, Expansion
        ) else h

    @property
    def field(self) -> Callable:
        """The diffrax vector field: a `ProjectedField`, if there are invariants.

        With inputs, its `args` are their values, or a diffrax path of them.
        """
        field = UserField(self._dynamics, self._units)
        if self.n_invariants == 0:
            return field
        return ProjectedField(
            field, self.invariants, damping=self._damping, scale=self._units.scale
        )

    @property
    def equations(self) -> list[Expr] | None:
        """A SymPy right-hand side for each column, to the digits that the data support.

        It is `None` if the field has a network, a latent space, or the gradient of a
        function of your own. The projection is not part of it.
        """
        import sympy

        field, latent = _tuning.on_host(self._dynamics.field), self._dynamics.latent
        if latent.reduced or (rates := field.equations(*self._frame())) is None:
            return None
        found = dict(zip(latent.columns(len(self.names)).tolist(), rates, strict=True))
        return [found.get(j, sympy.Integer(0)) for j in range(len(self.names))]

    @property
    def _summary(self) -> Summary | None:
        if self._dynamics.latent.reduced:
            return None
        return _tuning.on_host(self._dynamics.field).summary(*self._frame())

    def _frame(self) -> tuple[Frame, Covariance]:
        """The field's arguments in the user's terms, and its parameters' covariance."""
        c = jax.tree.map(lambda x: np.asarray(x, float), self._units)
        moving = _tuning.on_host(self._dynamics.latent).columns(len(self.names))
        frame = Frame(
            np.append(c.origin[moving], c.input_origin),
            np.append(c.scale[moving], c.input_scale),
            float(c.time),
            symbols([*(self.names[j] for j in moving), *self.input_names]),
        )
        if self._uncertainty is None or _tuning.is_tuned(self):
            return frame, np.zeros((len(self._dynamics.field.parameters),) * 2)
        factor = np.asarray(self._uncertainty.field, float)
        return frame, factor @ factor.T

    @property
    def held_out_error(self) -> Float[np.ndarray, " state"] | None:
        """Each column's RMS error on held-out data, noise included.

        It is NaN for a column that was not measured. After fine-tuning it is `None`.
        """
        error = self._report.error
        return None if error is None else np.array(error, float)

    @property
    def _report(self) -> Report:
        return _tuning.report(self) if _tuning.is_tuned(self) else self._as_fitted

    def predict(
        self,
        ts: ArrayLike | Sequence,
        y0: ArrayLike | Sequence,
        *,
        inputs: ArrayLike | Sequence | None = None,
        throw: bool = True,
        **options: PyTree,
    ) -> Float[Array, "*batch times state"]:
        """The states at the times `ts`, from `y0` at `ts[0]`.

        Every one lies on the level set of `y0`; a warning says if one does not. A start
        far outside the data gives a warning too. A short prediction is solved in NumPy,
        and compiles nothing. To repeat one many times, use `equinox.filter_jit`.

        ```python
        ys = model.predict(np.linspace(0, 10, 101), [1.0, 0.0])
        ```

        Args:
            ts: Increasing or decreasing times: `(T,)`, or `(B, T)` for a batch.
            y0: One state `(n,)`, or a batch `(B, n)`. If hidden states are left out,
                they start at their mean in the data, given the rest and the inputs.
            inputs: If the model has any: `(T, k)` at `ts`, `(k,)` if constant, or
                `(B, T, k)`. Between the times they are held or interpolated as the
                data's were.
            throw: Whether a failed solve is an error. If not, states that were not
                reached are `inf`.
            **options: `solver`, `rtol`, `max_steps` or `adjoint`, as in `solve`.

        Returns:
            `(T, n)`, or `(B, T, n)`.
        """
        fixed = self.with_fixed_parts()
        schedule, x0 = _arguments.standardise(fixed, ts, y0, inputs)
        return _solve(fixed, schedule, x0, {"throw": throw, **options})

    def forecast(
        self,
        history: Trajectories,
        ts: ArrayLike | Sequence,
        *,
        inputs: ArrayLike | Sequence | None = None,
        **options: PyTree,
    ) -> Float[Array, "runs times state"]:
        """Predict each run from the state that best explains all of its samples.

        That state has far less noise than one sample, and includes velocities that were
        not measured. It is estimated on the host, so this does not work under `jit`.

        ```python
        future = model.forecast(data[:3], np.linspace(10, 20, 101))
        ```

        Args:
            history: Runs with the model's columns and inputs. They may have gaps.
            ts: Times on the history's clock, `(T,)` or `(runs, T)`. They may lie after
                the history, or within it.
            inputs: As in `predict`. By default, those of a history in which they are
                constant.
            **options: As in `predict`.

        Returns:
            `(runs, T, n)`.
        """
        samples = aligned(
            history,
            self.names,
            self._velocities,
            self.input_names,
            self._hold_inputs,
            self.n_hidden,
        )
        return forecast_samples(self, samples, _arguments.as_times(ts), inputs, options)

    def sample(
        self,
        ts: ArrayLike | Sequence,
        y0: ArrayLike | Sequence,
        *,
        key: PRNGKeyArray,
        n: int = 100,
        inputs: ArrayLike | Sequence | None = None,
        throw: bool = True,
        **options: PyTree,
    ) -> Float[Array, "n times state"]:
        """Predictions with coefficients drawn from their uncertainty.

        Their spread leaves out a wrong choice of terms, the weights of a network, the
        error in `y0`, and the noise on new measurements.

        ```python
        ys = model.sample(ts, y0, key=key)
        low, high = np.quantile(ys, [0.05, 0.95], axis=0)
        ```

        Args:
            ts: Increasing or decreasing times.
            y0: One state.
            key: Draws the coefficients.
            n: How many predictions.
            inputs: As in `predict`.
            throw: As in `predict`.
            **options: As in `predict`.

        Returns:
            `(n, T, n_states)`.
        """
        if self._uncertainty is None or _tuning.is_tuned(self):
            raise ValueError(
                "This model does not know its uncertainty: it was fine-tuned, saved by "
                "an older release, or too large to estimate it for. Fit it again."
            )
        schedule, x0 = _arguments.standardise(self, ts, y0, inputs)
        if x0.ndim != 1 or operator.index(n) < 1:
            raise ValueError(
                "`sample` takes one state as `y0`, and an `n` of 1 or more."
            )
        draws = jax.random.normal(key, (n, self._uncertainty.field.shape[1]))
        return _solve(
            self, schedule, x0 + np.zeros((n, 1)), {"throw": throw, **options}, draws
        )

    def with_field(self, field: Callable) -> "Model":
        """The model with a fine-tuned copy of its `field`, to predict with or to save.

        ```python
        field, _ = conserve.train_through_solver(model.field, data, optimiser, key=key)
        model = model.with_field(field)
        ```
        """
        return _tuning.with_field(self, field)

    # Pickle cannot find most of JAX's functions, such as a network's activation.
    def __getstate__(self) -> dict[str, PyTree]:
        return jax.tree.map(_Named.wrap, vars(self))

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        vars(self).update(jax.tree.map(_Named.unwrap, state))

    def _repr_markdown_(self) -> str:
        # Particles and grids print as sums, which are briefer than their equations.
        rates = None if self._dynamics.latent.encoder is None else self.equations
        lefts = (rf"\frac{{d}}{{dt}} {latex(x)}" for x in symbols(self.names))
        equations = list(zip(lefts, rates or [], strict=False))
        return markdown(equations, repr(self))

    def __repr__(self) -> str:
        if is_traced(self):
            return f"A traced model of {len(self.names)} states."
        latent = len(self._dynamics.latent.columns(len(self.names)))
        field = _tuning.on_host(self._dynamics.field).describe()
        field += f", in {latent} coordinates" * (latent < len(self.names))
        return text(self._report, self.names, field, self._summary or self.equations)


def sealed(model: Model) -> Model:
    """`model`, whose report and uncertainty describe its present numbers."""
    return dataclasses.replace(model, _fingerprint=_tuning.fingerprint(model))


def _solve(
    model: Model,
    schedule: Schedule,
    x0: Numbers,
    options: dict[str, PyTree],
    draws: Array | None = None,
) -> Float[Array, "..."]:
    units, h = model._units, None
    # Drawn masses have laws of their own, which the field then keeps by itself.
    if model.n_invariants and (
        draws is None or not isinstance(model.invariants, AbstractSums)
    ):
        h = compose(model.invariants, units.origin, units.scale)
    field, varying = projected(model._dynamics, h, model._damping), None
    if draws is not None and (uncertainty := model._uncertainty) is not None:
        parameters = model._dynamics.field.parameters
        changes = [(parameters, uncertainty.field)]
        if isinstance(h, Expansion) and uncertainty.laws is not None:
            changes.append((h.coefficients, uncertainty.laws))
        drawn = {
            id(x): x + jnp.einsum("...r,nr->n...", factor, draws, precision="highest")
            for x, factor in changes
        }
        varying = jax.tree.map(lambda x: drawn.get(id(x)), field)
    xs = rollouts(field, schedule, x0.reshape(-1, x0.shape[-1]), options, varying)
    xp = np if isinstance(xs, np.ndarray) else jnp
    if (
        isinstance(xs, np.ndarray)
        and h is not None
        and model._damping
        and draws is None
    ):
        warn_of_drift(h, xs)
    ys = xs * xp.asarray(units.scale, xs.dtype) + xp.asarray(units.origin, xs.dtype)
    return on_device(ys if x0.ndim == 2 else ys[0])
