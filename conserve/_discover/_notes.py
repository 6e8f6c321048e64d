"""What the user should know besides the laws."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._data._observations import RESOLUTION, Observations
from ._laws import Law
from ._sample import MIN_RUNS, Sample, noise_floor
from ._sources import Space

_MOST_LISTED = 8


def notes(
    observations: Observations,
    sample: Sample | None,
    space: Space | None,
    refused: Law | None,
    kinds: Sequence[str],
    noise_factor: float,
) -> Iterator[str]:
    """The notes of a `Discovery`."""
    names, moving = np.array(observations.names, object), observations.moving
    unmeasured = np.isnan(observations.samples.ys).all(axis=0)
    if (still := ~moving & ~unmeasured).any():
        yield f"Constant throughout, and not counted: {_listed(names[still])}."
    if unmeasured.any():
        yield f"Not measured: {_listed(names[unmeasured])}."
    if observations.outliers:
        yield f"Values set aside as outliers: {observations.outliers}."
    if sample is None or space is None:
        yield (
            "No run has two complete samples of a state that moves. Record longer "
            "runs, or leave out the columns with the most gaps."
        )
        return
    if noise_factor < 1:
        yield (
            "The samples are too far apart in time to show the noise, so it was taken "
            "from the scatter of the best invariant."
        )
    if np.any(
        (observations.typical_noise < noise_floor(observations)) & moving & ~unmeasured
    ):
        yield f"Noise below {RESOLUTION:.1%} of a column's spread counts as that much."
    if space.reduced:
        yield (
            f"The states span {len(space.components)} directions, up to the noise. The "
            "other directions never vary, and are not counted."
        )
    advice = (
        f"Record at least {MIN_RUNS} runs, better 20, from different initial states."
    )
    if sample.n_runs < MIN_RUNS:
        runs = "One run is" if sample.n_runs == 1 else f"{sample.n_runs} runs are"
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
            f"No further law was found among: {'; '.join(kinds)}. A law of another "
            "form is not ruled out."
        )


def _listed(names: np.ndarray) -> str:
    return ", ".join(names) if len(names) <= _MOST_LISTED else f"{len(names)} columns"
