"""Fitting the constants inside terms, such as the `k` of `exp(k y)`.

To first order, a change of such a constant adds its derivative as one more term. So a
Gauss–Newton step is an eigenvector of the enlarged pencil.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._terms import Atoms, Shape, Terms, union
from ._candidate import Candidate, Inner, fit
from ._pencil import Pencil, Vector, pencil
from ._sample import TINY, Row, SearchData

# In a shape's units: the step of a finite difference, the longest Gauss–Newton step,
# and one that is short enough to stop at.
_DIFFERENCE, _LONGEST_STEP, _CONVERGED = 1e-3, 1.5, 1e-5
_MOST_STEPS, _SMALL_GAIN = 10, 0.2
# How many units a constant may move beyond its starts.
_REACH = 4.0


def start(shape: Shape, constants: Vector) -> tuple[Inner, Terms]:
    """A shape with these constants, and its terms."""
    atoms = Atoms(*shape.build(constants))
    depth = max(shape.powers)
    rows = [
        [0] * (depth - power) + [1 + i] * power
        for power in shape.powers
        for i in range(len(atoms))
    ]
    return Inner(shape, constants, atoms), Terms((atoms,), np.array(rows, np.int32))


def constants(inner: Sequence[Inner]) -> tuple[Vector, Vector]:
    """All the inner constants, and their units."""
    values = np.concatenate([[], *(i.constants for i in inner)])
    return values, np.concatenate([[], *(i.shape.units for i in inner)])


def moved(
    terms: Terms, inner: Sequence[Inner], values: Vector
) -> tuple[Terms, tuple[Inner, ...]]:
    """`terms` with other inner constants."""
    edges = np.cumsum([len(i.constants) for i in inner])
    after = tuple(
        old if np.array_equal(part, old.constants) else start(old.shape, part)[0]
        for old, part in zip(inner, np.split(values, edges)[:-1], strict=True)
    )
    new = {id(a.atoms): b.atoms for a, b in zip(inner, after, strict=True)}
    return Terms(tuple(new.get(id(a), a) for a in terms.atoms), terms.factors), after


def linearise(
    terms: Terms, inner: Sequence[Inner]
) -> tuple[Terms, Float[np.ndarray, "constants enlarged terms"]]:
    """More terms, of which `terms` are the first, and their derivatives among those.

    The derivative of `terms @ v` in constant `k`, in that constant's unit, is
    `enlarged @ derivatives[k] @ v`.
    """
    values, units = constants(inner)
    shifted = [moved(terms, inner, values + s)[0] for s in _DIFFERENCE * np.diag(units)]
    enlarged, (own, *places) = union([terms, *shifted])
    basis = np.eye(len(enlarged))
    derivatives = [(basis[:, place] - basis[:, own]) / _DIFFERENCE for place in places]
    return enlarged, np.reshape(derivatives, (len(values), len(enlarged), len(terms)))


def tune(
    terms: Terms, inner: Sequence[Inner], sample: SearchData, weight: Row
) -> tuple[Terms, tuple[Inner, ...]]:
    """`terms`, with the inner constants of least scatter."""
    best, least, own = (terms, tuple(inner)), np.inf, np.arange(len(terms))
    values, units = constants(inner)
    # Far beyond its starts, a shape is a spike between the samples or a flat line.
    low = np.concatenate([i.shape.starts.min(axis=0) for i in inner]) - _REACH * units
    high = np.concatenate([i.shape.starts.max(axis=0) for i in inner]) + _REACH * units
    step = np.zeros(len(values))
    for _ in range(_MOST_STEPS):
        tried = np.clip(values + step * units, low, high)
        trial = moved(*best, tried)
        enlarged, derivatives = linearise(*trial)
        forms = pencil(enlarged, sample, weight)
        square = np.inf if forms is None else float(forms.take(own).least())
        if forms is None or not square < least:
            step /= 3
        else:
            # Stop once a step is worth a small part of one standard error.
            done = len(sample.x) * (least - square) < _SMALL_GAIN * square
            best, least, values = trial, square, tried
            if done:
                break
            step = _step(forms, derivatives)
        if not np.abs(step).max() > _CONVERGED:
            break
    return best


def with_constants(
    forms: Pencil, derivatives: Float[np.ndarray, "constants enlarged terms"], v: Vector
) -> Pencil:
    """From the forms of the enlarged terms, those of the terms and the derivatives."""
    change = np.hstack([np.eye(*derivatives.shape[1:]), (derivatives @ v).T])
    return Pencil(*(change.T @ form @ change for form in forms))


def _step(
    forms: Pencil, derivatives: Float[np.ndarray, "constants enlarged terms"]
) -> Vector:
    """The Gauss–Newton step of the inner constants, in their units."""
    count, _, own = derivatives.shape
    v = forms.take(np.arange(own)).best()
    local = with_constants(forms, derivatives, v)
    start = np.append(v, np.zeros(count))
    u = local.best(start)
    # `u` is a multiple of the new coefficients, followed by that multiple of the step.
    step = u[own:] / (u @ local.whole @ start + TINY)
    return step * min(1, _LONGEST_STEP / (np.abs(step).max() + TINY))


def retune(candidate: Candidate, sample: SearchData) -> Candidate | None:
    """`candidate`, which was fitted to `sample`, with its best inner constants."""
    weight = candidate.residuals.robust * candidate.residuals.precision
    terms, inner = tune(candidate.terms, candidate.inner, sample, weight)
    return fit(terms, sample, inner=inner, weight=weight)
