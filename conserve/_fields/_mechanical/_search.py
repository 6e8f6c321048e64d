"""Fitting a mechanism: the weak form, and then shooting."""

import contextlib
import enum
import functools
from collections.abc import Iterator

import numpy as np

from ..._estimate import Problem, Solution
from ..._terms import is_series
from .._kind import Candidate, Context
from ._library import Tier, library
from ._motion import smoothed
from ._polish import MOSTLY_NOISE, Polisher, ShootingFit
from ._reading import Reading, charts, own_terms, read
from ._weak import TOLERANCE, Fit, Support, WeakForm

# No mechanism applies that leaves this share of the accelerations, beside the noise.
_MOST_MISFIT = 0.3
# Below this share the balance is borne out, as a rig's imperfections explain the rest.
_BORNE_OUT = 3 * TOLERANCE
# A form is tried by shooting if its weak residuals have at most so many times the best
# one's variance, or would bear a balance out.
_PLAUSIBLE = 4.0
# The difference in -2 log L that decides between forms (Kass and Raftery, 1995).
_DECISIVE = 10.0
# The weak form needs so many windows.
_FEWEST_WINDOWS = 8
# At an effort of one, shooting uses about so many samples; if there are more, so many
# in a radian of the motion are enough.
_MOST_SAMPLES, _SAMPLES_PER_RADIAN = 9000, 10


class Obstacle(enum.Enum):
    """Why data show no mechanism."""

    COLUMNS = enum.auto()
    SHORT = enum.auto()
    COARSE = enum.auto()
    NOISY = enum.auto()
    MISFIT = enum.auto()


