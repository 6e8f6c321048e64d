"""Polishing a mechanism of the weak form by shooting."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from ..._estimate import AbstractField, Problem, Solution, estimate, select
from ..._estimate._shooting import Tolerances
from ._field import MechanicalField, coefficients
from ._joints import InAngles
from ._leak import leak
from ._library import Form, Tier
from ._mechanism import Mechanism
from ._reading import Reading
from ._weak import INDEPENDENT, Support, Values, WeakForm

# The first window, in radians of the motion.
_FIRST_WINDOW = 2.0
# Far more than a term can cost.
_FORCED = 1e6
# Residuals are mostly noise if less than this share of their variance is systematic.
MOSTLY_NOISE = 0.5


class Polisher(NamedTuple):
    """Estimates of the weak form's terms from `problem`.

    Attributes:
        misfit: The share of the accelerations that its best fit leaves, beside noise.
        systematic: The share of that fit's residual variance that is not noise.
    """

    reading: Reading
    weak: WeakForm
    problem: Problem
    misfit: float
    systematic: float

    @property
    def posed(self) -> Problem:
        """`problem` as the estimator sees it: for bobs, in the links' angles."""
        joints = self.reading.joints
        return joints.posed(self.problem) if joints else self.problem

    @property
    def start(self) -> Tolerances:
        """A window short enough for a rough field to converge in."""
        window = _FIRST_WINDOW * self.weak.motion.radian
        return Tolerances(window, np.ones(self.posed.guess.shape[1]))

    def shoot(self, values: Values, support: Support) -> "Shot":
        """The estimate from `values`, without any friction that comes out negative."""
        field = self.wrapped(self.field(values, support, self.fixed(support)))
        solution = estimate(field, self.posed, tolerances=self.start)
        return Shot(self, solution, support).passive()

    def field(
        self, values: Values, support: Support, fixed: Support
    ) -> MechanicalField:
        """The field whose parameters are the `support`, less what is `fixed`."""
        c, free = values[support], ~fixed[support]
        return MechanicalField(
            mechanism=self.weak.library.mechanism.keeping(support),
            coordinates=self.reading.coordinates,
            factors=self.reading.factors,
            known=c * ~free,
            free=np.flatnonzero(free),
            parameters=c[free],
        )

    def wrapped(self, field: MechanicalField) -> AbstractField:
        """`field` in the coordinates of `posed`."""
        if (joints := self.reading.joints) is None:
            return field
        return InAngles(field=field, joints=joints, parameters=field.parameters)

    def fixed(self, support: Support) -> Support:
        """The terms that set the units of mass."""
        units = _units(self.weak.library.mechanism.keeping(support))
        return np.isin(np.arange(len(support)), np.flatnonzero(support)[units])


class Shot(NamedTuple):
    """An estimate by shooting, and which of the library's terms its field has."""

    polisher: Polisher
    estimate: Solution
    support: Support

    @property
    def solution(self) -> Solution:
        """The estimate, in the coordinates of the data."""
        e = self.estimate
        if not isinstance(e.field, InAngles):
            return e
        return e._replace(field=e.field.inner, states=e.field.joints.states(e.states))

    @property
    def values(self) -> Values:
        """The coefficient of each of the library's terms."""
        values, field = np.zeros(len(self.support)), self.solution.field
        assert isinstance(field, MechanicalField)
        values[self.support] = coefficients(field)
        return values

    @property
    def form(self) -> Form | None:
        """The first of the usual forms that has all its terms."""
        forms = self.polisher.weak.library.forms
        return next((x for x in Form if forms[x][self.support].all()), None)

    def passive(self) -> "Shot":
        """Without any friction that is negative."""
        values, weak = self.values, self.polisher.weak
        if not weak.positive(values):
            raise np.linalg.LinAlgError("The mass matrix is not positive.")
        if (active := weak.friction & (values < 0)).any():
            return self.polisher.shoot(values, self.support & ~active)
        return self

    def choose(self, among: Support) -> "Shot":
        """Add and drop terms `among` these, and keep the others in use."""
        polisher, weak, known = self.polisher, self.polisher.weak, self.values
        fixed, among = polisher.fixed(self.support), among & self._movable()
        free = (among & weak.usable | self.support) & ~fixed

        def whole(chosen: np.ndarray) -> Support:
            support = fixed.copy()
            support[free] = chosen
            return support

        def build(values: np.ndarray, chosen: np.ndarray) -> AbstractField:
            everything = known * fixed
            everything[free] = values
            return polisher.wrapped(polisher.field(everything, whole(chosen), fixed))

        penalties = np.where(among, weak.library.penalties, -_FORCED)[free]
        start, friction = self.support[free], weak.friction[free]
        best, chosen = select(
            build, self.estimate, start, penalties, polisher.posed, friction
        )
        result = Shot(polisher, best, whole(chosen))
        try:
            if not np.array_equal(polisher.fixed(result.support), fixed):
                return polisher.shoot(result.values, result.support)
            return result.passive()
        except np.linalg.LinAlgError:
            return self

    def finish(self) -> Solution:
        """The estimate, allowing for the errors that shooting takes for noise."""
        (_, weak, problem, _, systematic), _, support = self
        e = self.solution
        fixed, values, covariance = (
            self.polisher.fixed(support),
            self.values,
            e.covariance,
        )
        if not e.deterministic:
            excess = systematic * max(weak.windows / INDEPENDENT - 1, 0)
            covariance = covariance * (1 + excess)
        if problem.cut or (not e.deterministic and systematic > MOSTLY_NOISE):
            energy = np.arange(len(support)) < weak.library.mechanism.parts[2].start
            working = weak.laws | support & ~energy
            ones = np.where(working, 1, values)
            every = self.polisher.field(ones, support | working, fixed)
            if found := leak(weak, every, values, working, e.states, problem):
                values, support, theirs = found
                rest = slice(np.sum(support & ~fixed & energy))
                covariance = scipy.linalg.block_diag(covariance[rest, rest], theirs)
                e = e._replace(field=self.polisher.field(values, support, fixed))
        return e._replace(covariance=covariance)

    def _movable(self) -> Support:
        """The terms that shooting may add or drop.

        The linearised problem would not see the mass matrix turn singular. So that
        gains no terms, and loses one on its diagonal only beside a constant.
        """
        library = self.polisher.weak.library
        movable, mass = np.ones_like(self.support), library.mechanism.parts[0]
        diagonal = np.einsum("kii->ki", library.mechanism.masses) != 0
        constant = (self.support & (library.tiers == Tier.LINEAR))[mass]
        bare = ~diagonal[constant].any(axis=0)
        needed = (diagonal & (constant[:, None] | bare)).any(axis=1)
        movable[mass] = self.support[mass] & ~needed
        return movable


def _units(m: Mechanism) -> list[int]:
    """The first mass of each part that moves on its own, which is its unit of mass."""
    size, (mass, _, force, _) = m.masses.shape[1], m.parts
    touched = np.zeros((len(m), size), bool)
    if m.terms.atoms:
        touched[: len(m.terms)] = m.terms.support()[:, :size]
    touched[mass] |= np.asarray(m.masses).any(axis=1)
    touched[force] |= np.asarray(m.forces) != 0
    touched[len(m.terms) :] = np.asarray(m.frictions).any(axis=1)
    joints = np.vstack([touched, np.asarray(m.links).any(axis=1)])
    part = scipy.sparse.csgraph.connected_components(joints.T @ joints)[1]
    diagonal = np.einsum("kii->ki", m.masses) != 0
    return [int(np.argmax(diagonal[:, part == p].any(axis=1))) for p in np.unique(part)]
