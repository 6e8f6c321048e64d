"""The sets of terms in which an invariant is sought, from the simplest up."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.optimize

from .._terms import FAMILIES, NO_TERMS, Atoms, Terms
from .._terms._families import Expression, Linear, random_steps
from ._pencil import even_weights, features, pencil, prune, residuals
from ._sample import Frame, Sample

# The most terms in one set; solving costs their square.
_BUDGET = 240


class Dictionaries:
    """Builds sets of terms in the coordinates of `frame`."""

    def __init__(self, frame: Frame, sample: Sample, own: Sequence[Expression]) -> None:
        self.frame = frame
        self.size = size = sample.x.shape[1]
        self.linear = Atoms(Linear(), np.eye(size), np.zeros(size))
        total = frame.origin @ frame.matrix.any(axis=0)
        self.total = _terms("linear", frame.total[None], np.array([total]))
        self.low, self.high = sample.x.min(axis=0), sample.x.max(axis=0)
        self.mean, self.spread = sample.x.mean(axis=0), sample.x.std(axis=0)
        # The user's columns as functions of the coordinates.
        self.to_user = frame.scale[:, None] * np.linalg.pinv(frame.matrix)
        self.own = sum(
            (_terms(t, self.to_user, frame.origin) for t in own),
            NO_TERMS,
        )
        columns = [] if frame.columns is None else frame.columns
        self.weight, self.bias = self.to_user[columns], frame.origin[columns]

    def polynomial(self, degree: int) -> Terms:
        """Polynomials of `degree`, or of the highest degree that the budget allows."""
        limit = 2 * _BUDGET if degree <= 2 else _BUDGET
        if degree == 1 or math.comb(self.size + degree, degree) <= limit:
            return Terms.powers(self.linear, degree)
        if degree > 2:
            return self.polynomial(degree - 1)
        index = np.arange(1, self.size + 1, dtype=np.int32)
        return self.polynomial(1) + Terms((self.linear,), np.stack([index, index], 1))

    def quadratic(self) -> Iterator[Terms]:
        if len(self.own):
            yield self.polynomial(2) + self.own
        yield self.polynomial(2)

    def classical(self, sample: Sample, known: Terms) -> Iterator[Terms]:
        """The usual functions of the user's columns, as they stand."""
        base = self.polynomial(2) + self.own
        if len(known):
            yield self.polynomial(3) + self.own + known + known * self.polynomial(1)
        positive = np.diag(self.weight) * self.low + self.bias > 0
        if positive.any():
            rows = self.weight[positive], self.bias[positive]
            yield base + _terms("log", *rows)
            yield base + _terms("reciprocal", *rows, degree=2 if self.size < 7 else 1)
        if self._angles():
            yield base + self._waves()
        if (distances := _greedy(base, list(self._distances()), sample)) is not base:
            yield distances
        if len(self.polynomial(3)) > len(self.polynomial(2)):
            yield self.polynomial(3) + self.own
        if len(self.polynomial(4)) > len(self.polynomial(3)):
            yield self.polynomial(4) + self.own

    def inertial(self, sample: Sample) -> Iterator[Terms]:
        """Energies and momenta whose inertia depends on an angle."""
        if 2 < self.size <= 6 and self._angles():
            base = self.polynomial(2) + self.own + self._waves()
            yield _greedy(base, list(self._inertias()), sample, rounds=1)

    def tuned(self, sample: Sample) -> Iterator[Terms]:
        """The usual functions again, with their zeros and units fitted."""
        if self.size > 8:
            return
        base = self.polynomial(2) + self.own
        for options in (self._free_distances(), self._free_waves(), self._free_logs()):
            terms = _greedy(base, list(options), sample, rounds=2, tune=True)
            for _ in range(2 * (terms is not base)):
                phi = features(terms, sample)
                if phi is None:
                    break
                forms = pencil(phi, sample, even_weights(phi), False).total()
                terms = _tune(terms[prune(forms, sample)], sample)
                yield terms

    def flexible(self, sample: Sample, known: Terms, rng: np.random.Generator) -> Terms:
        """Polynomials and smooth steps, which can follow any smooth invariant."""
        count = min(30 * self.size, 130, len(sample.x) // 10 + 1)
        degree = 3 if self.size <= 6 else 2
        return (
            self.polynomial(degree)
            + self.own
            + known
            + Terms.powers(Atoms(*random_steps(sample.x, count, rng)))
        )

    def _angles(self) -> list[int]:
        """Columns whose range, in radians, is neither nearly flat nor all aliasing."""
        width = np.diag(self.weight) * (self.high - self.low)
        return np.flatnonzero((width > 0.3) & (width < 300)).tolist()

    def _waves(self) -> Terms:
        angles = self._angles()
        return _waves(self.weight[angles], self.bias[angles])

    def _inertias(self) -> Iterator[Terms]:
        identity, quadratic = np.eye(self.size), self.polynomial(2)
        singles = [identity[i] for i in self._angles()]
        differences = [a - b for a, b in itertools.combinations(singles, 2)]
        for mix in singles + differences:
            waves = _waves(mix[None] @ self.weight, mix[None] @ self.bias)
            if mix.sum():
                waves = waves + waves[[0]] * waves[[0]]
            others = ~np.isin(quadratic.factors, 1 + np.flatnonzero(mix)).any(axis=1)
            yield waves + waves * quadratic[others]

    def _groups(self) -> list[np.ndarray]:
        """Selections of two or three columns that might make up a position."""
        identity, size = np.eye(self.size), self.size
        if size <= 6:
            groups = [c for k in (2, 3) for c in itertools.combinations(range(size), k)]
        else:
            groups = [
                range(i, i + k) for k in (2, 3) for i in range(0, size - k + 1, k)
            ]
        return [identity[list(group)] for group in groups]

    def _distances(self) -> Iterator[Terms]:
        if self.size > 24:
            return
        groups = self._groups()
        between = [
            a - b
            for a, b in itertools.combinations(groups, 2)
            if self.size > 6 and len(a) == len(b)
        ]
        for mix in groups + between:
            yield _terms("inverse_distance", mix @ self.weight, mix @ self.bias)

    def _free_distances(self) -> Iterator[Terms]:
        for mix in self._groups():
            weight = mix / self.spread
            yield _terms("inverse_distance", weight, -weight @ self.mean)

    def _free_waves(self) -> Iterator[Terms]:
        for row in np.eye(self.size) / self.spread:
            for frequency, phase in itertools.product(
                (0.6, 1.2, 2.4), (0, 0.8, 1.6, 2.4)
            ):
                weight = frequency * row[None]
                yield _terms("cos", weight, phase - weight @ self.mean)

    def _free_logs(self) -> Iterator[Terms]:
        for row, low in zip(np.eye(self.size), self.low, strict=True):
            for margin in (0.2, 1.0):
                yield _terms("log", row[None], np.array([margin - low]))


def special(terms: Terms) -> Terms:
    """The atoms of `terms` that are worth reusing, each as a term."""
    parts = [a for a in terms.atoms if a.family.name not in ("linear", "tanh")]
    used = np.unique(terms.factors)
    result, start = NO_TERMS, 1
    for group in terms.atoms:
        rows = np.isin(np.arange(start, start := start + len(group)), used)
        if any(group is a for a in parts):
            result = result + Terms.powers(group)[rows]
    return result


def _terms(
    kind: str | Expression, weight: np.ndarray, bias: np.ndarray, degree: int = 1
) -> Terms:
    return Terms.powers(
        Atoms(FAMILIES[kind]() if isinstance(kind, str) else kind, weight, bias), degree
    )


def _waves(weight: np.ndarray, bias: np.ndarray) -> Terms:
    return _terms("cos", weight, bias) + _terms("sin", weight, bias)


def _misfit(terms: Terms, sample: Sample) -> np.ndarray:
    """The distances that the best sum of `terms` leaves; their norm is its scatter."""
    phi = features(terms, sample)
    if phi is None:
        return np.full(len(sample.x), 1e6)
    v = pencil(phi, sample, even_weights(phi), False).total().best()
    fit = residuals(phi.combine(v), sample)
    distance = fit.distance * np.sqrt(sample.weight)
    return distance * fit.scatter(sample) / (np.linalg.norm(distance) + 1e-300)


def _greedy(
    base: Terms,
    options: list[Terms],
    sample: Sample,
    rounds: int = 3,
    tune: bool = False,
) -> Terms:
    """`base` and the options that each cut its scatter clearly."""
    sample = sample.thin(900)
    terms, scatter = base, np.linalg.norm(_misfit(base, sample))
    for _ in range(rounds if options else 0):
        scatters = [np.linalg.norm(_misfit(terms + o, sample)) for o in options]
        trials = [terms + options[i] for i in np.argsort(scatters)[: 1 + tune]]
        if tune:
            trials = [_tune(trial, sample) for trial in trials]
        scatters = [np.linalg.norm(_misfit(trial, sample)) for trial in trials]
        if min(scatters) > 0.9 * scatter:
            break
        terms, scatter = trials[int(np.argmin(scatters))], min(scatters)
    return terms


def _tune(terms: Terms, sample: Sample) -> Terms:
    """Fit the zeros and units of the cosines, logarithms and inverse distances."""
    free = [a.family.name in ("cos", "log", "inverse_distance") for a in terms.atoms]
    size = sum(2 * len(a.bias) for a in itertools.compress(terms.atoms, free))
    if size == 0:
        return terms
    centre = sample.x.mean(axis=0)

    def moved(change: np.ndarray) -> Terms:
        atoms, values = list(terms.atoms), iter(change)
        for i, group in itertools.compress(enumerate(terms.atoms), free):
            stretch, shift = np.fromiter(values, float, 2 * len(group.bias)).reshape(
                2, -1
            )
            if group.family.name != "cos":
                stretch = stretch - stretch.mean()  # A common factor changes nothing.
            weight = group.weight * np.exp(stretch)[:, None]
            bias = group.bias + shift + (group.weight - weight) @ centre
            atoms[i] = Atoms(group.family, weight, bias)
        return Terms(tuple(atoms), terms.factors)

    def misfit(change: np.ndarray) -> np.ndarray:
        distance = _misfit(moved(change), sample)
        # An eigenvector's sign is arbitrary.
        return distance * np.copysign(1, distance @ start)

    start = _misfit(terms, sample)
    solution = scipy.optimize.least_squares(
        misfit, np.zeros(size), x_scale=0.1, diff_step=1e-5, ftol=1e-4, max_nfev=15
    )
    return moved(solution.x)
