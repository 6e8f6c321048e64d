"""Adjusting a field and its laws together, so that the field keeps them by itself.

With the field's parameters `θ + L a` and the laws' coefficients `v + K b`, where `a`
and `b` are standard Gaussian, this minimises `|a|² + |b|²` subject to `∇h · f = 0` at
typical states. The minimum is the likelihood ratio of the hypothesis that the field
conserves `h`, and the constraints' null space is the uncertainty that remains.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from .._estimate import AbstractField, Problem, Solution
from .._estimate._marquardt import root
from .._fields._functions import Composed
from .._terms import Expansion, term_gradients

# The constraints are imposed at so many states, or this many for each unknown.
_STATES, _STATES_PER_UNKNOWN = 200, 2
# A law is kept if the cosine between its gradient and the field is below this.
_KEPT = 1e-6
# A combination of the unknowns is free if a standard deviation of it moves that cosine
# by less than this: the differences that give a field's sensitivities are no finer.
_FREE = 1e-8
_ITERATIONS, _GAP = 8, 1e-2
# The hypothesis is rejected at this level.
_SIGNIFICANCE = 1e-4


class Conditioned(NamedTuple):
    """A field and laws, with the factors of their joint covariance."""

    field: AbstractField
    laws: Expansion | Composed
    field_factor: Float[np.ndarray, "parameters rank"]
    law_factor: Float[np.ndarray, "laws terms rank"]


def condition(
    estimate: Solution,
    problem: Problem,
    laws: Expansion | Composed,
    freedom: Float[np.ndarray, "laws terms"],
) -> Conditioned | None:
    """The adjusted field and laws; `None` if the data speak against every adjustment.

    Args:
        estimate: The field.
        problem: Gives typical inputs.
        laws: Functions of its `z`.
        freedom: The prior standard deviation of each of their coefficients.
    """
    if not np.isfinite(estimate.covariance).all():
        return None
    lower, (law, term) = root(estimate.covariance), np.nonzero(freedom)
    split, sigma = lower.shape[1], freedom[law, term]
    count = max(_STATES, _STATES_PER_UNKNOWN * (split + len(law)))
    spaced = lambda x: x[np.linspace(0, len(x) - 1, count).astype(int)]
    z = spaced(estimate.states)
    # A law holds whatever the input, so states and inputs are paired at random.
    w = np.hstack([z, np.random.default_rng(0).permutation(spaced(problem.samples.us))])
    identity = np.broadcast_to(np.eye(z.shape[1]), (*z.shape, z.shape[1]))

    def adjusted(x: np.ndarray) -> tuple[AbstractField, Expansion | Composed]:
        field = estimate.field.with_parameters(
            estimate.field.parameters + lower @ x[:split]
        )
        if not isinstance(laws, Expansion):
            return field, laws
        coefficients = np.array(laws.coefficients)
        coefficients[law, term] += sigma * x[split:]
        return field, dataclasses.replace(laws, coefficients=coefficients)

    def linearise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        field, h = adjusted(x)
        f, gradients = np.asarray(field(w)), np.asarray(h.gradients(z))
        size = np.linalg.norm(gradients, axis=2) * np.linalg.norm(f, axis=1)[:, None]
        size = (size + np.median(size, axis=0) + np.finfo(float).tiny) * np.sqrt(count)
        by_law = np.zeros((*size.shape, len(law)))
        if isinstance(h, Expansion):
            slopes = term_gradients(h.terms, (z - h.origin) / h.scale)[..., term]
            by_law[:, law, np.arange(len(law))] = (
                np.einsum("ist,si->st", slopes, f / h.scale) * sigma
            )
        by_field = gradients @ field.sensitivity(w, identity) @ lower
        jacobian = np.concatenate([by_field, by_law], axis=2) / size[..., None]
        cosines = np.einsum("smi,si->sm", gradients, f) / size
        return cosines.ravel(), jacobian.reshape(size.size, len(x))

    x = np.zeros(split + len(law))
    for _ in range(_ITERATIONS):
        with np.errstate(all="ignore"):
            cosines, jacobian = linearise(x)
        if not np.isfinite(cosines.sum() + jacobian.sum()):
            return None
        u, s, vt = np.linalg.svd(jacobian, full_matrices=False)
        # Off the constraints, a free combination moves the cosines by their own size
        # times its relative error, so it is told by a gap that closes as they vanish.
        rank = int(np.sum(s > max(_FREE, _GAP * np.linalg.norm(cosines))))
        x = vt[:rank].T @ (u[:, :rank].T @ (jacobian @ x - cosines) / s[:rank])
        if np.linalg.norm(cosines) < _KEPT * _GAP:
            break
    with np.errstate(all="ignore"):
        kept = np.linalg.norm(linearise(x)[0]) < _KEPT
    if not kept or scipy.special.chdtrc(max(rank, 1), x @ x) < _SIGNIFICANCE:  # pyright: ignore[reportPossiblyUnboundVariable]
        return None
    free = vt[rank:].T  # pyright: ignore[reportPossiblyUnboundVariable]
    law_factor = np.zeros((*freedom.shape, free.shape[1]))
    law_factor[law, term] = sigma[:, None] * free[split:]
    return Conditioned(*adjusted(x), lower @ free[:split], law_factor)
