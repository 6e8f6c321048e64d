"""Taking the laws found so far out of the sample."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._terms import Domain, Points, sum_gradient, term_values
from ._candidate import Candidate
from ._sample import TINY, SearchData

_NEWTON_STEPS = 4
# The trust radius of a Newton step, in units of the laws' scatter.
_TRUST_RADIUS = 6.0
# Regularises the step where normals are parallel.
_RIDGE = 1e-5


def deflate(
    sample: SearchData, laws: Sequence[Candidate], domain: Domain
) -> SearchData:
    """The sample on the level sets of `laws`, of which the last is new.

    Correcting the terms to first order would not do. A constraint times any function
    would then keep a value and a gradient of the same order in the noise, and pass.
    """
    levels = np.concatenate([sample.levels, [laws[-1].residuals.level]])
    limit = _TRUST_RADIUS * max(1.0, *(law.residuals.scatter for law in laws))

    def linearise(
        x: Points,
    ) -> tuple[Float[np.ndarray, "samples laws"], Float[np.ndarray, "samples laws _"]]:
        values = np.stack([term_values(h.terms, x) @ h.coefficients for h in laws])
        slopes = np.stack([sum_gradient(h.terms, h.coefficients, x) for h in laws])
        slopes = (slopes * sample.noise).transpose(2, 0, 1)
        length = np.linalg.norm(slopes, axis=-1) + TINY
        return (values - levels[:, sample.run]).T / length, slopes / length[..., None]

    x, positive, zero = (
        sample.x,
        domain.positive(),
        -domain.bias / np.diag(domain.weight),
    )
    distance, normals = linearise(x)
    for _ in range(_NEWTON_STEPS if max(law.degree for law in laws) > 1 else 1):
        # The least step that zeroes the distances: Gᵀ (G Gᵀ)⁻¹ d.
        gram = normals @ normals.transpose(0, 2, 1) + _RIDGE * np.eye(len(laws))
        step = np.sum(np.linalg.solve(gram, distance[..., None]) * normals, axis=1)
        step *= np.minimum(1, limit / (np.linalg.norm(step, axis=1) + TINY))[:, None]
        moved = x - step * sample.noise.T
        after, turned = linearise(moved)
        # Beside a pole, a fold or the zero of a positive column, a sample stays where
        # it is.
        good = np.isfinite(after.sum(axis=1) + turned.sum(axis=(1, 2)))
        good &= np.all((moved > zero)[:, positive], axis=1)
        x = np.where(good[:, None], moved, x)
        distance[good], normals[good] = after[good], turned[good]
    basis = np.ascontiguousarray(normals.transpose(1, 2, 0))
    for i, normal in enumerate(basis):  # Modified Gram–Schmidt.
        normal /= np.sqrt(np.einsum("ds,ds->s", normal, normal)) + TINY
        basis[i + 1 :] -= (
            np.einsum("fds,ds->fs", basis[i + 1 :], normal)[:, None] * normal
        )
    white = all(law.pattern.white for law in laws)
    return sample._replace(x=x, normals=basis, levels=levels, white=white)
