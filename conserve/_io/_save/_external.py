"""Recognising a function that is not stored, by its values at a few states."""

from collections.abc import Callable

import numpy as np

from ..._fields._functions import batched, call

# Leaves room for constants that were rounded to float32 in one process only.
_TOLERANCE = 1e-5


def probe(function: Callable, extent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some states in the data's range at which `function` is finite, and its values."""
    low, high = np.asarray(extent, float)
    states = np.random.default_rng(0).uniform(low, high, (256, len(low)))
    values = _values(function, states)
    rows = np.argsort(~np.isfinite(values).all(axis=1), kind="stable")[:8]
    return states[rows], values[rows]


def check(function: Callable, states: np.ndarray, expected: np.ndarray) -> None:
    """Refuse a function that does not give the `expected` values."""
    other = "`invariants` is not the function that the model was fitted with"
    try:
        values = _values(function, states)
    except Exception as error:
        raise ValueError(
            f"{other}: it fails on a state of {states.shape[1]} numbers."
        ) from error
    if values.shape != expected.shape:
        raise ValueError(
            f"{other}: it returns {values.shape[1]} values, not {expected.shape[1]}."
        )
    typical = np.median(np.abs(np.nan_to_num(expected, posinf=0, neginf=0)), axis=0)
    same = np.isclose(values, expected, _TOLERANCE, _TOLERANCE * typical, True)
    if not same.all():
        i, j = np.argwhere(~same)[0]
        state = np.array2string(states[i], threshold=8, max_line_width=999)
        raise ValueError(
            f"{other}: at {state} its output {j} is {values[i, j]:.7g}, not "
            f"{expected[i, j]:.7g}."
        )


def _values(function: Callable, states: np.ndarray) -> np.ndarray:
    return np.asarray(batched(call, function, states, np))
