"""The features that a path may use."""

import dataclasses
import math

import numpy as np

from .._terms import Atoms, Expansion, Terms, steps
from ._dynamics import Given, Path

# The most features to regress on, and the most coefficients to shoot with.
_MAX_FEATURES, MAX_SHOOTING = 320, 700


def empty_paths(
    states: np.ndarray,
    potentials: Expansion | Given | None,
    embedding: np.ndarray,
    reduced: bool,
    rng: np.random.Generator,
) -> list[Path]:
    """Paths whose terms extend one another: polynomials, and then smooth steps."""
    size = states.shape[1]
    linear = Atoms("linear", np.eye(size), np.zeros(size))
    limit = MAX_SHOOTING // size if reduced else min(_MAX_FEATURES, len(states) // 5)
    degrees = [1, *(d for d in (2, 3) if math.comb(size + d, d) <= limit)]
    if size <= 3 and math.comb(size + 5, 5) <= limit:
        degrees.append(5)
    sets = [Terms.powers(linear, degree) for degree in degrees]
    spare = min(MAX_SHOOTING // size, len(states) // 5) - len(sets[-1]) - 10 * size
    if spare >= 0:
        sets.append(sets[-1] + steps(states, min(spare, 20 * size), rng))
    paths = [Path(terms, potentials, embedding, None) for terms in sets]
    with np.errstate(all="ignore"):
        zeros = [np.zeros((size, path.features(states[:1]).size)) for path in paths]
    return [
        dataclasses.replace(path, coefficients=coefficients)
        for path, coefficients in zip(paths, zeros, strict=True)
    ]


def widened(path: Path, to: Path) -> Path:
    """`path`, in the features of one of higher degree."""
    position = [1 + len(path.terms)] * (len(to.terms) - len(path.terms))
    return dataclasses.replace(
        to, coefficients=np.insert(path.coefficients, position, 0, 1)
    )


def compact(path: Path) -> Path:
    """`path` without the features that it does not use, linear ones apart."""
    size, end = len(path.coefficients), 1 + len(path.terms)
    used = path.coefficients.any(axis=0)
    used[: 1 + size] = True
    used[end:] = needed = used[end:].any()
    potentials = path.potentials if needed else None
    terms = path.terms[used[1:end]]
    return Path(terms, potentials, path.embedding, path.coefficients[:, used])
