"""`conserve.discover`, which finds invariants and predicts nothing."""

from jaxtyping import PRNGKeyArray

import conserve

from .settings import Settings


def counted(
    data: conserve.Trajectories, key: PRNGKeyArray, settings: Settings
) -> conserve.Discovery:
    """It counts the invariants, and may find none."""
    return conserve.discover(data, key=key)


def told(
    data: conserve.Trajectories, key: PRNGKeyArray, settings: Settings
) -> conserve.Discovery:
    """It is told how many to return, as the paper's recipe is."""
    return conserve.discover(data, key=key, n_invariants=settings.n_invariants)
