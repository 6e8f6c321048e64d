"""Choosing and fitting the potentials, and the bodies' masses and strengths."""

import dataclasses
import itertools

import numpy as np

from ..._data._observations import Observations
from ..._data._structure import Bodies
from ..._estimate._bands import (
    Equations,
    Mask,
    Rates,
    Regression,
    Slopes,
    Vector,
    regress,
)
from ..._estimate._blocks import Blocks, cut, frequencies, harmonics
from ..._estimate._marquardt import solve
from ..._terms import Numbers
from ..._terms._bodies import (
    Outer,
    Potential,
    outer_terms,
    pair_pulls,
    scaled_positions,
    separations,
)
from .._reading import Reading, units
from ._field import ParticleField, columns_of, turned

# The powers of the distance that a pair potential may have; zero is the logarithm.
_POWERS = (-1, 0, 2, 1, -2, -6, -12, 4, -3, 3, -4)
# The most powers in a formula, and the number of steps in a network.
_LONGEST, _STEPS = 2, 14
# The number of components of separations that are used, at an effort of one.
_CELLS = 3_000_000
# The fall in χ² that a term must earn; and by which a formula must lead its rivals.
_PENALTY, _DECISIVE = 25.0, 10.0
# Velocities are the positions' rates if `|r' - v|² < _KINEMATIC² |v|² + _NOISY σ²`.
_KINEMATIC, _NOISY = 0.01, 2.0
# The z-score by which a mass may be negative by chance.
_Z = 4.0
# An encounter is unresolved if `max(step, _NOISE_REACH σ) > _UNRESOLVED · distance`.
_NOISE_REACH, _UNRESOLVED = 4.0, 0.5


class _Forces:
    """The harmonics of each term's pull on each body, and of the observed rates."""

    def __init__(self, potential: Potential, blocks: Blocks) -> None:
        self.potential, shape = potential, blocks.states.shape[:3]
        vortices = potential.velocities is None

        def rows(x: np.ndarray) -> np.ndarray:
            x = harmonics(x.reshape(*shape, *x.shape[1:])).swapaxes(1, 2)
            return x.reshape(2, -1, *x.shape[4:])

        def pulls(x: Numbers) -> np.ndarray:
            x = rows(np.asarray(turned(x, np) if vortices else x)) / potential.length
            return x if np.isfinite(x).all() else np.zeros_like(x)

        flat = lambda x: x.reshape(-1, x.shape[-1])
        r = scaled_positions(potential, flat(blocks.states), np)
        d, square = separations(r, np)
        self.rates = rows(flat(blocks.rates)[:, columns_of(potential)[-1]])
        self.pair = [pulls(x[:, None] * d) for x in pair_pulls(potential, square, np)]
        self.outer = np.stack([pulls(x) for _, x in outer_terms(potential, r, np)], -1)
        octaves = np.log2(frequencies(shape[2])).astype(int)
        band, block, _ = np.meshgrid(
            octaves, range(shape[1]), r[0, :, 0], indexing="ij"
        )
        self.equations = Equations(self.rates, band.ravel(), block.ravel())

    def __call__(self, values: Vector) -> tuple[Rates, Slopes]:
        """The rates, and their derivatives in the parameters."""
        ratios, strengths, pair, outer = self.potential.split(values)
        by_mass = np.array([term.by_mass for term in self.potential.outer])
        total = np.zeros_like(self.pair[0])
        for j in np.flatnonzero(pair):
            total += pair[j] * self.pair[j]
        inner = total @ strengths + self.outer @ (outer * ~by_mass)
        slopes = (
            inner[..., None] * np.eye(len(ratios)),
            ratios[:, None] * total,
            ratios[:, None] * np.stack([x @ strengths for x in self.pair], axis=-1),
            self.outer * np.where(by_mass, 1, ratios[:, None]),
        )
        rates = ratios * inner + self.outer @ (outer * by_mass)
        return np.asarray(rates), np.concatenate(slopes, axis=-1)

    def fit(self, start: Vector, ratios: bool, strengths: bool) -> Regression:
        """From `start`. Of free `ratios` or `strengths`, the largest is held."""
        parts, count = self.potential.split(start), len(self.potential.labels)
        others = lambda x: np.arange(count) != np.argmax(np.abs(x))
        free = np.zeros(len(start), bool)
        free[:count] = ratios * others(parts.ratios)
        free[count : 2 * count] = strengths * others(parts.strengths)
        # Of terms that fit alike, the earlier is chosen.
        penalties = _PENALTY + np.arange(len(start)) / len(start)
        penalties[: 2 * count] = np.inf
        return regress(self, self.equations, start, free, penalties)


