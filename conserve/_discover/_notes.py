"""What the user should know besides the laws."""

from collections.abc import Iterator

import numpy as np

from .._data._observations import RESOLUTION, Observations
from .._estimate import Solution
from .._fields._mechanical import Mode
from .._terms._text import concise, short
from ._sample import MIN_RUNS, noise_floor
from ._survey import Survey

_MOST_LISTED = 8


class Advice(str):
    """A note on what would settle the count. A finding that says more supersedes it."""


class Detail(str):
    """A note that only the full report prints."""


def adequacy(estimate: Solution, time: float) -> str:
    """How well some equations hold, whose unit of time is `time`."""
    residual, noise = (short(100 * x, 2) for x in (estimate.residual, estimate.noise))
    if estimate.tolerances.window < 1:
        # The states then follow the data, whatever the equations.
        share = short(100 * estimate.process_noise.max(), 2)
        return f"The equations miss {share} % of the changes from sample to sample."
    text = f"The equations follow the recording to {residual} % of its spread"
    if not estimate.deterministic:
        text += f", over spans of {short(estimate.tolerances.window * time, 2)}"
    return f"{text}; the noise is {noise} %."


def oscillations(modes: list[Mode]) -> Iterator[str]:
    """A line for each mode."""
    subject = "Small swings have" if len(modes) == 1 else "A mode has"
    for period, error, time in modes:
        text = f"{subject} a period of {concise(period, error)}"
        if 0 < time < np.inf:
            quality = np.hypot(np.pi * time / period, 1 / 2)
            text += f", a decay time of {short(time)} and Q = {short(quality)}"
        yield f"{text}."


def column_notes(observations: Observations) -> Iterator[str]:
    """What was not measured, and what the instrument did to the rest."""
    o, names = observations, np.array(observations.names, object)
    if (unmeasured := np.isnan(o.samples.ys).all(axis=0)).any():
        yield Detail(f"Not measured: {listed(names[unmeasured])}.")
    if o.differenced:
        computed = listed(names[[velocity for _, velocity in o.differenced]])
        yield f"Computed from the positions, so no further measurements: {computed}."
    if (coarse := o.steps > o.typical_noise).any():
        steps = [f"{x} to {s:.3g}" for x, s in zip(names, o.steps, strict=True)]
        yield f"Rounded: {listed(np.array(steps)[coarse])}."
    if o.outliers:
        yield f"Values set aside as outliers: {o.outliers}."
    if o.clipped:
        yield f"Values set aside as clipped: {o.clipped}."
    if o.still:
        # A turning point looks still for a few samples.
        kind = str if o.still > len(o.guess) / 10 else Detail
        yield kind(f"Samples set aside as at rest: {o.still}.")


def notes(observations: Observations, found: Survey | None) -> Iterator[str]:
    """The notes of a `Discovery`."""
    names, moving = np.array(observations.names, object), observations.moving
    unmeasured = np.isnan(observations.samples.ys).all(axis=0)
    if (still := ~moving & ~unmeasured).any():
        yield f"Constant throughout, and not counted: {listed(names[still])}."
    yield from column_notes(observations)
    if found is None:
        yield (
            "No run has two complete samples of a state that moves. Record longer "
            "runs, or leave out the columns with the most gaps."
        )
        return
    space, sample, refused = found.space, found.sample, found.refused
    if found.noise_factor < 1:
        yield (
            "The samples are too far apart in time to show the noise, so it was taken "
            "from the scatter of the best invariant."
        )
    if np.any(
        (observations.typical_noise < noise_floor(observations)) & moving & ~unmeasured
    ):
        yield Detail(
            f"Noise below {RESOLUTION:.1%} of a column's spread counts as that much."
        )
    if any(law.evidence.doubtful for law in found.laws):
        yield (
            "Whole numbers are the simplest that fit. A column that is in doubt varies "
            "so little, beside the others' noise, that it may be missing or have "
            "another factor."
        )
    if space.reduced:
        yield (
            f"The states span {len(space.components)} directions, up to the noise. The "
            "other directions never vary, and are not counted."
        )
    advice = (
        f"Record at least {MIN_RUNS} runs, better 20, from different initial states."
    )
    runs = "One run is" if sample.n_runs == 1 else f"{sample.n_runs} runs are"
    if found.by_dynamics and sample.n_runs >= MIN_RUNS:
        yield (
            "The noise is heavy, so the laws were judged on states that a fitted field "
            "had smoothed. A leak too slow for that field to show is not ruled out."
        )
    if found.by_dynamics and sample.n_runs < MIN_RUNS:
        yield Advice(
            f"{runs} too few to hold some out, so these laws hold from other starts "
            f"only if the fitted field does. {advice}"
        )
    elif sample.n_runs < MIN_RUNS:
        yield Advice(
            f"{runs} too few to show more than a sum, a constraint or an energy. "
            + advice
        )
    elif refused is not None:
        if refused.evidence.verdict == "cannot tell":
            yield Advice(
                "The data neither confirm nor refute a further law. More runs, longer "
                "ones or less noise would help; so would a guess at it in `terms=`."
            )
        yield (Detail if found.laws else Advice)(
            f"No further law was found among: {'; '.join(found.kinds)}. A law of "
            "another form is not ruled out."
        )


def listed(names: np.ndarray | tuple[str, ...]) -> str:
    return ", ".join(names) if len(names) <= _MOST_LISTED else f"{len(names)} columns"
