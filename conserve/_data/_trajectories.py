"""The data container."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from ._form import Form, ravel_run
from ._mapping import push_forward
from ._runs import (
    Runs,
    by_run,
    fault,
    is_sequence,
    is_tree,
    labelled,
    listed,
    read_alike,
    read_inputs,
    read_names,
    read_states,
    real,
)
from ._samples import Samples, averaged, join


class Trajectories:
    """Observed runs of one system.

    The numbers are copied and kept on the host in float64, whatever JAX's precision.
    `len(data)` counts the runs, and `data[index]` selects some with an integer, a
    slice, a list or a mask.

    ```python
    ts = np.linspace(0, 10, 200)
    data = conserve.Trajectories(ts, [np.cos(ts)[:, None]], names=["x"])
    data = conserve.Trajectories(ts, {"u": us, "v": vs})  # each (runs, 200, 32, 32)
    ```

    A state may be an array of any shape, or a dictionary or module of arrays. The
    training stages hand it to a module in that form. Its columns are its cells, in the
    order of `jax.flatten_util.ravel_pytree`.

    Args:
        ts: Increasing times: `(T,)` for all runs, `(N, T)`, or a list of `(T_i,)`. A
            time may repeat: its rows are replicates, and the inputs may step there.
        ys: States: `(N, T, *shape)`, or a dictionary or module of such arrays; or a
            list of runs, each `(T_i, *shape)` or a PyTree of such arrays. A list or a
            plain tuple is always runs. NaN marks a gap.
        dys: Observed time derivatives, shaped like `ys`.
        names: A name for each of the `n` columns. The default is `y0`, `y1`, ...; in
            an image `y0_0`, `y0_1`, ...; and in a PyTree, its keys in place of `y`.
        labels: A name for each run, used in messages. The default is its index.
        inputs: What drives the system from outside, without gaps: `(N, T, k)` or a list
            of `(T_i, k)` at the times `ts`; or `(N, k)`, constant within each run.
        input_names: A name for each of the `k` inputs. The default is `u0`, `u1`, ...
        hold_inputs: Whether an input keeps its value until the next sample, as a switch
            does. By default it is interpolated linearly.
        errors: The standard deviation of each cell's measurement error, shaped like
            `ys`. Every fit weighs the cells by it.

    Attributes:
        ts: A `(T_i,)` array for each run.
        ys: A `(T_i, *shape)` array for each run, or a PyTree of them. A PyTree that
            held all runs comes back as one, with the runs first in each leaf.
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
    ys: PyTree
    dys: PyTree
    errors: PyTree = None
    names: tuple[str, ...]
    labels: tuple[str, ...]
    inputs: tuple[Float[np.ndarray, "_ inputs"], ...] | None
    input_names: tuple[str, ...]
    hold_inputs: bool
    _form: Form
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
        runs = by_run(ys, "ys")
        self.labels = read_names(labels, len(runs), "labels", "runs", "")
        self._form, states = read_states(runs, self.labels)
        rates, sigmas = (
            None if x is None else read_alike(x, name, self._form, states, self.labels)
            for name, x in (("dys", dys), ("errors", errors))
        )
        shared = is_sequence(ts) and len(ts) > 0 and not is_sequence(next(iter(ts)))
        times = [ts] * len(runs) if shared else listed(ts, "ts")
        self.ts = tuple(real(t, "ts", i) for i, t in labelled(times, "ts", self.labels))
        absent = [None] * len(runs)
        each = zip(self.ts, states, rates or absent, sigmas or absent, strict=True)
        for label, run in zip(self.labels, each, strict=True):
            if problem := fault(*run):
                raise ValueError(f"Run {label}: {problem}")
        names = self._form.names() if names is None else names
        self.names = read_names(names, self.state_size, "names", "columns", "y")
        if len(set(self.names)) < len(self.names):
            raise ValueError(f"`names` repeats a name: {self.names}. Rename one.")
        self._velocities, self.hold_inputs = (), bool(hold_inputs)
        self._set_inputs(inputs, input_names)
        self._set_cells(states, rates, sigmas, as_tree=is_tree(ys))

    @property
    def state_size(self) -> int:
        """The number of columns, `n`, which are the cells of one state."""
        return self._form.size

    @property
    def measured(self) -> Bool[np.ndarray, " state"]:
        """Which columns were measured."""
        return ~np.isin(np.arange(self.state_size), [v for _, v in self._velocities])

    def __len__(self) -> int:
        return len(self.ts)

    def __getitem__(self, index: Any) -> "Trajectories":
        chosen = listed(np.atleast_1d(np.arange(len(self))[index]), "ys")
        pick = lambda runs: tuple(runs[i] for i in chosen)
        part = copy.copy(self)
        part.ts, part.labels = pick(self.ts), pick(self.labels)
        part.inputs = self.inputs and pick(self.inputs)
        states, rates, sigmas = (
            None if x is None else _columns(pick(by_run(x, "ys")))
            for x in (self.ys, self.dys, self.errors)
        )
        assert states is not None
        part._set_cells(states, rates, sigmas, as_tree=is_tree(self.ys))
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
        The new state is a vector.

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
        positions = flat_runs(self.ys)
        unknown = tuple(np.full_like(y, np.nan) for y in positions)
        rates = unknown if self.dys is None else flat_runs(self.dys)
        beside = lambda a, b: tuple(map(np.hstack, zip(a, b, strict=True)))
        sigmas = None
        if self.errors is not None:
            sigmas = beside(flat_runs(self.errors), unknown)
        absent = np.isnan(np.concatenate(rates)).all(axis=0)
        whole._velocities = tuple((j, size + j) for j in range(size) if absent[j])  # pyright: ignore[reportIndexIssue]
        whole._form, whole.names = Form.of(np.zeros(2 * size)), names
        whole._set_cells(beside(positions, rates), None, sigmas, as_tree=False)
        return whole

    def map(self, fn: Callable[[Any], Any]) -> "Trajectories":
        """The same runs in the coordinates `fn(y)`, such as an autoencoder's `encode`.

        `fn` takes one state, and returns an array or a PyTree. If the state is a
        vector, a returned array is flattened to one. It runs in float64, unless it is a
        float32 network; then a warning says if that rounds the data badly.

        Derivatives follow by the chain rule. A sample with a gap is a gap in every new
        coordinate. Stated `errors` are dropped.

        ```python
        latent = data.map(autoencoder.encode)
        ```
        """
        samples = flatten(self, replicates=True)
        zs, dzs = push_forward(fn, self._form, samples.ys, samples.dys)
        if isinstance(zs, list) or type(zs) is tuple:
            raise TypeError(
                f"`fn` returned a {type(zs).__name__}, which would be read as runs. "
                "Return an array or a dictionary."
            )
        whole = ~np.isnan(samples.ys).any(1)
        if not all(np.isfinite(z[whole]).all() for z in jax.tree.leaves(zs)):
            raise ValueError("`fn` is not finite at some of the observed states.")

        def runs(tree: PyTree, seen: np.ndarray | np.bool) -> PyTree:
            split = lambda x: np.split(
                np.where(seen, x.T, np.nan).T, samples.starts[1:-1]
            )
            tree = jax.tree.map(split, tree)
            by_leaf = is_tree(self.ys) or self._form.is_array
            return tree if by_leaf else by_run(tree, "ys")

        if samples.dys is not None:
            dzs = runs(dzs, whole & ~np.isnan(samples.dys).any(1))
        return Trajectories(
            self.ts,
            runs(zs, whole),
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
        self.inputs = read_inputs(inputs, self.ts, self.labels)
        width = self.inputs[0].shape[1]
        self.input_names = read_names(names, width, "input_names", "inputs", "u")
        if len({*self.input_names, *self.names}) < width + self.state_size:
            raise ValueError(
                f"`input_names` {self.input_names} repeats a name, or one of the "
                "columns'. Rename it."
            )

    def _set_cells(
        self, ys: Runs, dys: Runs | None, errors: Runs | None, *, as_tree: bool
    ) -> None:
        """Keep these columns in the user's form: a PyTree of runs, or runs of them."""
        self._check_observed(ys, dys)

        def shaped(runs: Runs | None) -> PyTree:
            if runs is None:
                return None
            if as_tree and len({len(run) for run in runs}) == 1:
                tree = self._form.unravel(np.stack(runs))
            else:
                tree = tuple(map(self._form.unravel, runs))
                tree = jax.tree.map(lambda *xs: xs, *tree) if as_tree else tree
            for leaf in jax.tree.leaves(tree):
                leaf.flags.writeable = False
            return tree

        self.ys, self.dys, self.errors = map(shaped, (ys, dys, errors))

    def _check_observed(self, ys: Runs, dys: Runs | None) -> None:
        counts = np.stack([np.sum(~np.isnan(y), axis=0) for y in ys])
        if counts.max() < 2 or all(t[0] == t[-1] for t in self.ts):
            raise ValueError(
                f"Too little data: run {self.labels[0]} has fewer than two observed "
                "samples, and so has every other. Dynamics need at least two in a run."
            )
        if dys is not None and all(np.isnan(dy).all() for dy in dys):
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
    dys = None if data.dys is None else flat_runs(data.dys)
    samples = join(data.ts, flat_runs(data.ys), dys, data.inputs, data.hold_inputs)
    if data.errors is not None:
        samples = samples._replace(errors=np.concatenate(flat_runs(data.errors)))
    return samples if replicates else averaged(samples)


def flat_runs(cells: PyTree) -> Runs:
    """A `(times, state_size)` array for each run of `data.ys`, or of its like."""
    return _columns(by_run(cells, "ys"))


def state_like(data: Trajectories) -> PyTree:
    """The first sample, gaps and all. `ravel_pytree` gives its columns in order."""
    return data._form.unravel(flat_runs(data.ys)[0][0])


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


def _columns(runs: Iterable[PyTree]) -> Runs:
    return tuple(ravel_run(jax.tree.leaves(run)) for run in runs)
