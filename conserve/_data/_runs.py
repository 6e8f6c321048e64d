"""From what a user passes to checked runs of float64."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ._form import Form, ravel_run

Runs = tuple[np.ndarray, ...]


def is_sequence(x: object) -> bool:
    """Whether `x` has a first axis."""
    return isinstance(x, list | tuple | range) or getattr(x, "ndim", 0) > 0


def _is_list(x: object) -> bool:
    """A list or a plain tuple is an axis, and never a part of a state's structure."""
    return isinstance(x, list) or type(x) is tuple


def is_tree(x: object) -> bool:
    """Whether `x` is a dictionary, a named tuple or a module."""
    return x is not None and jax.tree.structure(x, _is_list) != jax.tree.structure(0)


def listed(x: Any, name: str) -> list[Any]:
    """The entries along the first axis of `x`."""
    if not is_sequence(x) or len(x) == 0:
        raise ValueError(f"`{name}` holds no runs. Pass an array or a list of arrays.")
    return list(np.asanyarray(x) if hasattr(x, "ndim") else x)


def by_run(x: PyTree, name: str) -> list[PyTree]:
    """Each run of a sequence of runs, or of a PyTree of such sequences."""
    if not is_tree(x):
        return listed(x, name)
    pairs, structure = jax.tree.flatten_with_path(x, _is_list)
    leaves = [listed(leaf, name + jax.tree_util.keystr(path)) for path, leaf in pairs]
    if len(counts := {len(leaf) for leaf in leaves}) != 1:
        raise ValueError(
            f"The arrays in `{name}` have {sorted(counts)} runs. Each must be "
            "(runs, times, ...), for the same runs."
        )
    return [structure.unflatten(run) for run in zip(*leaves, strict=True)]


def real(x: object, name: str, label: str) -> np.ndarray:
    """A read-only copy in float64, with NaN where `x` is masked."""
    try:
        if np.asarray(x).dtype.kind in "cmM":
            raise TypeError(f"its dtype is {np.asarray(x).dtype}")
        array = np.ma.filled(np.ma.array(x, np.float64, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Run {label}: `{name}` is not an array of real numbers ({error}). "
            "Convert it to floats, with NaN for gaps."
        ) from None
    array.flags.writeable = False
    return array


def labelled(
    runs: Sequence[PyTree], name: str, labels: Sequence[str]
) -> Iterable[tuple[str, PyTree]]:
    """Each run with its label."""
    if len(runs) != len(labels):
        raise ValueError(f"`{name}` has {len(runs)} runs, but `ys` has {len(labels)}.")
    return zip(labels, runs, strict=True)


def read_states(runs: Sequence[PyTree], labels: Sequence[str]) -> tuple[Form, Runs]:
    """The form that the states share, and each run's columns."""
    forms, columns = [], []
    for label, run in labelled(runs, "ys", labels):
        leaves, structure = jax.tree.flatten(run, _is_list)
        leaves = [real(x, "ys", label) for x in leaves]
        form = Form(structure, tuple(x.shape[1:] for x in leaves))
        times = {x.shape[:1] for x in leaves}
        scalar = form.is_array and form.shapes == ((),)
        if scalar or len(times) != 1 or () in times or not all(map(all, form.shapes)):
            raise ValueError(
                f"Run {label}: `ys` has {Form.of(structure.unflatten(leaves))}, not "
                "(times, states). All runs together are (runs, times, states), or "
                "(runs, times, *shape) in each array; pass a single run as `[ys]`."
            )
        forms.append(form)
        if form != forms[0]:
            own, first = (
                f"{x.size} columns" if x.is_vector else f"states of {x}"
                for x in (form, forms[0])
            )
            raise ValueError(
                f"Run {label}: `ys` has {own}, but the first run has {first}."
            )
        columns.append(ravel_run(leaves))
    return forms[0], tuple(columns)


def read_alike(
    x: PyTree, name: str, form: Form, ys: Runs, labels: Sequence[str]
) -> Runs:
    """The columns of `x`, which has a number for each cell of `ys`."""
    columns = []
    for (label, run), y in zip(
        labelled(by_run(x, name), name, labels), ys, strict=True
    ):
        run = jax.tree.map(lambda x, i=label: real(x, name, i), run, is_leaf=_is_list)
        if (given := Form.of(run)) != (expected := Form.of(form.unravel(y))):
            raise ValueError(
                f"Run {label}: `{name}` has {given}, but `ys` has {expected}."
            )
        columns.append(ravel_run(jax.tree.leaves(run)))
    return tuple(columns)


def read_inputs(inputs: Any, times: Runs, labels: Sequence[str]) -> Runs:
    """Each run's inputs, at all of its times."""
    pairs = labelled(listed(inputs, "inputs"), "inputs", labels)
    runs = [real(us, "inputs", label) for label, us in pairs]
    width = runs[0].shape[-1:]
    for label, ts, us in zip(labels, times, runs, strict=True):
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
    return tuple(
        np.broadcast_to(us, (len(ts), *width))
        for ts, us in zip(times, runs, strict=True)
    )


def read_names(
    given: Iterable[object] | None, size: int, name: str, of: str, prefix: str
) -> tuple[str, ...]:
    """The `size` names that were `given`, or else numbered ones."""
    if given is None:
        return tuple(f"{prefix}{i}" for i in range(size))
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    if len(names) != size:
        raise ValueError(f"`{name}` has {len(names)} entries for {size} {of}.")
    return names


def fault(
    ts: np.ndarray, ys: np.ndarray, dys: np.ndarray | None, errors: np.ndarray | None
) -> str | None:
    """What is wrong with one run, if anything."""
    if len(ys) == 0:
        return "it has no samples. Leave it out."
    if ts.shape != ys.shape[:1]:
        return f"`ts` has shape {ts.shape}, but `ys` has {len(ys)} samples."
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
    if errors is not None:
        valid = np.isnan(ys) | (np.isfinite(errors) & (errors > 0))
        for i, j in np.argwhere(~valid):
            return (
                f"`errors` is {errors[i, j]} at sample {i}, column {j}. Give each "
                "measured cell a positive standard deviation."
            )
    return None
