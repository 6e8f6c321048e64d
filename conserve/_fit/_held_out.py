"""Holding data out, and comparing models by their forecasts of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._data._gaps import guess_states
from .._data._trajectories import Samples
from .._estimate import Problem
from .._estimate import rollouts as host_rollouts
from ._dynamics import Dynamics
from ._history import best_states
from ._rollouts import Schedule, projected, rollouts

# One part in so many is held out: whole runs if there are so many, or else their ends.
_PARTS, FEWEST_RUNS = 6, 4
# A run has settled within this share of its spread from where it ends.
_SETTLED = 0.2
# A stretch spans at most so many time scales and samples, but at least so many samples.
_HORIZON, _LONGEST, _SHORTEST = 30.0, 200, 3
# No more stretches than this are forecast, and fewer than this decide nothing.
_MOST_STRETCHES, FEWEST_STRETCHES = 32, 3
# A stretch is compared at about so many times, unless inputs make the solver stop at
# all.
_COMPARED = 24
# Errors below the first share of the spread count as equal, as do those above the
# second.
_NEGLIGIBLE, _USELESS = 1e-4, 1e2
# The solver's tolerance is the first share of the noise, within the other two.
_TOLERANCE, _TIGHTEST, _LOOSEST = 1e-3, 1e-7, 1e-5
_MAX_STEPS = 20_000
# One model is clearly better if its error is lower by so many standard errors, and by
# at least this share.
_STANDARD_ERRORS, _WORTHWHILE = 1.5, 0.03


def split(
    samples: Samples, rng: np.random.Generator
) -> tuple[Bool[np.ndarray, " samples"], str]:
    """Which samples to hold out, and what they are in words."""
    lengths, measured = np.diff(samples.starts), ~np.isnan(samples.ys).all(axis=0)
    ys = samples.ys[:, measured]
    if len(lengths) >= FEWEST_RUNS:
        count = min(-(-len(lengths) // _PARTS), _MOST_STRETCHES)
        # A run that sets a column's range stays, or the model would extrapolate.
        extreme = [f(ys, axis=0) for f in (np.nanargmin, np.nanargmax)]
        stays = np.isin(np.arange(len(lengths)), samples.run[np.array(extreme)])
        held = np.isin(samples.run, np.argsort(stays + rng.random(len(stays)))[:count])
        description = f"{count} held-out run{'s' * (count > 1)}"
    else:
        # A final plateau would test nothing, so a run ends where its motion does.
        index, ends = np.arange(len(ys)) - samples.starts[samples.run], lengths.copy()
        for i, run in enumerate(
            np.split(guess_states(samples)[:, measured], samples.starts[1:-1])
        ):
            away = np.abs(
                run - np.median(run[-_SHORTEST:], axis=0)
            ) > _SETTLED * run.std(0)
            moving = np.flatnonzero(away.any(axis=1)).max(initial=0) + 1
            ends[i] = min(
                max(moving * _PARTS // (_PARTS - 1), _SHORTEST * _PARTS), len(run)
            )
        left, spared = ends[samples.run] - index, ends[samples.run] // _PARTS
        held = (left > 0) & (left <= spared) & (spared >= _SHORTEST)
        description = "the held-out last sixth of each run"
    kept = np.bincount(samples.run, ~np.isnan(ys).all(axis=1) & ~held)
    if kept.max() < 2 or np.isnan(ys[~held]).all(axis=0).any():
        held[:] = False
    return held, description


class Errors(NamedTuple):
    """Squared errors by stretch, time and column; infinite where a solve failed."""

    squares: Float[np.ndarray, "stretches times state"]

    @property
    def failures(self) -> int:
        return int(np.isinf(self.squares).any(axis=(1, 2)).sum())

    def columns(self) -> Float[np.ndarray, " state"]:
        """Each column's root mean square; NaN if it was never observed."""
        seen = np.sum(~np.isnan(self.squares), axis=(0, 1))
        return np.sqrt(
            np.nansum(self.squares, axis=(0, 1)) / np.where(seen, seen, np.nan)
        )

    def against(self, other: "Errors") -> tuple[float, float]:
        """The log of these RMS errors over the other's, and its standard error.

        Taking logs of each stretch's error keeps the fastest one from deciding alone.
        """
        squares = lambda e: np.nanmean(e.squares, axis=(1, 2))
        size = lambda e: np.log(np.clip(squares(e), _NEGLIGIBLE**2, _USELESS**2)) / 2
        ratio = size(self) - size(other)
        return float(ratio.mean()), float(ratio.std() / np.sqrt(max(len(ratio) - 1, 1)))

    def beats(self, other: "Errors") -> bool:
        """Whether these errors are clearly the lower."""
        if self.failures != other.failures:
            return self.failures < other.failures
        change, error = self.against(other)
        return change < -max(_STANDARD_ERRORS * error, _WORTHWHILE)


