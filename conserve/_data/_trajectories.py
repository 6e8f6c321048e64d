"""The data container."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int


class Samples(NamedTuple):
    """All runs end to end, so that memory follows the samples however ragged they are.

    Run `i` is the rows `starts[i]:starts[i + 1]`. From one sample to the next, the
    inputs are `us + slopes * (t - ts)`. Without inputs, both have no columns.
    """

    ts: Float[np.ndarray, " samples"]
    ys: Float[np.ndarray, "samples state"]
    dys: Float[np.ndarray, "samples state"] | None
    run: Int[np.ndarray, " samples"]
    starts: Int[np.ndarray, " edges"]
    us: Float[np.ndarray, "samples inputs"]
    slopes: Float[np.ndarray, "samples inputs"]

    def take(
        self, rows: np.ndarray, run: Int[np.ndarray, " taken"] | None = None
    ) -> "Samples":
        """Some rows, in their own runs or in the new, ascending ones `run`."""
        run = np.unique(self.run[rows] if run is None else run, return_inverse=True)[1]
        return Samples(
            ts=self.ts[rows],
            ys=self.ys[rows],
            dys=None if self.dys is None else self.dys[rows],
            run=run,
            starts=np.append(0, np.cumsum(np.bincount(run))),
            us=self.us[rows],
            slopes=self.slopes[rows],
        )


class Trajectories:
    """Observed runs of one system.

    The numbers are copied and kept on the host in float64, whatever JAX's precision.
    `len(data)` counts the runs, and `data[index]` selects some with an integer, a
    slice, a list or a mask.

    ```python
    ts = np.linspace(0, 10, 200)
    data = conserve.Trajectories(ts, [np.cos(ts)[:, None]], names=["x"])
    ```

    Args:
        ts: Increasing times: `(T,)` for all runs, `(N, T)`, or a list of `(T_i,)`. A
            time may repeat: its rows are replicates, and the inputs may step there.
        ys: States: `(N, T, n)`, or a list of `(T_i, n)`. NaN marks a gap.
        dys: Observed time derivatives, shaped like `ys`.
        names: A name for each of the `n` columns. The default is `y0`, `y1`, ...
        labels: A name for each run, used in messages. The default is its index.
        inputs: What drives the system from outside, without gaps: `(N, T, k)` or a list
            of `(T_i, k)` at the times `ts`; or `(N, k)`, constant within each run.
        input_names: A name for each of the `k` inputs. The default is `u0`, `u1`, ...
        hold_inputs: Whether an input keeps its value until the next sample, as a switch
            does. By default it is interpolated linearly.
        errors: The standard deviation of each cell's measurement error, shaped like
            `ys`. `calibrate` weighs the cells by it.

    Attributes:
        ts: A `(T_i,)` array for each run.
        ys: A `(T_i, n)` array for each run.
        dys: Like `ys`, or `None`.
        errors: Like `ys`, or `None`.
        names: The columns' names.
        labels: The runs' names.
        inputs: A `(T_i, k)` array for each run, or `None`.
        input_names: The inputs' names.
        hold_inputs: As given.
        measured: For each column, false if `with_velocities` added it.
    """

    ts: tuple[Float[np.ndarray, " _"], ...]
    ys: tuple[Float[np.ndarray, "_ state"], ...]
    dys: tuple[Float[np.ndarray, "_ state"], ...] | None
    errors: tuple[Float[np.ndarray, "_ state"], ...] | None = None
    names: tuple[str, ...]
    labels: tuple[str, ...]
    inputs: tuple[Float[np.ndarray, "_ inputs"], ...] | None
    input_names: tuple[str, ...]
    hold_inputs: bool
    # The columns of each position and of its velocity, where that was not measured.
    _velocities: tuple[tuple[int, int], ...]

    def __init__(
        self,
        ts: Any,
        ys: Any,
        dys: Any = None,
        names: Iterable[object] | None = None,
        *,
        labels: Iterable[object] | None = None,
        inputs: Any = None,
        input_names: Iterable[object] | None = None,
        hold_inputs: bool = False,
        errors: Any = None,
    ) -> None:
        runs = _runs(ys, "ys")
        self.labels = _names(labels, len(runs), "labels", "runs", "")
        self.ys = self._convert(runs, "ys")
        self.dys = None if dys is None else self._convert(_runs(dys, "dys"), "dys")
        shared = _is_sequence(ts) and len(ts) > 0 and not _is_sequence(next(iter(ts)))
        times = [ts] * len(runs) if shared else _runs(ts, "ts")
        self.ts = self._convert(times, "ts")
        for i, label in enumerate(self.labels):
            derivatives = None if self.dys is None else self.dys[i]
            fault = _fault(self.ts[i], self.ys[i], derivatives, self.ys[0].shape[-1:])
            if fault is not None:
                raise ValueError(f"Run {label}: {fault}")
        self.names = _names(names, self.state_size, "names", "columns", "y")
        if len(set(self.names)) < len(self.names):
            raise ValueError(f"`names` repeats a name: {self.names}. Rename one.")
        self._velocities, self.hold_inputs = (), bool(hold_inputs)
        self._set_inputs(inputs, input_names)
        self._set_errors(errors)
        self._check_observed()

    @property
    def state_size(self) -> int:
        """The number of columns, `n`."""
        return self.ys[0].shape[1]

    @property
    def measured(self) -> Bool[np.ndarray, " state"]:
        """Which columns were measured."""
        return ~np.isin(np.arange(self.state_size), [v for _, v in self._velocities])

    def __len__(self) -> int:
        return len(self.ys)

    def __getitem__(self, index: Any) -> "Trajectories":
        chosen = np.atleast_1d(np.arange(len(self))[index])
        _runs(chosen, "ys")
        part = copy.copy(self)
        for name in ("ts", "ys", "dys", "errors", "labels", "inputs"):
            if (runs := getattr(self, name)) is not None:
                setattr(part, name, tuple(runs[i] for i in chosen))
        part._check_observed()
        return part

    def __repr__(self) -> str:
        names = ", ".join(self.names[:8]) + (", ..." if self.state_size > 8 else "")
        return (
            f"Trajectories({len(self)} runs, {sum(map(len, self.ts))} samples of "
            f"{self.state_size} states ({names}), "
            f"{'no' if self.dys is None else 'with'} derivatives"
            + f", driven by {', '.join(self.input_names)}" * bool(self.input_names)
            + ")"
        )

    def with_velocities(self) -> "Trajectories":
        """The columns as positions, followed by their velocities, `<name>_dot`.

        The velocities are states that were not measured: they hold NaN, and `discover`
        and `fit` estimate them. If the data have derivatives, those are the velocities.

        ```python
        data = conserve.read_trajectories("angle.csv").with_velocities()
        ```
        """
        names = (*self.names, *(f"{name}_dot" for name in self.names))
        if len({*names, *self.input_names}) < len(names) + len(self.input_names):
            raise ValueError(
                f"The columns {list(self.names)} already have velocities, or a name "
                "that one would get. Pass the positions alone."
            )
        whole, size = copy.copy(self), self.state_size
        rates = self.dys or [np.full_like(y, np.nan) for y in self.ys]
        runs = [np.hstack(pair) for pair in zip(self.ys, rates, strict=True)]
        whole.ys, whole.dys, whole.names = self._convert(runs, "ys"), None, names
        if self.errors is not None:
            unknown = [np.hstack([e, np.full_like(e, np.nan)]) for e in self.errors]
            whole.errors = self._convert(unknown, "errors")
        absent = np.isnan(np.concatenate(rates)).all(axis=0)
        whole._velocities = tuple((j, size + j) for j in range(size) if absent[j])  # pyright: ignore[reportIndexIssue]
        return whole

    def map(self, fn: Callable[[Any], Any]) -> "Trajectories":
        """The same runs in the coordinates `fn(y)`, such as an autoencoder's `encode`.

        Derivatives follow by the chain rule. A sample with a gap is a gap in every new
        coordinate. Stated `errors` are dropped.

        ```python
        latent = data.map(autoencoder.encode)
        ```
        """
        samples = flatten(self, replicates=True)
        dys = np.zeros_like(samples.ys) if samples.dys is None else samples.dys
        has_y, has_dy = (~np.isnan(x).any(1, keepdims=True) for x in (samples.ys, dys))
        vector = lambda y: jnp.ravel(fn(y))
        push = jax.vmap(lambda y, dy: jax.jvp(vector, (y,), (dy,)))
        zs, dzs = push(jnp.asarray(samples.ys), jnp.asarray(dys))
        if not np.all(np.isfinite(zs) | ~has_y):
            raise ValueError("`fn` is not finite at some of the observed states.")
        split = lambda x, ok: np.split(np.where(ok, x, np.nan), samples.starts[1:-1])
        dzs = None if self.dys is None else split(dzs, has_y & has_dy)
        return Trajectories(
            self.ts,
            split(zs, has_y),
            dzs,
            labels=self.labels,
            inputs=self.inputs,
            input_names=self.input_names or None,
            hold_inputs=self.hold_inputs,
        )

    def _set_inputs(self, inputs: Any, names: Iterable[object] | None) -> None:
        self.inputs, self.input_names = None, ()
        if inputs is None:
            if names is not None and tuple(names):
                raise ValueError("`input_names` was given without `inputs`.")
            return
        runs = self._convert(_runs(inputs, "inputs"), "inputs")
        width = runs[0].shape[-1:]
        for label, ts, us in zip(self.labels, self.ts, runs, strict=True):
            # A vector as long as its run is far more likely one input than so many.
            series = us.shape == ts.shape and len(ts) > 2
            if us.shape not in (width, (len(ts), *width)) or series or not any(width):
                raise ValueError(
                    f"Run {label}: `inputs` has shape {us.shape} for {len(ts)} "
                    "samples. Give each run (samples, inputs), or (inputs,) if they "
                    "are constant. One input needs that last axis too: `us[..., None]`."
                )
            if not np.isfinite(us).all():
                raise ValueError(
                    f"Run {label}: `inputs` has a gap or is infinite. The motion "
                    "depends on it, so fill it in, or split the run there."
                )
        self.inputs = tuple(
            np.broadcast_to(us, (len(ts), *width))
            for ts, us in zip(self.ts, runs, strict=True)
        )
        self.input_names = _names(names, width[0], "input_names", "inputs", "u")
        if len({*self.input_names, *self.names}) < width[0] + self.state_size:
            raise ValueError(
                f"`input_names` {self.input_names} repeats a name, or one of the "
                "columns'. Rename it."
            )

    def _set_errors(self, errors: Any) -> None:
        if errors is None:
            self.errors = None
            return
        self.errors = self._convert(_runs(errors, "errors"), "errors")
        for label, ys, sigma in zip(self.labels, self.ys, self.errors, strict=True):
            if sigma.shape != ys.shape:
                raise ValueError(
                    f"Run {label}: `errors` has shape {sigma.shape}, but `ys` has "
                    f"shape {ys.shape}. Give a standard deviation for each cell."
                )
            valid = np.isnan(ys) | (np.isfinite(sigma) & (sigma > 0))
            for i, j in np.argwhere(~valid):
                raise ValueError(
                    f"Run {label}: `errors` is {sigma[i, j]} at sample {i}, column "
                    f"{j}. Give each measured cell a positive standard deviation."
                )

    def _convert(self, runs: list[Any], name: str) -> tuple[np.ndarray, ...]:
        if len(runs) != len(self.labels):
            raise ValueError(
                f"`{name}` has {len(runs)} runs, but `ys` has {len(self.labels)}."
            )
        arrays = []
        for label, run in zip(self.labels, runs, strict=True):
            try:
                if np.asarray(run).dtype.kind in "cmM":
                    raise TypeError(f"its dtype is {np.asarray(run).dtype}")
                array = np.ma.filled(np.ma.array(run, np.float64, copy=True), np.nan)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"Run {label}: `{name}` is not an array of real numbers ({error}). "
                    "Convert it to floats, with NaN for gaps."
                ) from None
            array.flags.writeable = False
            arrays.append(array)
        return tuple(arrays)

    def _check_observed(self) -> None:
        counts = np.stack([np.sum(~np.isnan(y), axis=0) for y in self.ys])
        if counts.max() < 2 or all(t[0] == t[-1] for t in self.ts):
            raise ValueError(
                f"Too little data: run {self.labels[0]} has fewer than two observed "
                "samples, and so has every other. Dynamics need at least two in a run."
            )
        if self.dys is not None and all(np.isnan(dy).all() for dy in self.dys):
            raise ValueError("`dys` is NaN throughout. Leave it out.")
        for j in np.flatnonzero(self.measured & (counts.sum(0) == 0)):
            raise ValueError(
                f"Column {self.names[j]!r} is NaN in every run. Leave it out."
            )


def flatten(data: Trajectories, *, replicates: bool = False) -> Samples:
    """Put the runs end to end. Rows at one time are averaged, unless `replicates`."""
    if not isinstance(data, Trajectories):
        raise TypeError(
            f"Expected `conserve.Trajectories`, got {type(data).__name__}. Build one "
            "with `Trajectories(ts, ys)` or `read_trajectories(path)`."
        )
    samples = join(data.ts, data.ys, data.dys, data.inputs, data.hold_inputs)
    return samples if replicates else averaged(samples)


def averaged(samples: Samples) -> Samples:
    """One row for each time: the mean of its replicates, with the last one's inputs."""
    last = np.append((np.diff(samples.ts) != 0) | (np.diff(samples.run) != 0), True)
    if last.all():
        return samples
    first = np.flatnonzero(np.roll(last, 1))

    def mean(x: np.ndarray) -> np.ndarray:
        counts = np.add.reduceat(~np.isnan(x), first, dtype=float)
        sums = np.add.reduceat(np.nan_to_num(x), first)
        return sums / np.where(counts > 0, counts, np.nan)

    dys = None if samples.dys is None else mean(samples.dys)
    return samples.take(last)._replace(ys=mean(samples.ys), dys=dys)