@np.errstate(all="ignore")
def read_particles(
    bodies: Bodies, observations: Observations, rng: np.random.Generator, effort: float
) -> Reading[ParticleField] | None:
    """The best potential; `None` if the runs are too short, or nothing pulls."""
    axes, count = bodies.positions.shape
    budget = int(effort * _CELLS / (axes * count**2))
    if (blocks := cut(observations, budget, rng)) is None:
        return None
    blocks = _resolved(bodies, every := blocks)
    r = blocks.states[0].reshape(-1, blocks.states.shape[-1])[:, bodies.positions]
    distances = np.sqrt(separations(r, np)[1][:, ~np.eye(count, dtype=bool)])
    if not (distances.min() > 0 and _are_velocities(bodies, blocks)):
        return None
    length = np.median(distances.reshape(len(r), count, -1).min(axis=-1))
    shapes = [(None, 2), (None, -1), *itertools.product(range(axes), (1, 2)), (None, 4)]
    outer = tuple(
        Outer(axis, power, by_mass)
        for by_mass in (True, False)
        for axis, power in shapes
    )
    potential = Potential(
        bodies.positions,
        bodies.velocities,
        np.asarray(length),
        np.zeros((0, 2)),
        bodies.labels,
        _POWERS,
        outer,
    )
    fit, form = _best(_Forces(potential, blocks))
    if (
        not fit.adequate
        or np.count_nonzero(potential.split(fit.values).pair) > _LONGEST
    ):
        low, high = np.log([distances.min() / length, distances.max() / length])
        centres, width = np.linspace(low, high, _STEPS, retstep=True)
        steps = np.stack([centres, np.full(_STEPS, 2 * width + 1e-9)], axis=1)
        flexible = dataclasses.replace(potential, steps=steps)
        start = np.insert(fit.values, [2 * count + len(_POWERS)] * _STEPS, 0)
        richer = _Forces(flexible, blocks).fit(start, *form)
        if richer.cost < fit.cost:
            fit, potential = richer, flexible
    if not (np.any(potential.split(fit.values).pair) and np.isfinite(fit.cost)):
        return None
    used = fit.support.copy()
    used[: 2 * count] = True
    named, potential = _is_named(fit, potential), potential.keeping(used)
    values, covariance = _conventional(
        potential, fit.values[used], fit.covariance[np.ix_(used, used)], form, named
    )
    columns = columns_of(potential)
    scale, time = units(every, columns.swapaxes(1, 2).reshape(-1, axes))
    field = ParticleField(
        potential=potential,
        parameters=values,
        scale=scale,
        time=time,
        order=np.argsort(columns, axis=None),
    )
    parts, errors = (
        potential.split(values),
        potential.split(np.sqrt(np.diag(covariance))),
    )
    # A strength may have either sign, but a mass may not.
    real = np.all(parts.masses * np.abs(parts.ratios) >= -_Z * errors.strengths)
    adequate = fit.adequate and bool(real or bodies.velocities is None)
    return Reading(field, covariance, every, fit.misfit, adequate, named)


def _resolved(bodies: Bodies, blocks: Blocks) -> Blocks:
    """The blocks without an unresolved encounter; or else the best half."""
    r = blocks.states[..., bodies.positions]
    squares = lambda r: np.sum((r[..., :, None] - r[..., None, :]) ** 2, axis=-3)
    noise = squares(r[1] - r[0]).mean(axis=(0, 1)) / r.shape[-2]
    resolution = np.maximum(squares(np.diff(r[0], axis=1)), _NOISE_REACH**2 * noise)
    share = np.nan_to_num(resolution / squares(r[0, :, 1:]), nan=0).max(axis=(1, 2, 3))
    kept = share <= max(_UNRESOLVED**2, np.median(share))
    return Blocks(blocks.states[:, kept], blocks.rates[:, kept], blocks.rows[kept])


def _are_velocities(bodies: Bodies, blocks: Blocks) -> bool:
    if bodies.velocities is None:
        return True
    v = blocks.states[..., bodies.velocities]
    left, noise = harmonics(blocks.rates[..., bodies.positions] - v) ** 2
    return bool(np.sum(left - _NOISY * noise) < _KINEMATIC**2 * np.sum(v[0] ** 2))


