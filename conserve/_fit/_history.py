"""The state that best explains a history of observations."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._data._angles import unwrapped
from .._data._coordinates import Coordinates
from .._data._gaps import guess_states
from .._data._noise import Noise, estimate_noise
from .._data._observations import without_spikes
from .._data._rest import in_motion
from .._data._trajectories import Samples, Trajectories, averaged, flat_runs, join
from .._estimate import RESULTS, Problem, Solution, pose, smooth
from .._estimate._nudging import MEMORY, nudged
from .._fields._functions import batched, call
from ._dynamics import Dynamics, Latent, Units, join_coordinates

# A state is estimated from at most so many samples on either side, and from fewer if
# their Jacobians would have more than so many entries.
_MOST_SAMPLES, _MOST_ENTRIES = 1000, 2_000_000
# With more columns than this, particles and grids are nudged, and not shot.
MOST_SHOT = 16


def columns(available: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where `available` has each of `names`. Unnamed columns are taken in order."""
    for key in (str, str.casefold):
        index = {key(name): j for j, name in enumerate(available)}
        order = [index.get(key(name), -1) for name in names]
        if -1 not in order and len(set(order)) == len(names):
            return order
    numbered = lambda xs: all(x[:1] in "cyu" and x[1:].isdecimal() for x in xs)
    ordered = not set(names) & set(available) and len(names) == len(available)
    if ordered and (numbered(names) or numbered(available)):
        return list(range(len(names)))
    listed = lambda xs: ", ".join(map(repr, xs[:8])) + ", ..." * (len(xs) > 8)
    absent = [name for name in names if name not in available]
    raise ValueError(
        f"The data have no column {listed(absent)}; they have {listed(available)}. "
        "Name the columns as in the data that were fitted."
    )


def aligned(
    data: object,
    names: Sequence[str],
    velocities: Sequence[tuple[int, int]],
    input_names: Sequence[str] = (),
    hold_inputs: bool = False,
    hidden: int = 0,
) -> Samples:
    """The samples of `data` in a model's columns, with gaps for unmeasured ones."""
    if not isinstance(data, Trajectories):
        raise TypeError(f"Expected `conserve.Trajectories`, got {type(data).__name__}.")
    absent = [v for _, v in velocities if names[v] not in data.names]
    absent += range(len(names) - hidden, len(names))
    present = [j for j in range(len(names)) if j not in absent]
    order = np.full(len(names), -1)
    order[present] = columns(data.names, [names[j] for j in present])
    ys = [np.where(order < 0, np.nan, y[:, order]) for y in flat_runs(data.ys)]
    inputs = None
    if input_names:
        if data.inputs is None:
            raise ValueError(
                f"The model is driven by {', '.join(input_names)}, but the data have "
                "no inputs. Name them with `inputs=`."
            )
        chosen = columns(data.input_names, input_names)
        inputs = [us[:, chosen] for us in data.inputs]
    return averaged(join(data.ts, ys, None, inputs, hold_inputs))


def latent_problem(
    samples: Samples,
    coordinates: Coordinates,
    latent: Latent,
    noise: Noise,
    derivative_noise: Noise | None,
    velocities: tuple[tuple[int, int], ...],
) -> Problem:
    """The problem of `samples`, through the autoencoder if there is one."""
    problem = pose(samples, coordinates, noise, derivative_noise, velocities)
    if latent.autoencoder is None:
        return problem
    xs = (guess_states(samples) - coordinates.origin) / coordinates.scale
    extra = np.asarray(batched(call, latent.autoencoder.encoder, xs, np))
    return problem._replace(
        samples=problem.samples._replace(ys=problem.samples.ys + extra),
        guess=problem.guess + extra,
    )