def join(
    ts: Sequence[np.ndarray],
    ys: Sequence[np.ndarray],
    dys: Sequence[np.ndarray] | None = None,
    inputs: Sequence[np.ndarray] | None = None,
    hold_inputs: bool = False,
) -> Samples:
    """Put runs end to end that are known to be sound."""
    lengths = [len(t) for t in ts]
    times, run = np.concatenate(ts), np.repeat(np.arange(len(ts)), lengths)
    us = np.zeros((len(times), 0)) if inputs is None else np.concatenate(inputs)
    slopes = np.zeros_like(us)
    if not hold_inputs:
        i = np.flatnonzero((run[1:] == run[:-1]) & (times[1:] != times[:-1]))
        slopes[i] = (us[i + 1] - us[i]) / (times[i + 1] - times[i])[:, None]
    return Samples(
        ts=times,
        ys=np.concatenate(ys),
        dys=None if dys is None else np.concatenate(dys),
        run=run,
        starts=np.cumsum([0, *lengths]),
        us=us,
        slopes=slopes,
    )


def unflatten(samples: Samples) -> Trajectories:
    """The inverse of `flatten`, without the names."""
    split = lambda x: np.split(x, samples.starts[1:-1])
    known = samples.dys is not None and not np.isnan(samples.dys).all()
    return Trajectories(
        split(samples.ts),
        split(samples.ys),
        split(samples.dys) if known else None,
        inputs=split(samples.us) if samples.us.size else None,
        hold_inputs=not samples.slopes.any(),
    )


