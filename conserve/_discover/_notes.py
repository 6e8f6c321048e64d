"""What the user should know besides the laws."""

from collections.abc import Iterator

import numpy as np

from .._data._observations import RESOLUTION, Observations
from ._sample import MIN_RUNS, noise_floor
from ._survey import Survey

_MOST_LISTED = 8


def column_notes(observations: Observations) -> Iterator[str]:
    """What was not measured, or was set aside."""
    if (unmeasured := np.isnan(observations.samples.ys).all(axis=0)).any():
        yield f"Not measured: {listed(np.array(observations.names)[unmeasured])}."
    if observations.outliers:
        yield f"Values set aside as outliers: {observations.outliers}."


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
        yield f"Noise below {RESOLUTION:.1%} of a column's spread counts as that much."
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
        yield (
            f"{runs} too few to hold some out. These are the laws of a sparse field "
            "that leaves only noise, and they hold from other starts only if that "
            f"field does. {advice}"
        )
    elif sample.n_runs < MIN_RUNS:
        yield (
            f"{runs} too few to hold some out, so blocks of time were. That can show a "
            "sum or a constraint that stays constant while its parts move. It cannot "
            "show that this holds from other starts, nor any other law but a "
            "mechanical system's energy: many functions are constant on a curve. "
            + advice
        )
    elif refused is not None:
        if refused.evidence.verdict == "cannot tell":
            yield (
                "The data neither confirm nor refute the last candidate. More runs "
                "from different initial states, longer runs or less noise would help; "
                "so would `terms=`, if you can guess its form."
            )
        yield (
            f"No further law was found among: {'; '.join(found.kinds)}. A law of "
            "another form is not ruled out."
        )


def listed(names: np.ndarray | tuple[str, ...]) -> str:
    return ", ".join(names) if len(names) <= _MOST_LISTED else f"{len(names)} columns"