class HeldOut(NamedTuple):
    """Stretches of held-out samples, padded to one length by repeating their last row.

    Each is predicted from the state that best explains its first half, and whatever
    came before that in its run.

    Attributes:
        problem: All the data.
        observed: The stretches' standardised states; NaN in the padding.
        noise: The noise on those.
    """

    problem: Problem
    rows: Int[np.ndarray, "stretches times"]
    observed: Float[np.ndarray, "stretches times state"]
    noise: Float[np.ndarray, "stretches times state"]

    @property
    def floor(self) -> Errors:
        """The errors of a perfect model."""
        return Errors(self.noise**2 + 0 * self.observed)

    def starts(self, dynamics: Dynamics) -> Float[np.ndarray, "stretches latent"]:
        samples, (first, last) = self.problem.samples, self.rows[:, [0, -1]].T
        earliest = np.maximum(samples.starts[samples.run[first]], first - _LONGEST)
        states = self.problem._replace(
            samples=samples._replace(dys=None), derivative_variance=None
        )
        return best_states(dynamics, states, first, earliest, (first + last) // 2)

    def errors(
        self,
        dynamics: Dynamics,
        starts: Float[np.ndarray, "stretches latent"],
        invariants: Callable | None = None,
        damping: float = 0.0,
    ) -> Errors:
        """The errors of `dynamics`, projected if there are `invariants` of `x`."""
        samples, latent = self.problem.samples, dynamics.latent
        ts, us, slopes = (
            x[self.rows] for x in (samples.ts, samples.us, samples.slopes)
        )
        noise = np.sqrt(np.median(self.problem.variance))
        tolerance = float(np.clip(_TOLERANCE * noise, _TIGHTEST, _LOOSEST))
        if invariants is None:
            # With nothing to project there is nothing to compile.
            zs = host_rollouts(dynamics.field, starts, ts, us, slopes, tolerance)
            lost = ~np.isfinite(zs).all(axis=-1, keepdims=True)
            xs = latent.decode_rows(np.where(lost, 0, zs).reshape(ts.size, -1))
            xs = np.where(lost, np.inf, xs.reshape(self.observed.shape))
        else:
            padded = Dynamics(latent, dynamics.field.padded(), dynamics.decay)
            options = {
                "throw": False,
                "rtol": np.asarray(tolerance),
                "max_steps": _MAX_STEPS,
            }
            schedule = Schedule(ts - ts[:, :1], us, slopes)
            field = projected(padded, invariants, damping)
            xs = np.asarray(
                rollouts(field, schedule, latent.decode_rows(starts), options), float
            )
        return Errors((xs - self.observed) ** 2)


def hold_out(
    problem: Problem,
    held: Bool[np.ndarray, " samples"],
    standardised: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> HeldOut | None:
    """Stretches of the `held` samples; `None` if there is none.

    `standardised` gives the states and the noise at some rows.
    """
    samples, rows = problem.samples, np.flatnonzero(held)
    runs = np.split(rows, np.flatnonzero(np.diff(samples.run[rows])) + 1)
    pieces = []
    for run in filter(len, runs):
        span = samples.ts[run[-1]] - samples.ts[run[0]]
        count = max(span / _HORIZON, len(run) / _LONGEST, FEWEST_STRETCHES / len(runs))
        pieces += np.array_split(
            run, max(min(int(np.ceil(count)), len(run) // _SHORTEST), 1)
        )
    seen = ~np.isnan(samples.ys).all(axis=1)
    halves = lambda p: np.split(seen[p], [(len(p) + 1) // 2])  # pyright: ignore[reportIndexIssue]
    # Samples with nothing in them are passed over, unless the inputs need them.
    pieces = [p[seen[p] | bool(samples.us.size)] for p in pieces]  # pyright: ignore[reportIndexIssue]
    pieces = [p for p in pieces if all(half.any() for half in halves(p))]
    if not pieces:
        return None
    pieces = pieces[:: -(-len(pieces) // _MOST_STRETCHES)]
    index = np.arange(max(map(len, pieces)))
    if not np.any(np.diff(samples.us, axis=0)[problem.dt[:-1] > 0]):
        # Golden-ratio steps cannot resonate with a periodic motion.
        spread = index * (np.sqrt(5) - 1) / 2 % 1 < _COMPARED / len(index)
        index = index[spread | (index == index[-1])]
    rows = np.stack([p[np.minimum(index, len(p) - 1)] for p in pieces])
    observed, noise = standardised(rows)
    observed[:, 1:][np.diff(rows) == 0] = np.nan
    return HeldOut(problem, rows, observed, noise)
