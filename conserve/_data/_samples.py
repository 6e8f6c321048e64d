"""The runs end to end, as flat columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Samples(NamedTuple):
    """All runs end to end, so that memory follows the samples however ragged they are.

    Run `i` is the rows `starts[i]:starts[i + 1]`. From one sample to the next, the
    inputs are `us + slopes * (t - ts)`. Without inputs, both have no columns. `errors`
    are any stated standard deviations of `ys`, with NaN for the others.
    """

    ts: Float[np.ndarray, " samples"]
    ys: Float[np.ndarray, "samples state"]
    dys: Float[np.ndarray, "samples state"] | None
    run: Int[np.ndarray, " samples"]
    starts: Int[np.ndarray, " edges"]
    us: Float[np.ndarray, "samples inputs"]
    slopes: Float[np.ndarray, "samples inputs"]
    errors: Float[np.ndarray, "samples state"] | None = None

    @property
    def last(self) -> Bool[np.ndarray, " samples"]:
        """Whether each sample is the last of its run."""
        return np.append(self.run[1:] != self.run[:-1], True)

    @property
    def dt(self) -> Float[np.ndarray, " samples"]:
        """The time to the next sample; zero at the end of a run."""
        return np.append(np.diff(self.ts), 0.0) * ~self.last

    def take(
        self, rows: np.ndarray, run: Int[np.ndarray, " taken"] | None = None
    ) -> "Samples":
        """Some rows, in their own runs or in the new, ascending ones `run`."""
        run = np.unique(self.run[rows] if run is None else run, return_inverse=True)[1]
        return Samples(
            ts=self.ts[rows],
            ys=self.ys[rows],
            dys=None if self.dys is None else self.dys[rows],
            run=run,
            starts=np.append(0, np.cumsum(np.bincount(run))),
            us=self.us[rows],
            slopes=self.slopes[rows],
            errors=None if self.errors is None else self.errors[rows],
        )


def averaged(samples: Samples) -> Samples:
    """One row for each time: the mean of its replicates, with the last one's inputs."""
    last = np.append((np.diff(samples.ts) != 0) | (np.diff(samples.run) != 0), True)
    if last.all():
        return samples
    first = np.flatnonzero(np.roll(last, 1))

    def mean(x: np.ndarray) -> np.ndarray:
        counts = np.add.reduceat(~np.isnan(x), first, dtype=float)
        sums = np.add.reduceat(np.nan_to_num(x), first)
        return sums / np.where(counts > 0, counts, np.nan)

    dys, errors = None if samples.dys is None else mean(samples.dys), samples.errors
    if errors is not None:
        errors = np.sqrt(mean(errors**2) / np.diff(first, append=len(last))[:, None])
    return samples.take(last)._replace(ys=mean(samples.ys), dys=dys, errors=errors)


def join(
    ts: Sequence[np.ndarray],
    ys: Sequence[np.ndarray],
    dys: Sequence[np.ndarray] | None = None,
    inputs: Sequence[np.ndarray] | None = None,
    hold_inputs: bool = False,
) -> Samples:
    """Put runs end to end that are known to be sound."""
    lengths = [len(t) for t in ts]
    times, run = np.concatenate(ts), np.repeat(np.arange(len(ts)), lengths)
    us = np.zeros((len(times), 0)) if inputs is None else np.concatenate(inputs)
    slopes = np.zeros_like(us)
    if not hold_inputs:
        i = np.flatnonzero((run[1:] == run[:-1]) & (times[1:] != times[:-1]))
        slopes[i] = (us[i + 1] - us[i]) / (times[i + 1] - times[i])[:, None]
    return Samples(
        ts=times,
        ys=np.concatenate(ys),
        dys=None if dys is None else np.concatenate(dys),
        run=run,
        starts=np.cumsum([0, *lengths]),
        us=us,
        slopes=slopes,
    )