def best_states(
    dynamics: Dynamics,
    problem: Problem,
    rows: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
) -> Float[np.ndarray, "rows latent"]:
    """The latent state at each of `rows`, from the samples `first` to `last`."""
    reach = max(
        min(_MOST_SAMPLES, _MOST_ENTRIES // (len(rows) * problem.guess.shape[1] ** 2)),
        1,
    )
    first, last = np.maximum(first, rows - reach), np.minimum(last, rows + reach)
    lengths = last - first + 1
    run, starts = np.repeat(np.arange(len(rows)), lengths), np.cumsum(lengths) - lengths
    history = problem.take(np.arange(len(run)) + (first - starts)[run], run)
    return smooth(dynamics.field, history).states[starts + rows - first]


def starts(
    dynamics: Dynamics,
    units: Units,
    samples: Samples,
    velocities: tuple[tuple[int, int], ...],
    rows: np.ndarray,
    centre: Float[np.ndarray, " state"],
    n_hidden: int = 0,
) -> tuple[Float[np.ndarray, "runs state"], Float[np.ndarray, "runs state"]]:
    """For each run of a history in the user's units, its state at one of `rows`.

    Returns:
        The states, with wrapped angles on the branch nearest to `centre`; and the whole
        turns that take them back to the history's own branch.
    """
    ys, turns = np.zeros((2, len(rows), len(centre)))
    encoder = dynamics.latent.encoder
    idle = np.zeros(len(centre), bool) if encoder is None else ~np.any(encoder, axis=0)
    for i, row in enumerate(rows.tolist()):
        # Each run has its own noise and window, so that no other changes its forecast.
        first, end = samples.starts[i : i + 2]
        near = np.arange(max(first, row - _MOST_SAMPLES), min(end, row + _MOST_SAMPLES))
        run = samples.take(near)
        if np.isnan(run.ys[:, ~idle]).all():
            raise ValueError(
                f"Run {i} of the history has no observation. Leave it out."
            )
        run, turns[i] = _on_branch(run, row - int(near[0]), centre)
        ys[i] = _state(dynamics, units, run, velocities, row - int(near[0]), n_hidden)
        # A column that never moved in the fit keeps the value that this run gives it.
        seen = idle & ~np.isnan(run.ys).all(axis=0)
        ys[i, seen] = np.nanmean(run.ys[:, seen], axis=0)
    return ys, turns


def _on_branch(
    run: Samples, row: int, centre: Float[np.ndarray, " state"]
) -> tuple[Samples, Float[np.ndarray, " state"]]:
    """A run unwrapped about `centre`, and the turns that this takes off at `row`."""
    (ys, periods), turns = unwrapped(run), np.zeros(len(centre))
    for j in np.flatnonzero(periods):
        seen = np.flatnonzero(~np.isnan(ys[:, j]))
        k = seen[np.argmin(np.abs(seen - row))]
        ys[:, j] -= periods[j] * np.round((ys[k, j] - centre[j]) / periods[j])
        turns[j] = run.ys[k, j] - ys[k, j]
    return run._replace(ys=ys), turns


def _state(
    dynamics: Dynamics,
    units: Units,
    run: Samples,
    velocities: tuple[tuple[int, int], ...],
    row: int,
    n_hidden: int,
) -> Float[np.ndarray, " state"]:
    """The state at `row`, with a warning if the smoother did not converge."""
    run = run._replace(ys=without_spikes(run, estimate_noise(run, run.ys)))
    hidden = tuple(pair for pair in velocities if np.isnan(run.ys[:, pair[1]]).all())
    noise, size = estimate_noise(run, run.ys), len(units.scale)
    if dynamics.latent.encoder is None and not hidden and size > MOST_SHOT:
        return _nudged_state(dynamics, units, run, noise, row)
    coordinates = join_coordinates(units, dynamics.latent)
    reach = max(_MOST_ENTRIES // len(coordinates.encoder) ** 2, 1)
    near = np.abs(np.arange(len(run.ts)) - row) <= reach

    def smoothed(rows: np.ndarray, noise: Noise) -> Solution:
        part = run.take(rows)
        problem = latent_problem(
            part, coordinates, dynamics.latent, noise, None, hidden
        )
        return smooth(dynamics.field, problem.hiding((-1,) * n_hidden))

    if hidden:
        positions, rates = np.array(hidden).T
        moves = in_motion(run, run.ys[:, positions], noise.typical(run.ys)[positions])
        # Any slow passage looks still for a few samples. The run is held, and so at
        # rest, only if no solution of the field stays that still.
        still = ~moves & (np.cumsum(moves) == moves[:row].sum())
        if still[row] and not smoothed(still, noise).deterministic:
            y = guess_states(run)[row]
            y[rates] = 0
            return y
        near &= moves | (still & still[row])
        noise = estimate_noise(part := run.take(near), part.ys)
    solution = smoothed(near, noise)
    if solution.result != RESULTS.successful:
        warn_of_state(solution.result)
    z = solution.states[None, near[:row].sum()]
    return coordinates.origin + coordinates.scale * dynamics.latent.decode_rows(z)[0]


def warn_of_state(result: RESULTS) -> None:
    """Say that a forecast starts from a state that the smoother did not settle."""
    warnings.warn(
        f"The state of a history could not be estimated well, as {result.value}. The "
        "forecast may be far off: check that the model describes this history.",
        stacklevel=2,
    )


def _nudged_state(
    dynamics: Dynamics, units: Units, run: Samples, noise: Noise, row: int
) -> Float[np.ndarray, " state"]:
    scale, recent = np.asarray(units.scale, float), slice(max(row - MEMORY, 0), row + 1)
    ts, xs = run.ts[recent] / float(units.time), (run.ys[recent] - units.origin) / scale
    xs[0] = (guess_states(run)[recent][0] - units.origin) / scale
    size = float(np.median(noise.typical(run.ys) / scale))
    return units.origin + scale * nudged(dynamics.field, ts[None], xs[None], size)[0]
