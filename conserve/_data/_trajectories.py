"""The data container."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int


class Samples(NamedTuple):
    """All runs end to end, so that memory follows the samples however ragged they are.

    Run `i` is the rows `starts[i]:starts[i + 1]`.
    """

    ts: Float[np.ndarray, " samples"]
    ys: Float[np.ndarray, "samples state"]
    dys: Float[np.ndarray, "samples state"] | None
    run: Int[np.ndarray, " samples"]
    starts: Int[np.ndarray, " edges"]


class Trajectories:
    """Observed runs of one system.

    The numbers are copied and kept on the host in float64, whatever JAX's precision.
    `len(data)` counts the runs, and `data[index]` selects some with an integer, a
    slice, a list or a mask.

    Args:
        ts: Increasing times: `(T,)` for all runs, `(N, T)`, or a list of `(T_i,)`.
        ys: States: `(N, T, n)`, or a list of `(T_i, n)`. NaN marks a gap.
        dys: Observed time derivatives, shaped like `ys`.
        names: A name for each of the `n` columns. The default is `y0`, `y1`, ...
        labels: A name for each run, used in messages. The default is its index.

    Attributes:
        ts: A `(T_i,)` array for each run.
        ys: A `(T_i, n)` array for each run.
        dys: Like `ys`, or `None`.
        names: The columns' names.
        labels: The runs' names.
    """

    ts: tuple[Float[np.ndarray, " _"], ...]
    ys: tuple[Float[np.ndarray, "_ state"], ...]
    dys: tuple[Float[np.ndarray, "_ state"], ...] | None
    names: tuple[str, ...]
    labels: tuple[str, ...]

    def __init__(
        self,
        ts: Any,
        ys: Any,
        dys: Any = None,
        names: Iterable[Any] | None = None,
        *,
        labels: Iterable[Any] | None = None,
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
        self._check_observed()

    @property
    def state_size(self) -> int:
        """The number of columns, `n`."""
        return self.ys[0].shape[1]

    def __len__(self) -> int:
        return len(self.ys)

    def __getitem__(self, index: Any) -> "Trajectories":
        chosen = np.atleast_1d(np.arange(len(self))[index])
        pick = lambda runs: [runs[i] for i in chosen]
        dys = None if self.dys is None else pick(self.dys)
        return Trajectories(
            pick(self.ts), pick(self.ys), dys, self.names, labels=pick(self.labels)
        )

    def __repr__(self) -> str:
        names = ", ".join(self.names[:8]) + (", ..." if self.state_size > 8 else "")
        return (
            f"Trajectories({len(self)} runs, {sum(map(len, self.ts))} samples of "
            f"{self.state_size} states ({names}), "
            f"{'no' if self.dys is None else 'with'} derivatives)"
        )

    def map(self, fn: Callable[[Any], Any]) -> "Trajectories":
        """The same runs in the coordinates `fn(y)`, such as an autoencoder's `encode`.

        Derivatives follow by the chain rule. A sample with a gap is a gap in every new
        coordinate.
        """
        samples = flatten(self)
        dys = np.zeros_like(samples.ys) if samples.dys is None else samples.dys
        has_y, has_dy = (~np.isnan(x).any(1, keepdims=True) for x in (samples.ys, dys))
        vector = lambda y: jnp.ravel(fn(y))
        push = jax.vmap(lambda y, dy: jax.jvp(vector, (y,), (dy,)))
        zs, dzs = push(jnp.asarray(samples.ys), jnp.asarray(dys))
        if not np.all(np.isfinite(zs) | ~has_y):
            raise ValueError("`fn` is not finite at some of the observed states.")
        split = lambda x, ok: np.split(np.where(ok, x, np.nan), samples.starts[1:-1])
        dzs = None if self.dys is None else split(dzs, has_y & has_dy)
        return Trajectories(self.ts, split(zs, has_y), dzs, labels=self.labels)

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
        if counts.max() < 2:
            raise ValueError(
                f"Too little data: run {self.labels[0]} has fewer than two observed "
                "samples, and so has every other. Dynamics need at least two in a run."
            )
        if self.dys is not None and all(np.isnan(dy).all() for dy in self.dys):
            raise ValueError("`dys` is NaN throughout. Leave it out.")
        for name, count in zip(self.names, counts.sum(0), strict=True):
            if count == 0:
                raise ValueError(f"Column {name!r} is NaN in every run. Leave it out.")


def flatten(data: Trajectories) -> Samples:
    """Put the runs end to end."""
    if not isinstance(data, Trajectories):
        raise TypeError(
            f"Expected `conserve.Trajectories`, got {type(data).__name__}. Build one "
            "with `Trajectories(ts, ys)` or `read_trajectories(path)`."
        )
    lengths = [len(t) for t in data.ts]
    return Samples(
        ts=np.concatenate(data.ts),
        ys=np.concatenate(data.ys),
        dys=None if data.dys is None else np.concatenate(data.dys),
        run=np.repeat(np.arange(len(data)), lengths),
        starts=np.cumsum([0, *lengths]),
    )


def unflatten(samples: Samples) -> Trajectories:
    """The inverse of `flatten`, without the names."""
    split = lambda x: np.split(x, samples.starts[1:-1])
    known = samples.dys is not None and not np.isnan(samples.dys).all()
    return Trajectories(
        split(samples.ts), split(samples.ys), split(samples.dys) if known else None
    )


def _is_sequence(x: Any) -> bool:
    return isinstance(x, list | tuple | range) or getattr(x, "ndim", 0) > 0


def _runs(x: Any, name: str) -> list[Any]:
    if not _is_sequence(x) or len(x) == 0:
        raise ValueError(f"`{name}` holds no runs. Pass an array or a list of arrays.")
    return list(np.asanyarray(x) if hasattr(x, "ndim") else x)


def _names(
    given: Iterable[Any] | None, size: int, name: str, of: str, prefix: str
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
    if np.any(ts[1:] <= ts[:-1]):
        i = np.argmax(ts[1:] <= ts[:-1])
        return (
            f"times do not increase: {ts[i + 1]} follows {ts[i]} at sample {i + 1}. "
            "Sort the samples, or split the run there."
        )
    for name, values in (("ys", ys), ("dys", dys)):
        if values is not None and np.isinf(values).any():
            i, j = np.argwhere(np.isinf(values))[0]
            return f"`{name}` is infinite at sample {i}, column {j}. Use NaN for a gap."
    return None
