"""Mass-action networks of random stoichiometry.

The linear laws are the left null space of the stoichiometric matrix. A network may hide
more, as an epidemic or two competing decays do. So one is kept only if runs that agree
in the linear laws are seen to meet: any continuous invariant is a function of those.
"""

import dataclasses
import itertools

import numpy as np
import sympy
from jaxtyping import Int

from .._system import States, System
from ._hamiltonian import Made
from ._probes import separation

REVERSIBLE = 0.6
# A run ends when the median pair of such twins is this share of its first distance.
SETTLED = 0.05
# By ten times as long, nine pairs in ten have closed to this share.
MET = 2e-3
# Slower networks, whose rates are of order one, would hide their fast steps.
LONGEST = 10.0

Complexes = Int[np.ndarray, "reactions species"]


def reactions(rng: np.random.Generator, noise: float) -> Made:
    """Three to nine species, made of one to three moieties."""
    left, right = _stoichiometry(rng)
    change, size = right - left, left.shape[1]
    rates = np.exp(rng.uniform(np.log(0.4), np.log(2.5), len(left)))
    laws = np.array([list(v) for v in sympy.Matrix(change).nullspace()], float)
    # The two factors of each reaction's rate, among the species and then a 1.
    first, second = np.transpose(
        [[*np.repeat(np.arange(size), row), size][:2] for row in left]
    )

    def field(y: States) -> States:
        padded = np.concatenate([y, np.ones_like(y[..., :1])], axis=-1)
        return (rates * padded[..., first] * padded[..., second]) @ change

    system = System(
        names=tuple(f"S{i}" for i in range(size)),
        field=field,
        initial=lambda rng, n: rng.uniform(0.2, 2, (n, size)),
        invariants={f"sum {i}": lambda y, w=w: y @ w for i, w in enumerate(laws)},
        n_invariants=len(laws),
        n_times=60,
    )
    y0, shift = system.initial(rng, 20), rng.normal(size=(20, size))
    shift -= shift @ np.linalg.pinv(laws) @ laws
    twins = y0 + 0.15 * shift / np.abs(shift).max(-1, keepdims=True)
    ts = np.concatenate([[0], np.geomspace(LONGEST / 100, 10 * LONGEST, 61)])
    distance = separation(system, ts, y0, twins)
    settled = np.median(distance, axis=0) < SETTLED
    duration = ts[np.argmax(settled)]
    if not settled.any() or duration > LONGEST:
        return None
    if np.quantile(distance[:, np.searchsorted(ts, 9.9 * duration)], 0.9) > MET:
        return None
    side = lambda row: " + ".join(np.repeat(system.names, row))
    steps = (f"{side(a)} -> {side(b)}" for a, b in zip(left, right, strict=True))
    return dataclasses.replace(system, duration=duration), ", ".join(steps)


def _stoichiometry(rng: np.random.Generator) -> tuple[Complexes, Complexes]:
    """Reactions that keep every moiety, so that no concentration grows unbounded."""
    moieties = int(rng.integers(1, 4))
    size = int(rng.integers(moieties + 2, 2 * moieties + 4))
    species = np.eye(size, dtype=int)
    content = np.zeros((size, moieties), int)
    content[:moieties] = np.eye(moieties)
    steps = []
    for new in range(moieties, size):
        # Each further species is an isomer of an earlier one, or two of them bound.
        parts = species[rng.integers(new, size=rng.integers(1, 3))].sum(0)
        content[new] = parts @ content
        steps.append((parts, species[new]))
    pairs = itertools.combinations_with_replacement(species, 2)
    complexes = [*species, *(a + b for a, b in pairs)]
    balanced = [
        (a, b)
        for a, b in itertools.combinations(complexes, 2)
        if np.array_equal(a @ content, b @ content)
    ]
    steps += [balanced[i] for i in rng.permutation(len(balanced))[: rng.integers(3)]]
    directed = []
    for a, b in steps:
        both = [(a, b), (b, a)]
        directed += both if rng.random() < REVERSIBLE else [both[rng.integers(2)]]
    left, right = np.array(directed).transpose(1, 0, 2)
    # A moiety that meets no reaction is a constant column, not a law.
    reacts = (left != right).any(0)
    return (left, right) if reacts.all() else _stoichiometry(rng)