def _best(forces: _Forces) -> tuple[Regression, tuple[bool, bool]]:
    """The likeliest form: whether the ratios, and the strengths, differ between bodies.

    Those are equal bodies, gravity, molecules of different masses, and charges.
    """
    fits = {(False, True): forces.fit(_gravity(forces), False, True)}
    forms = [(False, False), (False, True), (True, False), (True, True)]
    for form in forms[: 2 if forces.potential.velocities is None else 4]:
        if any(form) and any(fit.complete for fit in fits.values()):
            break
        fit = forces.fit(_all_terms(forces), *form)
        if not (form in fits and fits[form].cost <= fit.cost):
            fits[form] = fit
    # Between two bodies, all forms are the same.
    costs = {x: np.nan_to_num(fit.cost, nan=np.inf) + x[0] for x, fit in fits.items()}
    form = min(costs, key=costs.__getitem__)
    return fits[form], form


def _gravity(forces: _Forces) -> Vector:
    """The one power that fits best with equal ratios, and its strengths.

    Those are linear, so they may differ by any factor.
    """
    size = np.linalg.norm(forces.rates[0], axis=0) + np.finfo(float).tiny
    count, options = len(size), []
    for j, pair in enumerate(forces.pair):
        design = (pair[0] / size[:, None]).reshape(-1, count)
        right = design.T @ (forces.rates[0] / size).ravel()
        strengths = solve(design.T @ design, right)
        left = forces.rates[0] - pair[0] @ strengths
        cost = np.log(np.sum(left**2, axis=0) + np.finfo(float).tiny).sum()
        largest = strengths[np.argmax(np.abs(strengths))]
        values = np.zeros(forces.potential.n_parameters)
        values[:count] = 1
        values[count : 2 * count] = np.nan_to_num(strengths / largest, nan=1)
        values[2 * count + j] = np.nan_to_num(largest)
        options.append((np.nan_to_num(cost, nan=np.inf), values))
    return min(options, key=lambda option: option[0])[1]


def _all_terms(forces: _Forces) -> Vector:
    """A plain least-squares fit of every term, for equal bodies.

    Near a balance of forces, no term explains anything by itself.
    """
    potential = forces.potential
    terms = np.arange(potential.n_parameters) >= 2 * len(potential.labels)
    values = (~terms).astype(float)
    design = forces(values)[1][0][..., terms].reshape(-1, terms.sum())
    values[terms] = solve(design.T @ design, design.T @ forces.rates[0].ravel())
    return values


def _is_named(fit: Regression, potential: Potential) -> bool:
    """Whether the pair potential is a brief formula that leads all others as brief."""
    chosen = fit.support[2 * len(potential.labels) :]
    count = int(chosen[: len(_POWERS)].sum())
    if len(potential.steps) or count > _LONGEST:
        return False

    def gain(mask: Mask) -> float:
        right = fit.right[mask]
        return float(right @ solve(fit.matrix[np.ix_(mask, mask)], right))

    for powers in itertools.combinations(range(len(_POWERS)), count):
        rival = chosen.copy()
        rival[: len(_POWERS)] = np.isin(range(len(_POWERS)), powers)
        if np.any(rival != chosen) and gain(rival) > gain(chosen) - _DECISIVE:
            return False
    return True


def _conventional(
    potential: Potential,
    values: Vector,
    covariance: np.ndarray,
    form: tuple[bool, bool],
    named: bool,
) -> tuple[Vector, np.ndarray]:
    """The same field in the usual units, and its covariance.

    Where the strengths differ, the first term's coefficient is ±1, so that the masses
    of gravity are `G m`. Where the ratios differ, the lightest body has a mass of one.
    """
    count = len(potential.labels)
    weighted = np.array([not term.by_mass for term in potential.outer], bool)
    lightest = np.argmin(np.abs(potential.split(values).masses))

    def convert(values: Vector) -> Vector:
        ratios, strengths, pair, outer = potential.split(values)
        # Ratios times a, strengths times b and pair terms over a b give the same field.
        a, b, lead = 1.0, 1.0, pair[0] * potential.units()[0]
        mass = strengths[lightest] / ratios[lightest]
        if form == (True, False):
            a = mass
        elif form == (True, True):
            b = np.sqrt(abs(lead / mass)) if named else 1.0
            a = b * mass
        elif form[1] and named:
            b = -lead if potential.velocities is None else abs(lead)
        outer = outer / np.where(weighted, a, 1)
        return np.concatenate([a * ratios, b * strengths, pair / (a * b), outer])

    result, errors = convert(values), np.sqrt(np.diag(covariance))
    steps = 1e-3 * np.where(errors > 0, errors, np.inf)
    changes = [convert(values + x) - result for x in np.diag(1e-3 * errors)]
    jacobian = np.transpose(changes) / steps
    if form[1] and named:
        jacobian[2 * count] = 0
    return result, jacobian @ covariance @ jacobian.T
