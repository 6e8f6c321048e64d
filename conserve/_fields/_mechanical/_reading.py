"""Reading a problem's coordinates as the positions and velocities of a mechanism."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._data._kinematics import Pair, derivative_pairs
from ..._estimate import Problem
from ..._terms import NO_TERMS, Atoms, Terms, term_gradients
from .._kind import Context
from ._joints import Joints
from ._library import Chart
from ._links import Link, find_links

# The mass matrix has too many entries beyond so many positions.
_MOST_POSITIONS = 6
_RADIANS = 1.0, np.pi / 180
# A column may be an angle if it sweeps so many radians, and typically turns by less
# than so many from one sample to the next.
_NARROWEST, _FASTEST = 0.1, 1.0


class Reading(NamedTuple):
    """Which coordinates are what.

    Attributes:
        coordinates: The positions, and their velocities.
        factors: Those in `position' = factor · velocity`.
        smoothed: Whether measured velocities disagree with their positions.
        links: The rigid links, if the positions are those of bobs.
        joints: Their angles.
    """

    coordinates: Int[np.ndarray, "2 positions"]
    factors: Float[np.ndarray, " positions"]
    smoothed: bool
    links: list[Link]
    joints: Joints | None

    def posed(self, problem: Problem) -> Problem:
        """`problem`, in which smoothed velocities count as not measured."""
        if not self.smoothed:
            return problem
        (positions, velocities), samples = self.coordinates, problem.samples
        ys, variance = samples.ys.copy(), problem.variance.copy()
        ys[:, velocities] = np.nan
        variance[:, velocities] = variance[:, positions] / self.factors**2
        pairs = zip(
            positions.tolist(), velocities.tolist(), self.factors.tolist(), strict=True
        )
        return problem._replace(
            samples=samples._replace(ys=ys, dys=None),
            variance=variance,
            derivative_variance=None,
            velocities=tuple(pairs),
        )


def read(problem: Problem, context: Context) -> Reading | None:
    """The reading, if every coordinate is a position or the velocity of one."""
    if (pairs := _pairs(problem, context)) is None:
        return None
    table, c = np.array(pairs).T, context.coordinates
    positions, _ = coordinates = table[:2].astype(int)
    pick = c.encoder[positions]
    scale, origin = pick @ c.scale, pick @ c.origin
    q = origin + scale * problem.samples.ys[:, positions]
    noise = scale * np.sqrt(problem.variance[:, positions].mean(axis=0))
    wrapped = np.any(pick @ context.observations.periods)
    links = [] if wrapped else find_links(q[~np.isnan(q).any(axis=1)], noise)
    links = [
        x._replace(weight=x.weight * scale, bias=x.weight @ origin + x.bias)
        for x in links
    ]
    joints = Joints.of(links, coordinates, table[2], problem.guess) if links else None
    return Reading(coordinates, table[2], not table[3].all(), links, joints)


def _pairs(problem: Problem, context: Context) -> list[Pair] | None:
    """In the field's coordinates and units."""
    c, size = context.coordinates, problem.guess.shape[1]
    if size % 2 or not 0 < size <= 2 * _MOST_POSITIONS:
        return None
    if 2 * len(problem.velocities) == size:
        return [Pair(*pair, True) for pair in problem.velocities]
    # In the user's units, where a factor is often one.
    origin, scale = c.encoder @ c.origin, c.encoder @ c.scale
    computed = context.observations.differenced
    samples = problem.samples._replace(ts=problem.samples.ts * c.time)
    noise = scale * np.sqrt(problem.variance.mean(axis=0))
    if 2 * len(computed) == size == len(c.scale):
        pairs = [Pair(i, j, 1.0, False) for i, j in computed]
    else:
        pairs = derivative_pairs(samples, origin + scale * problem.guess, noise)
    if pairs is None or any(origin[pair.velocity] for pair in pairs):
        return None
    return [
        Pair(i, j, factor * c.time * scale[j] / scale[i], exact)
        for i, j, factor, exact in pairs
    ]


def charts(reading: Reading, problem: Problem, context: Context) -> Iterator[Chart]:
    """Bobs on links if the positions are; or else angles in each plausible unit."""
    c, positions = context.coordinates, reading.coordinates[0]
    scale, origin = c.encoder[positions] @ c.scale, c.encoder[positions] @ c.origin
    frame = np.diag(np.append(scale, c.input_scale)), np.append(origin, c.input_origin)
    periods = c.encoder[positions] @ context.observations.periods
    steady = ~np.diff(problem.samples.us, axis=0)[problem.dt[:-1] > 0].any(axis=0)
    if links := reading.links:
        error = max(link.error for link in links)
        yield Chart(*frame, 0 * scale, periods > 0, steady, links, error)  # pyright: ignore[reportArgumentType]
        return
    q = scale * problem.samples.ys[:, positions]
    seen = ~np.isnan(q).any(axis=1)
    q, run = q[seen], problem.samples.run[seen]
    step = np.median(np.abs(np.diff(q, axis=0)[np.diff(run) == 0]), axis=0)
    known, options = 2 * np.pi / np.where(periods > 0, periods, np.inf), {}
    for unit in _RADIANS:
        plausible = (unit * np.ptp(q, axis=0) > _NARROWEST) & (unit * step < _FASTEST)
        radians = np.where(periods > 0, known, unit * plausible)
        options[radians.tobytes()] = radians
    for radians in [x for x in options.values() if x.any()] or [known]:
        yield Chart(*frame, radians, periods > 0, steady, [])  # pyright: ignore[reportArgumentType]


def own_terms(reading: Reading, context: Context) -> Terms:
    """The user's terms that hold only positions, as terms of the potential."""
    weight, bias = context.columns()
    size, terms = reading.coordinates.size, NO_TERMS
    arguments = np.append(reading.coordinates[0], np.arange(size, weight.shape[1]))
    others = np.delete(np.arange(weight.shape[1]), reading.coordinates[0])
    w = context.rng.uniform(0.5, 1.5, (1, weight.shape[1]))
    for term in context.terms:
        with np.errstate(all="ignore"):
            slopes = term_gradients(Terms.powers(Atoms(term, weight, bias)), w)
        if not np.nan_to_num(slopes[others]).any():
            terms += Terms.powers(Atoms(term, weight[:, arguments], bias))
    return terms