def _is_sequence(x: Any) -> bool:
    return isinstance(x, list | tuple | range) or getattr(x, "ndim", 0) > 0


def _runs(x: Any, name: str) -> list[Any]:
    if not _is_sequence(x) or len(x) == 0:
        raise ValueError(f"`{name}` holds no runs. Pass an array or a list of arrays.")
    return list(np.asanyarray(x) if hasattr(x, "ndim") else x)


def _names(
    given: Iterable[object] | None, size: int, name: str, of: str, prefix: str
) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{prefix}{i}" for i in range(size))
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    if len(names) != size:
        raise ValueError(f"`{name}` has {len(names)} entries for {size} {of}.")
    return names


def _fault(
    ts: np.ndarray, ys: np.ndarray, dys: np.ndarray | None, state: tuple[int, ...]
) -> str | None:
    """What is wrong with one run, if anything."""
    if ys.ndim != 2 or ys.shape[1] == 0:
        return (
            f"`ys` has shape {ys.shape}, not (times, states). All runs together are "
            "(runs, times, states); pass a single run as `[ys]`."
        )
    if ys.shape[1:] != state:
        return f"`ys` has {ys.shape[1]} columns, but the first run has {state[0]}."
    if len(ys) == 0:
        return "it has no samples. Leave it out."
    if ts.shape != ys.shape[:1]:
        return f"`ts` has shape {ts.shape}, but `ys` has {len(ys)} samples."
    if dys is not None and dys.shape != ys.shape:
        return f"`dys` has shape {dys.shape}, but `ys` has shape {ys.shape}."
    if not np.isfinite(ts).all():
        i = np.argmin(np.isfinite(ts))
        return f"time {i} is {ts[i]}. Times must be finite; mark gaps in `ys` instead."
    if np.any(ts[1:] < ts[:-1]):
        i = np.argmax(ts[1:] < ts[:-1])
        return (
            f"times do not increase: {ts[i + 1]} follows {ts[i]} at sample {i + 1}. "
            "Sort the samples, or split the run there."
        )
    for name, values in (("ys", ys), ("dys", dys)):
        if values is not None and np.isinf(values).any():
            i, j = np.argwhere(np.isinf(values))[0]
            return f"`{name}` is infinite at sample {i}, column {j}. Use NaN for a gap."
    return None
