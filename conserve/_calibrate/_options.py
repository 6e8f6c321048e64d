"""From the keywords of `calibrate` to the estimator's errors, prior and starts."""

from collections.abc import Mapping, Sequence
from typing import Literal

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._data._samples import Samples
from .._estimate._errors import Errors
from .._estimate._linearisation import magnitude
from .._estimate._marquardt import Vector
from .._estimate._prior import Prior
from .._sizes import at_least
from ._parameters import Layout, Mask, matching

Size = ArrayLike | Sequence[float] | Literal["auto"]
Pair = tuple[ArrayLike | Sequence | None, ArrayLike | Sequence | None]

# The part of `Errors` that each keyword sets.
PARTS = {
    "noise": "floor",
    "relative_noise": "relative",
    "resolution": "step",
    "autocorrelation": "correlation",
    "process_noise": "process",
}


def read_errors(
    samples: Samples,
    states: int,
    precision: float,
    outliers: bool,
    given: Sequence[Size | None],
) -> Errors:
    """The errors that are `given` in the order of `PARTS`, or by the data."""
    sizes, cells = dict(zip(PARTS, given, strict=True)), samples.errors
    columns, parts, estimated = (
        samples.ys.shape[1],
        {},
        {"rejected"} if outliers else set(),
    )
    if sizes["noise"] is None:
        sizes["noise"] = "auto" if cells is None else 1.0
    else:
        cells = None
    for keyword, size in sizes.items():
        count = states if keyword == "process_noise" else columns
        if not (isinstance(size, str) and size == "auto"):
            parts[PARTS[keyword]] = _sizes(keyword, size, count)
        elif keyword == "resolution":
            parts["step"] = np.array([_step(column) for column in samples.ys.T])
        else:
            parts[PARTS[keyword]] = np.zeros(count)
            estimated.add(PARTS[keyword])
    stated = parts["floor"] + parts["relative"] + parts["step"]
    if not estimated & {"floor", "relative"} and not stated.all():
        raise ValueError(
            "`noise` is zero, and a likelihood needs some. Leave it out to have it "
            "estimated, which also serves exact data."
        )
    least = 1e4 * precision * magnitude(samples.ys)
    if cells is None:
        parts["floor"] = np.maximum(parts["floor"], least * (parts["floor"] == 0))
    return Errors(
        **parts,
        lag=float(np.median(samples.dt[samples.dt > 0])),
        least=least,
        estimated=frozenset(estimated),
        cells=1.0 if cells is None else np.where(np.isnan(samples.ys), 1, cells),
    )


def read_prior(
    parameters: Vector,
    names: Sequence[str],
    weights: Mask,
    bounds: Pair | Mapping[str, Pair] | None,
    priors: Mapping[str, Pair] | None,
) -> Prior:
    """What `bounds` and `priors` say. A weight that has a prior keeps that one."""
    prior, deviation = Prior.flat(parameters), np.full(len(names), np.inf)
    lower, upper, mean = prior.lower.copy(), prior.upper.copy(), prior.mean.copy()
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            _assign("bounds", pair, matching(name, names, "bounds"), lower, upper)
    elif bounds is not None:
        _assign("bounds", bounds, ~weights & ~_is_start(names), lower, upper)
    for name, pair in (priors or {}).items():
        _assign("priors", pair, matching(name, names, "priors"), mean, deviation)
    for j in np.flatnonzero(~((lower <= parameters) & (parameters <= upper))).tolist():
        raise ValueError(
            f"{names[j]} starts at {parameters[j]:g}, outside its bounds, {lower[j]:g} "
            f"to {upper[j]:g}. Start it within them."
        )
    for j in np.flatnonzero(~(deviation > 0) | ~np.isfinite(mean)).tolist():
        raise ValueError(
            f"The prior of {names[j]} needs a finite mean and a positive standard "
            "deviation. To hold it fixed, use `frozen`."
        )
    weights = weights & np.isinf(deviation)
    size = np.sqrt(np.mean(parameters[weights] ** 2)) if weights.any() else 0
    # Between finite bounds a parameter has no preferred zero, as a logarithm has none.
    width = np.where(upper > lower, upper - lower, np.inf) / 10
    scale = np.where((lower < 0) & (upper > 0) & np.isfinite(width), width, prior.scale)
    scale = np.where(weights, max(size, 1), scale)
    return Prior(
        scale, lower, upper, mean, deviation**-2, weights, 1 / max(size, 1) ** 2
    )