class Search:
    """The mechanisms that may explain a problem.

    Attributes:
        first: The weak form's best fit.
        misfit: The share of the accelerations that it leaves, beside the noise.
        noisy: Whether most of what it leaves is noise.
    """

    def __init__(
        self,
        reading: Reading,
        weak: WeakForm,
        first: Fit,
        problem: Problem,
        effort: float,
    ) -> None:
        self.reading, self.weak, self.first, self._effort = reading, weak, first, effort
        self.misfit, share = weak.misfit(first)
        self.noisy = share < MOSTLY_NOISE
        self.polisher = Polisher(reading, weak, self._thinned(problem), share)

    @staticmethod
    def begin(problem: Problem, context: Context) -> "Search | Obstacle":
        """The search, or why these data show no mechanism."""
        if (reading := read(problem, context)) is None:
            return Obstacle.COLUMNS
        rng = context.rng
        motions = smoothed(problem, reading.coordinates[0], rng)
        if motions is None or motions[0].bumps.shape[0] < _FEWEST_WINDOWS:  # pyright: ignore[reportOptionalSubscript]
            return Obstacle.SHORT
        own, results, coarse = own_terms(reading, context), [], motions[0].coarse
        for chart in charts(reading, problem, context):
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                weak = WeakForm(library(motions[0], chart, own, rng), *motions, rng)
                if np.any(weak.noise > weak.signal / 2):
                    return Obstacle.COARSE if coarse else Obstacle.NOISY
                if np.isfinite((fit := weak.search()).total):
                    results.append((weak, fit))
        if results:
            weak, first = min(results, key=lambda pair: pair[1].total)
            search = Search(reading, weak, first, problem, context.effort)
            if search.misfit < _MOST_MISFIT:
                return search
        return Obstacle.COARSE if coarse else Obstacle.MISFIT

    @property
    def formula(self) -> ShootingFit:
        """The best mechanism without a network."""
        return self._ranked[0][0]

    @property
    def rival(self) -> ShootingFit | None:
        """One with another energy, if the data do not decide against it."""
        (best, least), *others = self._ranked
        differs = lambda shot: np.any(
            (shot.support != best.support) & ~self.weak.friction
        )
        close = (x for x, cost in others if cost < least + _DECISIVE and differs(x))
        return next(close, None)

    @functools.cached_property
    def _ranked(self) -> list[tuple[ShootingFit, float]]:
        """Mechanisms of several forms, by -2 log L and their penalties.

        Small swings are nearly linear, and then each mode has an energy of its own. A
        search term by term can end at any mixture, so the usual forms are tried whole,
        and stand unless another is decisively better.
        """
        weak, shots = self.weak, [self._searched]
        forms, energy = weak.library.forms, ~weak.friction
        limit = _PLAUSIBLE * np.maximum(self.first.variance, weak.noise)
        limit = np.maximum(limit, _BORNE_OUT**2 * weak.signal)
        within = lambda shot: ~np.any(shot.support & energy & ~forms, axis=1)
        for form, fit, tried in zip(forms, weak.usual, within(shots[0]), strict=True):
            if not tried and np.isfinite(fit.total) and np.all(fit.variance < limit):
                with contextlib.suppress(np.linalg.LinAlgError):
                    shot = self.polisher.shoot(fit.values, fit.support)
                    open_ = self._open(shot) & (form | weak.laws)
                    shots.append(self.polisher.choose(shot, open_))
        redundancy = min(shot.estimate.redundancy for shot in shots)
        costs = [
            shot.estimate.deviance / redundancy + weak.library.penalties @ shot.support
            for shot in shots
        ]
        unusual = [_DECISIVE * (not within(shot).any()) for shot in shots]
        order = np.argsort(np.add(costs, unusual))
        return [(shots[i], float(costs[i])) for i in order]

    @functools.cached_property
    def _searched(self) -> ShootingFit:
        """The plainest mechanism; or a finer one, if it is exact or does much more."""
        plain, fine = self._plain.estimate, self._fine.estimate
        w = np.hstack([plain.states, self.polisher.problem.samples.us])
        velocities = self.reading.coordinates[1]
        a, b = (np.asarray(x.field(w))[:, velocities] for x in (plain, fine))
        differs = np.any(np.std(a - b, axis=0) > TOLERANCE * np.std(a, axis=0))
        needed = fine.exact or fine.deterministic > plain.deterministic
        return self._fine if needed or differs else self._plain

    def shots(self) -> Iterator[tuple[ShootingFit, Fit]]:
        """The formula; then, unless only noise remains, richer mechanisms.

        Each comes with the weak form's fit that it rests on.
        """
        yield self.formula, self.first
        if self.formula.estimate.deterministic:
            return
        if not np.array_equal(self._fine.support, self.formula.support):
            yield self._fine, self.first
        # A network is for forces that the formulas miss by more than a rig would, or
        # only imitate.
        fine = self.weak.library.mechanism.keeping(self._fine.support)
        missed = self.misfit > TOLERANCE or is_series(fine.terms)
        if missed and not self._fine.estimate.deterministic:
            units = self.weak.library.tiers == Tier.FLEXIBLE
            fit = self.weak.select(self.first, Tier.FLEXIBLE)
            if np.any(fit.support & units):
                shot = self.polisher.shoot(fit.values, fit.support)
                yield self.polisher.choose(shot, units | self.weak.friction), fit

    def refit(self, shot: ShootingFit, problem: Problem) -> Solution:
        """The same mechanism, fitted to more data."""
        polisher = self.polisher._replace(problem=self._thinned(problem))
        return polisher.finish(polisher.shoot(shot.values, shot.support))

    @functools.cached_property
    def _plain(self) -> ShootingFit:
        # A slow leak shows over many swings, so shooting tells friction's laws apart.
        fit = self.weak.plain(self.first)
        shot = self.polisher.shoot(fit.values, fit.support)
        return self.polisher.choose(shot, self.weak.laws)

    @functools.cached_property
    def _fine(self) -> ShootingFit:
        shot, first, friction = self._plain, self.first, self.weak.friction
        if not shot.estimate.deterministic and np.any(
            (first.support != shot.support) & ~friction
        ):
            unit = np.sum(self.weak.diagonals @ first.values) / np.sum(
                self.weak.diagonals @ shot.values
            )
            values = np.where(friction, unit * shot.values, first.values)
            shot = self.polisher.shoot(values, values != 0)
        return self.polisher.choose(shot, self._open(shot))

    def _open(self, shot: ShootingFit) -> Support:
        """The terms that shooting may add or drop.

        The linearised problem would not see the mass matrix turn singular. So that
        gains no terms, and loses one on its diagonal only beside a constant.
        """
        tiers, m = self.weak.library.tiers, self.weak.library.mechanism
        open_, mass = tiers <= Tier.FORMULA, m.parts[0]
        diagonal = np.einsum("kii->ki", m.masses) != 0
        constant = (shot.support & (tiers == Tier.LINEAR))[mass]
        bare = ~diagonal[constant].any(axis=0)
        needed = (diagonal & (constant[:, None] | bare)).any(axis=1)
        open_[mass] = shot.support[mass] & ~needed
        return open_

    def _thinned(self, problem: Problem) -> Problem:
        problem, size = self.reading.posed(problem), int(self._effort * _MOST_SAMPLES)
        dt, rows = problem.dt, np.arange(len(problem.guess))
        if len(rows) > size and not problem.samples.us.size:
            spacing = self.weak.motion.radian / _SAMPLES_PER_RADIAN
            stride = np.clip(spacing / np.median(dt[dt > 0]), 1, 1 + len(rows) // size)
            rows = rows[:: int(stride)]
            problem = problem.take(rows, problem.samples.run[rows])
        return problem.take(problem.thinned(size))


def search(problem: Problem, context: Context) -> Iterator[Candidate]:
    """The mechanisms that explain `problem`, the plainest first."""
    with contextlib.suppress(np.linalg.LinAlgError):
        if isinstance(found := Search.begin(problem, context), Search):
            for shot, fit in found.shots():
                misfit, share = found.weak.misfit(fit)
                yield Candidate(
                    found.polisher.finish(shot),
                    functools.partial(found.refit, shot),
                    balanced=misfit < _BORNE_OUT or share < MOSTLY_NOISE,
                )
