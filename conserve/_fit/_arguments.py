"""Checking the arguments of a model's methods, and standardising them."""

import datetime
import warnings
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._terms import Numbers
from ._rollouts import Schedule, is_traced

if TYPE_CHECKING:
    from ._model import Model
else:
    Model = object


@runtime_checkable
class Driven(Protocol):
    """A model, as far as its inputs go."""

    @property
    def input_names(self) -> tuple[str, ...]: ...


def as_array(x: object) -> Numbers:
    """On the host if possible: float32 has no digits to spare for an epoch time."""
    return jnp.asarray(x) if is_traced(x) else np.asarray(x, float)


def as_times(ts: object) -> Numbers:
    """As `as_array`, which would take dates for their ticks, in whatever unit."""
    if not is_traced(ts):
        given = np.asarray(ts)
        dated = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
        if given.dtype.kind in "mM" or (
            given.dtype == object and any(isinstance(t, dated) for t in given.flat)
        ):
            raise TypeError(
                "`ts` holds dates or durations, but the model knows only the numbers "
                "that were its data's times. Convert them to that unit and origin; for "
                "seconds, `(ts - origin) / np.timedelta64(1, 's')`."
            )
    return as_array(ts)


def check_times(ts: Numbers) -> None:
    if ts.ndim != 1 or len(ts) == 0:
        raise ValueError(f"`ts` has shape {ts.shape}. Pass a vector of times.")
    if isinstance(ts, np.ndarray):
        steps = np.diff(ts)
        if not np.isfinite(ts).all() or (np.any(steps > 0) and np.any(steps < 0)):
            raise ValueError("`ts` must be finite, and increasing or decreasing.")


def check_inputs(model: Driven, inputs: object, times: int) -> Float[Numbers, "..."]:
    """The inputs at each of so many times, perhaps with a leading axis of starts."""
    names = model.input_names
    if inputs is None and not names:
        return np.zeros((times, 0))
    if not names:
        raise ValueError(
            "This model has no inputs. Leave `inputs` out, or fit it to data that have "
            "them."
        )
    wanted = f"({times}, {len(names)}) at `ts`, or ({len(names)},) if they are constant"
    if inputs is None:
        raise ValueError(
            f"This model is driven by {', '.join(names)}. Pass `inputs`: {wanted}."
        )
    us = as_array(inputs)
    if us.shape == (len(names),):
        us = us + np.zeros((times, 1))
    if us.ndim > 3 or us.shape[-2:] != (times, len(names)):
        raise ValueError(f"`inputs` has shape {us.shape}, not {wanted}.")
    if isinstance(us, np.ndarray) and not np.isfinite(us).all():
        raise ValueError("`inputs` has a gap or is infinite. Fill it in.")
    return us


def times_and_inputs(
    model: Driven, ts: object, y0: Numbers, inputs: object
) -> tuple[Numbers, Numbers]:
    """The times and the inputs for `y0`: shared, or with an axis for its batch."""
    ts = as_times(ts)
    own = y0.ndim == 2 and ts.shape[:-1] == y0.shape[:-1]
    for row in (ts[:1] if is_traced(ts) else ts) if own else [ts]:
        check_times(row)
    us = check_inputs(model, inputs, ts.shape[-1])
    if us.ndim == 3 and us.shape[:1] != y0.shape[:-1]:
        raise ValueError(f"`inputs` has {len(us)} runs, but `y0` has shape {y0.shape}.")
    return ts, us + np.zeros((*ts.shape, 1)) if own else us


def schedule(ts: Numbers, us: Numbers, hold_inputs: bool) -> Schedule:
    """The inputs between the times: held, or else interpolated linearly."""
    xp = jnp if is_traced((ts, us)) else np
    dt, change = xp.diff(ts)[..., None], xp.diff(us, axis=-2)
    last = us[..., -1:, :]
    if hold_inputs:
        # Backwards, an interval still has the value of its earlier end.
        held = xp.concatenate([us[..., :-1, :] + (dt < 0) * change, last], axis=-2)
        return Schedule(ts, held, 0 * us)
    slopes = change / xp.where(dt == 0, np.inf, dt)
    return Schedule(ts, us, xp.concatenate([slopes, 0 * last], axis=-2))


def standardise(
    model: Model, ts: object, y0: object, inputs: object
) -> tuple[Schedule, Float[Numbers, "..."]]:
    """The schedule and the starts of a prediction, with a warning if far outside."""
    y0, units = as_array(y0), model._units
    size, known = len(model.names), len(model.names) - model.n_hidden
    if y0.ndim not in (1, 2) or y0.shape[-1] not in (size, known):
        raise ValueError(
            f"`y0` has shape {y0.shape}. Pass one state of {known} "
            "numbers, or a batch with a state in each row."
        )
    ts, us = times_and_inputs(model, ts, y0, inputs)
    if not is_traced((ts, y0, us, units)):
        units = type(units)(*(np.asarray(x, float) for x in vars(units).values()))
        _check_range(model, np.asarray(y0), np.asarray(us))
    times = (ts - ts[..., :1]) / units.time
    us = (us - units.input_origin) / units.input_scale
    count = y0.shape[-1]
    x0 = (y0 - units.origin[:count]) / units.scale[:count]
    if count < size:
        assert model._hidden is not None
        xp = jnp if is_traced((x0, us, model._hidden)) else np
        one, by_state, by_input = xp.split(xp.asarray(model._hidden).T, [1, 1 + count])
        rest = one[0] + x0 @ by_state + us[..., 0, :] @ by_input
        x0 = xp.concatenate([x0, rest], axis=-1)
    return schedule(times, us, model._hold_inputs), x0


def _check_range(model: Model, y0: np.ndarray, us: np.ndarray) -> None:
    if not np.isfinite(y0).all():
        raise ValueError("`y0` is not finite. A prediction needs a whole state.")
    (low, high), units = np.asarray(model._range), model._units
    margin = (
        np.where(high > low, high - low, np.append(units.scale, units.input_scale)) / 2
    )
    extremes = lambda x: [f(x, axis=tuple(range(x.ndim - 1))) for f in (np.min, np.max)]
    if y0.size == 0:
        return
    left_out = np.asarray(model._range)[:, y0.shape[-1] : len(model.names)]
    values = np.hstack([extremes(y0), left_out, extremes(us)])
    for i, j in np.argwhere((values < low - margin) | (values > high + margin))[:1]:
        name = (*model.names, *model.input_names)[j]
        warnings.warn(
            f"{name} = {values[i, j]:.4g} is far outside the data ({low[j]:.4g} to "
            f"{high[j]:.4g}), so the prediction is an extrapolation.",
            stacklevel=5,  # Equinox adds a frame to each method.
        )
