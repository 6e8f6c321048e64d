"""Predicting observed runs, for the command line and the plots."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._data._trajectories import Trajectories
from .._fit import Model


class Rollout(NamedTuple):
    """A predicted run. States that the solver did not reach are NaN."""

    label: str
    ts: Float[np.ndarray, " times"]
    ys: Float[np.ndarray, "times state"]


def columns(data: Trajectories, names: tuple[str, ...]) -> list[int]:
    """Where `data` has each of `names`. Columns without names are taken in order."""
    if not isinstance(data, Trajectories):
        raise TypeError(f"Expected `conserve.Trajectories`, got {type(data).__name__}.")
    for key in (str, str.casefold):
        index = {key(name): j for j, name in enumerate(data.names)}
        order = [index.get(key(name), -1) for name in names]
        if -1 not in order and len(set(order)) == len(names):
            return order
    numbered = lambda xs: all(x[:1] in "cy" and x[1:].isdecimal() for x in xs)
    ordered = not set(names) & set(data.names) and len(names) == data.state_size
    if ordered and (numbered(names) or numbered(data.names)):
        return list(range(len(names)))
    listed = lambda xs: ", ".join(map(repr, xs[:8])) + ", ..." * (len(xs) > 8)
    absent = [name for name in names if name not in data.names]
    raise ValueError(
        f"The data have no column {listed(absent)}; they have {listed(data.names)}. "
        "Name the columns as in the data that were fitted."
    )


def first_whole(ys: Float[np.ndarray, "times state"]) -> int | None:
    """The first sample without a gap."""
    whole = np.flatnonzero(~np.isnan(ys).any(axis=1))
    return int(whole[0]) if len(whole) else None


def roll_out(model: Model, label: str, ts: np.ndarray, y0: np.ndarray) -> Rollout:
    # Each length is compiled anew, so runs are padded to one of very few.
    length = 1024
    while length < len(ts):
        length *= 8
    padded = np.pad(ts, (0, length - len(ts)), "edge")
    ys = np.asarray(model.predict(padded, y0, throw=False), float)[: len(ts)]
    reached = np.isfinite(ys).all(axis=1, keepdims=True)
    return Rollout(label, ts, np.where(reached, ys, np.nan))
