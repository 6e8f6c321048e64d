"""The runs' first states: their form, their values, and what is known of them."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._data._form import Form
from .._data._gaps import guess_states
from .._data._samples import Samples
from .._estimate._linearisation import States


class Starts(NamedTuple):
    """The first state of each run.

    Attributes:
        free: The cells that are estimated.
        single: Whether one state was given for all the runs.
    """

    form: Form
    values: Float[np.ndarray, "runs state"]
    free: Bool[np.ndarray, "runs state"]
    single: bool

    @property
    def common(self) -> Bool[np.ndarray, " state"]:
        """The cells that several runs estimate together."""
        return self.free[0] & (self.single and len(self.free) > 1)


def read_starts(
    y0: PyTree, free_y0: PyTree, samples: Samples, like: PyTree, observed: bool
) -> Starts:
    """`y0` and `free_y0` for these samples. Without `y0` a state is `like` a sample."""
    runs, first = len(samples.starts) - 1, samples.starts[:-1]
    if y0 is None:
        form, single = Form.of(like), False
        values = guess_states(samples)[first]
    else:
        scalars = not observed and samples.ys.shape[1] == 1 and runs > 1
        single = not _is_each(y0, scalars)
        states = [as_state(y) for y in ([y0] * runs if single else y0)]
        if len(states) != runs:
            raise ValueError(
                f"`y0` is a list of {len(states)} states, but the data have {runs} "
                "runs. Give one for each run, or one state that is not a list."
            )
        form = Form.of(states[0])
        values = np.stack([_cells(y, form, "y0") for y in states])
        _check_size(form, samples.ys.shape[1], runs, observed)
        if not np.isfinite(values).all():
            raise ValueError("`y0` is not finite. Give a guess for each cell of it.")
    masks = free_y0 if _is_each(free_y0, form.size == 1 < runs) else [free_y0] * runs
    if len(masks) != runs or (single and runs > 1 and masks is free_y0):
        raise ValueError(
            "`free_y0` may be a list only as `y0` is: a mask for each run."
        )
    free = np.stack([_mask(mask, form) for mask in masks])
    if y0 is None and np.any(np.isnan(samples.ys[first]) & ~free):
        raise ValueError(
            "`free_y0` says that a start is known, but no sample gives it. Pass `y0`."
        )
    return Starts(form, values, free, single)


def with_origin(samples: Samples, t0: object) -> tuple[Samples, np.ndarray]:
    """The samples, with an empty one at `t0` if need be; and which are the old."""
    first = samples.starts[:-1]
    times = samples.ts[first] if t0 is None else np.asarray(t0, float)
    if times.shape not in ((), first.shape) or not np.all(times <= samples.ts[first]):
        raise ValueError(
            f"`t0` is {t0}. Give one time, or one for each run, that is no later than "
            "the run's first sample."
        )
    times = np.broadcast_to(times, first.shape)
    early = times < samples.ts[first]
    rows = np.insert(np.arange(len(samples.ts)), first[early], first[early])
    padded, new = samples.take(rows), np.append(np.diff(rows) == 0, False)
    # Before the first sample the inputs keep its values.
    padded.ts[new], padded.ys[new], padded.slopes[new] = times[early], np.nan, 0
    return padded, ~new


def first_guess(starts: Starts, samples: Samples, observed: bool) -> States:
    """The data where they are the states, and otherwise each run's start throughout."""
    if observed:
        return starts.values[samples.run]
    ys, first = samples.ys.copy(), samples.starts[:-1]
    ys[first] = starts.values
    return guess_states(samples._replace(ys=ys))


def _is_each(x: PyTree, scalars: bool) -> bool:
    """Whether `x` lists the runs. A list of numbers is, as a rule, one vector."""
    return isinstance(x, list) and (scalars or not all(map(_is_number, x)))


def _is_number(x: object) -> bool:
    return isinstance(x, int | float) or getattr(x, "ndim", None) == 0


def as_state(y: PyTree) -> PyTree:
    is_vector = lambda x: isinstance(x, list) and all(map(_is_number, x))
    return jax.tree.map(np.asarray, y, is_leaf=is_vector)


def _cells(state: PyTree, form: Form, name: str) -> Float[np.ndarray, " state"]:
    leaves = jax.tree.leaves(state)
    if Form.of(state) != form or any(x.dtype.kind not in "biuf" for x in leaves):
        raise ValueError(
            f"`{name}` has {Form.of(state)}, but must be real and have a state's, "
            f"{form}."
        )
    return np.concatenate([np.ravel(x) for x in leaves], dtype=float)


def _mask(mask: PyTree, form: Form) -> Bool[np.ndarray, " state"]:
    like = form.unravel(np.zeros(form.size))
    if form.is_array and isinstance(mask, tuple):
        mask = list(mask)
    spread = lambda m, part: jax.tree.map(lambda x: np.broadcast_to(m, x.shape), part)
    try:
        mask = jax.tree.map(spread, as_state(mask), like)
    except ValueError:
        raise ValueError(
            f"`free_y0` must be True, False, or a mask with a state's {form}."
        ) from None
    return _cells(mask, form, "free_y0") != 0


def _check_size(form: Form, columns: int, runs: int, observed: bool) -> None:
    if not observed and form.size != columns:
        hint = " For a state for each run, pass a list." * (form.size == runs * columns)
        raise ValueError(
            f"`y0` has {form.size} cells, but the data have {columns} columns. Pass "
            f"`observe` to say how the columns follow from the state.{hint}"
        )
