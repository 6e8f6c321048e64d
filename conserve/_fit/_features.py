"""The features that a path may use, and their values in NumPy."""

import dataclasses
import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._devices import on_device
from .._neural import AbstractPadded
from .._terms._terms import Atoms, Expansion, Points, Terms, steps, term_values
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
        zeros = [np.zeros((size, features(path, states[:1]).size)) for path in paths]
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


class PaddedPath(AbstractPadded):
    """A path in one of a few shapes, so that other terms need no new compilation."""

    path: Path

    def __init__(self, path: Path) -> None:
        terms = path.terms.padded(depth=5 if len(path.coefficients) <= 3 else 3)
        self.path = widened(path, dataclasses.replace(path, terms=terms))

    def __call__(self, z: Float[Array, " state"]) -> Float[Array, " state"]:
        return self.path(z)

    def unpadded(self) -> Path:
        path = jax.device_get(self.path)
        real = path.terms.factors.any(axis=1)
        coefficients = np.delete(path.coefficients, 1 + np.flatnonzero(~real), axis=1)
        return Path(path.terms[real], path.potentials, path.embedding, coefficients)


def features(path: Path, z: Points) -> Float[np.ndarray, "samples features"]:
    """What the path's coefficients multiply."""
    parts = [np.ones((len(z), 1)), term_values(path.terms, z)]
    if (potentials := path.potentials) is not None:
        x = z @ path.embedding.T
        if isinstance(potentials, Expansion):
            slopes = Expansion.gradients(potentials, x)  # Unbound, which is faster.
        else:
            slopes = _given_gradients(potentials, x)
        parts.append((slopes @ path.embedding).reshape(len(z), -1))
    return np.concatenate(parts, axis=1)


def velocities(path: Path, z: Points) -> Points:
    """The path's value at each state."""
    return features(path, z) @ path.coefficients.T


def jacobians(path: Path, z: Points) -> Float[np.ndarray, "samples state state"]:
    """By differences, which are close enough to steer a fit."""
    size = z.shape[1]
    if not path.coefficients[:, 1 + size :].any():
        linear = path.coefficients[:, 1 : 1 + size]
        return np.broadcast_to(linear, (len(z), size, size))
    here = velocities(path, z)
    # The user's own function may be evaluated in float32.
    step = 1e-3 if isinstance(path.potentials, Given) else 1e-7
    slopes = [velocities(path, z + shift) - here for shift in step * np.eye(size)]
    return np.stack(slopes, axis=-1) / step


def _given_gradients(h: Given, x: Points) -> Float[np.ndarray, "samples outputs state"]:
    # Padding to a power of two bounds the number of compilations.
    padded = np.resize(x, (1 << (len(x) - 1).bit_length(), x.shape[1]))
    return np.array(_jacobians(*on_device((h, padded))), float)[: len(x)]


@eqx.filter_jit
def _jacobians(h: Given, xs: Array) -> Array:
    return jax.vmap(jax.jacrev(h))(xs)
