"""Whether a trained invariant is conserved as far as the noise can show."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float


def stalled(
    runs: Sequence[Float[np.ndarray, "_ laws"]], *, tolerance: float = 0.01
) -> str | None:
    """A warning for outputs that vary along the `runs`, if any do.

    An output has stalled if more than `tolerance` of its variance lies within runs, and
    most of that is not white noise. By von Neumann's ratio (1941), white noise has half
    the mean square of its successive differences as its variance. Motion that the
    samples do not resolve looks white, so it has also stalled if it varies more within
    runs than between them.
    """
    runs = [np.asarray(run, float) for run in runs]
    freedom = sum(len(run) - 1 for run in runs)
    within = sum(len(run) * run.var(axis=0) for run in runs) / freedom
    white = sum(np.sum(np.diff(run, axis=0) ** 2, 0) for run in runs) / (2 * freedom)
    whole = np.concatenate(runs).var(axis=0, ddof=1)
    shares = np.minimum(within / np.maximum(whole, np.finfo(float).tiny), 1)
    failed = ((shares > tolerance) & (within > 2 * white)) | (2 * shares > 1)
    if not failed.any():
        return None
    listed = ", ".join(
        f"{100 * shares[i]:.0f} % for output {i}" for i in np.flatnonzero(failed)
    )
    return (
        "Training stalled before the invariants were conserved. The share of the "
        f"variance that lies within runs is {listed}. Train for longer or from another "
        "key; if that does not help, the system may have fewer laws."
    )
