"""`conserve.fit`, told nothing about the system."""

from jaxtyping import PRNGKeyArray

import conserve

from .settings import Settings

QUICK_EFFORT = 0.2


def default(
    data: conserve.Trajectories,
    key: PRNGKeyArray,
    settings: Settings,
    *,
    n_invariants: int | None = None,
) -> conserve.Model:
    """It counts the invariants, and decides which to enforce."""
    effort = QUICK_EFFORT if settings.quick else 1.0
    return conserve.fit(
        data, key=key, n_invariants=n_invariants, effort=effort, progress=False
    )


def unprojected(
    data: conserve.Trajectories, key: PRNGKeyArray, settings: Settings
) -> conserve.Model:
    """The same training, with no invariant sought or enforced."""
    return default(data, key, settings, n_invariants=0)
