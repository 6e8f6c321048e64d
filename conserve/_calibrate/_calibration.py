"""The result of `calibrate`."""

import operator
from collections.abc import Callable, Sequence
from functools import cached_property

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._data._form import Form
from .._data._trajectories import Trajectories
from .._devices import no_ambient_mesh
from .._estimate._continuation import Search
from .._estimate._iterate import Iterate
from .._estimate._marquardt import RESULTS
from .._estimate._modules import tied
from .._estimate._uncertainty import profile
from .._fit._history import aligned
from ._options import PARTS
from ._parameters import Layout, state_names
from ._predict import Predictor
from ._record import Record, table

Times = ArrayLike | Sequence


class Calibration:
    """A model with estimated parameters. Print it for a table of them.

    ```python
    fitted = conserve.calibrate(field, data, key=key)
    low, high = fitted.interval("k", 0.9)
    future = fitted.forecast(data[0], np.linspace(10, 20, 101))
    ```

    Attributes:
        converged: Whether the iteration reached a minimum.
        log_likelihood: At the estimate, given the starts, and without the priors.
        noise: The standard deviation of each column's errors, all parts together.
        names: The columns' names.
        input_names: The inputs' names.
        undetermined: The names of the parameters whose standard error is infinite, or
            over ten times their size.
        at_bound: The names of those that sit on a bound.
    """

    def __init__(
        self,
        _layout: Layout,
        _form: Form,
        _record: Record,
        _problem: tuple[Iterate, int] | None = None,
    ) -> None:
        self._layout, self._form, self._record = _layout, _form, _record
        self._problem, r = _problem, _record
        self.converged = r.result == RESULTS.successful
        self.log_likelihood, self.noise = r.log_likelihood, r.noise
        self.names, self.input_names = r.columns, r.input_names
        self.undetermined, self.at_bound = (
            tuple(r.names[j] for j in np.flatnonzero(mask))
            for mask in (r.undetermined, r.at_bound)
        )

    @cached_property
    def _pair(self) -> tuple[PyTree, PyTree]:
        return tied(*self._layout.tree(self._record.parameters))

    @property
    def field(self) -> Callable:
        """The field as estimated. An array named in `per_run` has an axis of runs."""
        return self._pair[0]

    @property
    def observe(self) -> Callable | None:
        """The observation, likewise."""
        return self._pair[1]

    @property
    def standard_errors(self) -> PyTree:
        """A tree like `field`, with zeros for what was frozen. Bounds are ignored."""
        zero = lambda x: 0 * x if eqx.is_inexact_array(x) else x
        blank = jax.tree.map(zero, self._layout.pair)
        return self._layout.tree(self._record.uncertainty.errors, blank)[0]

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Each parameter's estimate and standard error, by name."""
        r = self._record
        pairs = zip(r.parameters.tolist(), r.uncertainty.errors.tolist(), strict=True)
        return dict(zip(r.names, pairs, strict=True))

    @property
    def covariance(self) -> Float[np.ndarray, "parameters parameters"]:
        """That of `parameters`, in their order."""
        root, errors, *_ = self._record.uncertainty
        return root @ root.T + np.diag(np.where(np.isinf(errors), np.inf, 0))

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """The parts of the errors, as the keywords of `calibrate` that state them."""
        return {k: getattr(self._record.errors, part) for k, part in PARTS.items()}

    @property
    def y0(self) -> PyTree:
        """The start as estimated: one state if one was given, or else a list."""
        states = [self._form.unravel(y) for y in self._record.starts]
        return states[0] if self._record.single else states

    @property
    def states(self) -> tuple[PyTree, ...]:
        """For each run, the smoothed states at its times, along a first axis."""
        runs = np.split(self._record.states, self._record.edges[1:-1])
        return tuple(map(self._form.unravel, runs))

    @property
    def outliers(self) -> tuple[Bool[np.ndarray, "_ columns"], ...]:
        """For each run, the cells that `outliers=True` left out."""
        r = self._record
        mask = np.zeros((len(r.ts), len(r.columns)), bool)
        mask[tuple(r.outliers.T)] = True
        return tuple(np.split(mask, r.edges[1:-1]))

    @property
    def reached(self) -> Float[np.ndarray, " starts"]:
        """The log-likelihood, with the priors, that each of `starts` led to."""
        return self._record.reached

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """A parameter's confidence interval, by the profile likelihood.

        It refits all else at several values of the parameter, so it follows a skewed
        likelihood, and bounds. An end that the data leave open is the bound, or
        infinite.

        ```python
        low, high = fitted.interval("k[0]", level=0.9)
        ```
        """
        names = self._record.names
        if name not in names or not 0 < level < 1:
            raise ValueError(
                "`interval` takes a level between 0 and 1, and the name of one "
                f"parameter: {', '.join(names[:12])}{', ...' * (len(names) > 12)}."
            )
        if self._problem is None or not self.converged:
            raise ValueError(
                "A profile needs a fit that converged, and its data, which are not "
                "saved. Call `calibrate` again, from `fitted.field`."
            )
        (point, max_steps), uncertainty = self._problem, self._record.uncertainty
        with jax.enable_x64(True), no_ambient_mesh():
            return profile(
                Search(max_steps), point, uncertainty, names.index(name), level
            )

    def predict(
        self,
        ts: Times,
        y0: PyTree,
        *,
        inputs: ArrayLike | Sequence | None = None,
        observed: bool = False,
        run: int | None = None,
        throw: bool = True,
        **options: PyTree,
    ) -> PyTree:
        """The states at the times `ts`, from `y0` at `ts[0]`, as `Model.predict` gives.

        ```python
        columns = fitted.predict(ts, fitted.y0, observed=True)
        ```

        Args:
            ts: Increasing or decreasing times.
            y0: One state, or a batch along a first axis.
            inputs: As in `Model.predict`.
            observed: Whether to return the columns, in place of the states.
            run: With `per_run`, the index of the run whose parameters to use.
            throw: Whether a failed solve is an error, or gives `inf`.
            **options: As in `solve`.
        """
        predictor = self._predictor(run, observed)
        return predictor.predict(ts, y0, inputs, {"throw": throw, **options})

    def forecast(
        self,
        history: Trajectories,
        ts: Times,
        *,
        inputs: ArrayLike | Sequence | None = None,
        observed: bool = False,
        run: int | None = None,
        **options: PyTree,
    ) -> PyTree:
        """Predict each run from the state, hidden parts and all, that best explains it.

        The arguments are those of `Model.forecast` and of `predict`.

        ```python
        future = fitted.forecast(data[:3], np.linspace(10, 20, 101), observed=True)
        ```
        """
        samples = aligned(
            history, self.names, (), self.input_names, self._record.hold_inputs
        )
        return self._predictor(run, observed).forecast(samples, ts, inputs, options)

    def sample(
        self,
        ts: Times,
        y0: PyTree,
        *,
        key: PRNGKeyArray,
        n: int = 100,
        inputs: ArrayLike | Sequence | None = None,
        observed: bool = False,
        run: int | None = None,
        throw: bool = True,
        **options: PyTree,
    ) -> PyTree:
        """`n` predictions from one state, with parameters drawn from their covariance.

        Draws are clipped to the bounds. They leave out the error in `y0`, and all
        noise. A network's predictions are linearised in its weights, as their Gaussian
        is.

        ```python
        low, high = np.quantile(fitted.sample(ts, y0, key=key), [0.05, 0.95], axis=0)
        ```
        """
        if operator.index(n) < 1:
            raise ValueError("`sample` takes an `n` of 1 or more.")
        root = self._record.uncertainty.root
        draws: Array = jax.random.normal(key, (n, root.shape[1]))
        changes = np.asarray(draws, float) @ root.T
        predictor = self._predictor(run, observed)
        return predictor.sample(ts, y0, inputs, {"throw": throw, **options}, changes)

    def _predictor(self, run: int | None, observed: bool) -> Predictor:
        runs = len(self._record.starts)
        if self._layout.own and runs > 1 and run not in range(runs):
            raise ValueError(
                "Each run has parameters of its own. Choose whose with `run`, from 0 "
                f"to {runs - 1}."
            )
        modules = self._layout.modules(self._form)
        return Predictor(modules, self._record, (run or 0) % runs, observed)

    def __repr__(self) -> str:
        return table(self._record, state_names(self._form))
