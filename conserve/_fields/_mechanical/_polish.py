"""Polishing a mechanism of the weak form by shooting."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from ..._estimate import Problem, Solution, estimate, select
from ..._estimate._shooting import Tolerances
from ._field import MechanicalField, coefficients
from ._leak import leak
from ._mechanism import Mechanism
from ._reading import Reading
from ._weak import INDEPENDENT, Support, Values, WeakForm

# The first window, in radians of the motion.
_FIRST_WINDOW = 2.0
# Far more than a term can cost.
_FORCED = 1e6
# Residuals are mostly noise if less than this share of their variance is systematic.
MOSTLY_NOISE = 0.5


class ShootingFit(NamedTuple):
    """An estimate, and which of the library's terms its field has."""

    estimate: Solution
    support: Support

    @property
    def values(self) -> Values:
        """The coefficient of each of the library's terms."""
        values, field = np.zeros(len(self.support)), self.estimate.field
        assert isinstance(field, MechanicalField)
        values[self.support] = coefficients(field)
        return values


class Polisher(NamedTuple):
    """Estimates of the weak form's terms from `problem`.

    Attributes:
        systematic: The share of the weak residuals' variance that is not noise.
    """

    reading: Reading
    weak: WeakForm
    problem: Problem
    systematic: float

    def shoot(self, values: Values, support: Support) -> ShootingFit:
        """The estimate from `values`, without any friction that comes out negative."""
        field = self._field(values, support, self._fixed(support))
        window = _FIRST_WINDOW * self.weak.motion.radian
        start = Tolerances(window, np.ones(self.reading.coordinates.size))
        return self._passive(
            ShootingFit(estimate(field, self.problem, tolerances=start), support)
        )

    def choose(self, shot: ShootingFit, open_: Support) -> ShootingFit:
        """Choose anew among the terms that are `open_`, and keep the others in use."""
        weak, known, fixed = self.weak, shot.values, self._fixed(shot.support)
        free = (open_ & weak.usable | shot.support) & ~fixed

        def whole(chosen: np.ndarray) -> Support:
            support = fixed.copy()
            support[free] = chosen
            return support

        def build(values: np.ndarray, chosen: np.ndarray) -> MechanicalField:
            everything = known * fixed
            everything[free] = values
            return self._field(everything, whole(chosen), fixed)

        penalties = np.where(open_, weak.library.penalties, -_FORCED)[free]
        start, friction = shot.support[free], weak.friction[free]
        best, chosen = select(
            build, shot.estimate, start, penalties, self.problem, friction
        )
        result = ShootingFit(best, whole(chosen))
        try:
            if not np.array_equal(self._fixed(result.support), fixed):
                return self.shoot(result.values, result.support)
            return self._passive(result)
        except np.linalg.LinAlgError:
            return shot

    def finish(self, shot: ShootingFit) -> Solution:
        """Its estimate, allowing for the errors that shooting takes for noise."""
        e, weak, fixed = shot.estimate, self.weak, self._fixed(shot.support)
        excess = self.systematic * max(weak.windows / INDEPENDENT - 1, 0)
        # The length of a link, which is not among the parameters, scales them.
        slack = weak.library.slack * np.asarray(e.field.parameters)
        covariance = e.covariance * (1 + excess * (not e.deterministic)) + np.outer(
            slack, slack
        )
        if not e.deterministic and self.systematic > MOSTLY_NOISE:
            values, open_ = shot.values, weak.laws | shot.support & weak.friction
            every = self._field(np.where(open_, 1, values), shot.support | open_, fixed)
            found = leak(weak, every, values, open_, e.states, self.problem)
            if found is not None:
                values, support, friction = found
                rest = slice(np.sum(support & ~fixed & ~weak.friction))
                covariance = scipy.linalg.block_diag(covariance[rest, rest], friction)
                e = e._replace(field=self._field(values, support, fixed))
        return e._replace(covariance=covariance)

    def _field(
        self, values: Values, support: Support, fixed: Support
    ) -> MechanicalField:
        c, free = values[support], ~fixed[support]
        m = self.weak.library.mechanism.keeping(support)
        coordinates, factors, _ = self.reading
        return MechanicalField(
            mechanism=m,
            coordinates=coordinates,
            factors=factors,
            known=c * ~free,
            free=np.flatnonzero(free),
            parameters=c[free],
        )

    def _fixed(self, support: Support) -> Support:
        units = _units(self.weak.library.mechanism.keeping(support))
        return np.isin(np.arange(len(support)), np.flatnonzero(support)[units])

    def _passive(self, shot: ShootingFit) -> ShootingFit:
        values = shot.values
        if not self.weak.positive(values):
            raise np.linalg.LinAlgError("The mass matrix is not positive.")
        active = self.weak.friction & (values < 0)
        return self.shoot(values, shot.support & ~active) if active.any() else shot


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