def read_guesses(
    starts: int | Sequence[PyTree],
    parameters: Vector,
    layout: Layout,
    prior: Prior,
    key: PRNGKeyArray,
) -> list[Vector]:
    """`parameters`, and the other points to start from."""
    if isinstance(starts, Sequence):
        if any(
            jax.tree.structure(x) != jax.tree.structure(layout.pair[0]) for x in starts
        ):
            raise ValueError(
                "`starts` must be a count, or a list of fields like `field`."
            )
        given = [layout.vector((field, layout.pair[1])) for field in starts]
        others = [np.append(x, parameters[len(x) :]) for x in given]
    else:
        at_least(1, starts=starts)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        others = [_draw(rng, parameters, prior) for _ in range(starts - 1)]
    return [parameters, *(np.clip(x, prior.lower, prior.upper) for x in others)]


@np.errstate(all="ignore")
def _draw(rng: np.random.Generator, parameters: Vector, prior: Prior) -> Vector:
    """Within finite bounds, by logarithm if they have one sign; else within tenfold."""
    lower, upper, share = prior.lower, prior.upper, rng.random(len(parameters))
    normal = rng.normal(size=len(parameters))
    near = np.where(parameters, parameters * 10 ** (2 * share - 1), normal)
    near = np.where(near < lower, 2 * lower - near, np.minimum(near, 2 * upper - near))
    if prior.weights.any():
        near = np.where(prior.weights, normal * parameters[prior.weights].std(), near)
    near = np.where(
        prior.precision > 0, prior.mean + normal / prior.precision**0.5, near
    )
    within = np.where(
        lower * upper > 0,
        lower * (upper / lower) ** share,
        lower + share * (upper - lower),
    )
    return np.where(np.isfinite(upper - lower), within, near)


def _is_start(names: Sequence[str]) -> Mask:
    return np.array([x == "y0" or x.startswith(("y0[", "y0.")) for x in names], bool)


def _assign(keyword: str, pair: Pair, chosen: Mask, *targets: Vector) -> None:
    try:
        for target, value in zip(targets, pair, strict=True):
            if value is not None:
                value = np.asarray(value, float).ravel()
                # The values of one run serve every run.
                target[chosen] = np.tile(value, chosen.sum() // len(value))
    except (TypeError, ValueError, ZeroDivisionError):
        parts = "lower, upper" if keyword == "bounds" else "mean, standard deviation"
        raise ValueError(
            f"`{keyword}` has {pair!r}, not a pair ({parts}) of numbers, or of arrays "
            "like the parameter."
        ) from None


def _sizes(keyword: str, size: Size | None, count: int) -> np.ndarray:
    limit = 1 if keyword == "autocorrelation" else np.inf
    try:
        values = np.broadcast_to(np.asarray(size, float), count).copy()
        if not isinstance(size, bool) and np.all((values >= 0) & (values < limit)):
            return values
    except (TypeError, ValueError):
        pass
    of = "states" if keyword == "process_noise" else "columns"
    raise ValueError(
        f"`{keyword}` is {size!r}. Give one number that is at least 0"
        f'{" and below 1" * (limit == 1)}, one for each of the {count} {of}, or "auto".'
    )


def _step(column: np.ndarray) -> float:
    """The step that all of a column's values are a whole number of apart, or zero."""
    gaps = np.diff(np.unique(column[~np.isnan(column)]))
    if len(gaps) < 3:
        return 0.0
    counts = gaps / gaps.min()
    whole = np.all(np.abs(counts - np.round(counts)) < 0.05)
    return float(gaps.sum() / np.round(counts).sum()) * whole
