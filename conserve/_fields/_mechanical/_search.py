"""Fitting a mechanism: the weak form, and then shooting."""

import contextlib
import enum
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from ..._estimate import Problem, Solution, pose
from ..._estimate._selection import DECISIVE, STRONG
from ..._terms import NO_TERMS, is_series
from .._kind import Candidate, Context
from ._angle_unit import SWINGS, refined
from ._events import Event, find_events, without
from ._library import Chart, Form, Tier, library
from ._motion import Motion, smoothed
from ._polish import MOSTLY_NOISE, Polisher, Shot
from ._reading import Reading, charts, own_terms, read
from ._weak import TOLERANCE, Fit, WeakForm

# No mechanism applies that leaves this share of the accelerations, beside the noise.
_MOST_MISFIT = 0.3
# Below this share the balance is borne out, as a rig's imperfections explain the rest.
_BORNE_OUT = 3 * TOLERANCE
# A form is tried by shooting if its weak residuals have at most so many times the best
# one's variance, or would bear a balance out.
_PLAUSIBLE = 4.0
# Misfits within this factor are alike, as they rest on some forty independent errors.
_ALIKE = 1.2
# An estimate starts with no less noise than this share of the spread, which is about
# the rounding error of a converter of 12 bits.
_LEAST_NOISE = 2.5e-4
# The weak form needs so many windows.
_FEWEST_WINDOWS = 4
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


def obstacle(motion: Motion) -> Obstacle:
    """The likeliest reason why no mechanism fits."""
    if motion.brief:
        return Obstacle.SHORT
    return Obstacle.COARSE if motion.coarse else Obstacle.MISFIT


class Search:
    """The mechanisms that may explain a problem.

    Attributes:
        weaks: The weak form in each chart, the best first.
        first: The best fit of any terms in that one.
        events: What was set aside.
    """

    def __init__(
        self,
        reading: Reading,
        weaks: list[WeakForm],
        first: Fit,
        problem: Problem,
        context: Context,
        events: Sequence[Event],
    ) -> None:
        self.reading, self.weaks, self.first, self.events = (
            reading,
            weaks,
            first,
            events,
        )
        self._effort, self._rng = context.effort, context.rng
        self.weak, self._problem = weaks[0], self._thinned(problem, weaks[0])
        self.polisher = self._polisher(self.weak, first)

    @staticmethod
    def begin(
        reading: Reading,
        problem: Problem,
        context: Context,
        events: Sequence[Event] = (),
    ) -> "Search | Obstacle":
        """The search, or why these data show no mechanism."""
        rng, posed = context.rng, reading.posed(without(events, problem))
        posed = reading.joints.on_links(posed) if reading.joints else posed
        motions = smoothed(posed, reading.coordinates[0], rng)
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
        if results := sorted(results, key=lambda pair: pair[1].total):
            weaks, first = [weak for weak, _ in results], results[0][1]
            if not events and (events := find_events(weaks[0], first, posed)):
                return Search.begin(reading, problem, context, events)
            search = Search(reading, weaks, first, problem, context, events)
            if search.polisher.misfit < _MOST_MISFIT:
                return search
        return obstacle(motions[0])

    @property
    def formula(self) -> Shot:
        """The best mechanism without a network.

        Raises:
            numpy.linalg.LinAlgError: Shooting failed with every one.
        """
        return self._ranked[0][0]

    @property
    def rival(self) -> Shot | None:
        """One with another energy, unless the evidence against it is strong."""
        (best, least), *others = self._ranked
        close = (shot for shot, cost in others if cost < least + STRONG)
        other = (x for x in close if x.form is None or x.form != best.form)
        return next((x for x in other if _differs(x, best)), None)

    @functools.cached_property
    def _ranked(self) -> list[tuple[Shot, float]]:
        """Mechanisms of several forms, the likeliest first.

        A search term by term can end at any mixture of terms that imitate each other.
        So the usual forms are tried whole, and stand unless another does much more.
        """
        shots = list(self._usual())
        best = _ranking(shots)[0][0] if shots else None
        if not best or best.form == Form.ANHARMONIC or not self._suffices(best):
            shots += self._in_any_unit(shots)
        usual = _ranking(shots)[0][0] if shots else None
        if not (usual and self._suffices(usual)):
            shots += [x for x in self._plain(usual) if not usual or _matters(x, usual)]
        if not shots:
            raise np.linalg.LinAlgError("No mechanism could be fitted by shooting.")
        best = _ranking(shots)[0][0]
        fine = self._fine = self._finer(best)
        if not np.array_equal(fine.support, best.support) and _matters(fine, best):
            shots.append(fine)
        return _ranking(shots)

    def shots(self) -> Iterator[Shot]:
        """The formula; then, unless only noise remains, richer mechanisms."""
        yield self.formula
        # What a usual form leaves, if it needs no process noise, is the instrument's.
        estimate, usual = self.formula.estimate, self.formula.form is not None
        if estimate.exact or (estimate.deterministic and usual):
            return
        if not np.array_equal((fine := self._fine).support, self.formula.support):
            yield fine
        # A network is for forces that the formulas miss by more than a rig would, or
        # only imitate.
        terms = fine.polisher.weak.library.mechanism.keeping(fine.support).terms
        missed = self.polisher.misfit > TOLERANCE or is_series(terms)
        if missed and not fine.estimate.exact:
            units = self.weak.library.tiers == Tier.FLEXIBLE
            fit = self.weak.select(self.first, Tier.FLEXIBLE)
            if np.any(fit.support & units):
                shot = self._polisher(self.weak, fit).shoot(fit.values, fit.support)
                yield shot.choose(units | self.weak.friction)

    def refit(self, shot: Shot, problem: Problem) -> Solution:
        """The same mechanism, fitted to other data."""
        polisher = shot.polisher._replace(problem=self._thinned(problem, self.weak))
        return polisher.shoot(shot.values, shot.support).finish()

    def _usual(self) -> Iterator[Shot]:
        """Each usual form that the weak form finds plausible, fitted by shooting."""
        # Polynomials are the same in every chart.
        pairs = [(self.weak, Form.SPRINGS), (self.weak, Form.ANHARMONIC)]
        pairs += [(x, Form.HINGED) for x in self.weaks]
        for weak, form in pairs:
            forms = weak.library.forms
            if not form or np.any(forms[form] & ~forms[Form.SPRINGS] & weak.usable):
                yield from self._shot(weak, weak.whole(form), form)

    def _shot(self, weak: WeakForm, fit: Fit, form: Form) -> Iterator[Shot]:
        limit = _PLAUSIBLE * np.maximum(self.first.variance, weak.noise)
        limit = np.maximum(limit, _BORNE_OUT**2 * weak.signal)
        if np.isfinite(fit.total) and np.all(fit.variance < limit):
            with contextlib.suppress(np.linalg.LinAlgError):
                shot = self._polisher(weak, fit).shoot(fit.values, fit.support)
                # With enough process noise, any field follows smooth data.
                if shot.estimate.process_noise.max() < _MOST_MISFIT:
                    yield shot.choose(weak.library.forms[form])

    def _suffices(self, shot: Shot) -> bool:
        """Whether the weak form's own choice of terms would add too little."""
        own, least = shot.polisher.misfit, self.polisher.misfit
        return shot.estimate.exact or own < np.hypot(_ALIKE * least, TOLERANCE)

    def _plain(self, usual: Shot | None) -> Iterator[Shot]:
        """The weak form's own choice of terms, unless a `usual` form has them."""
        fit = self.weak.plain(self.first)
        if usual is None or not self.weak.library.forms[:, fit.support].all(1).any():
            with contextlib.suppress(np.linalg.LinAlgError):
                # A slow leak shows over many swings, so shooting tells its laws apart.
                yield self.polisher.shoot(fit.values, fit.support).choose(
                    self.weak.laws
                )

    def _in_any_unit(self, others: list[Shot]) -> list[Shot]:
        """The hinged form, if the positions may be angles in a unit to be estimated."""
        chart, motion = self.weak.library.chart, self.weak.motion
        if chart.links or chart.wrapped.any() or motion.brief:
            return []

        def hinged(chart: Chart) -> tuple[WeakForm, Fit]:
            terms = library(motion, chart, NO_TERMS, self._rng)
            terms = terms.keeping(terms.forms[Form.HINGED])
            weak = WeakForm(terms, motion, self.weak.noisier, self._rng)
            return weak, weak.whole(Form.HINGED)

        size = len(motion.v)
        reach = (
            np.max(np.ptp(motion.x, axis=0)[:size] * np.diag(chart.weight)[:size]) / 2
        )
        trials = (chart._replace(radians=np.full(size, x / reach)) for x in SWINGS)
        start = min(map(hinged, trials), key=lambda pair: pair[1].total)
        springs = [x.estimate.deviance for x in others if x.form == Form.SPRINGS]
        with contextlib.suppress(np.linalg.LinAlgError):
            for shot in self._shot(*start, Form.HINGED):
                if shot.estimate.deviance < min(springs, default=np.inf):
                    return list(self._shot(*hinged(refined(shot)), Form.HINGED))
        return []

    def _finer(self, shot: Shot) -> Shot:
        """With every term that is significant, however little it does."""
        weak, first = shot.polisher.weak, self.first
        if (
            weak is self.weak
            and not (shot.estimate.deterministic or self._suffices(shot))
            and np.any((first.support != shot.support) & ~weak.friction)
        ):
            masses = (np.sum(weak.diagonals @ x.values) for x in (first, shot))
            unit = next(masses) / next(masses)
            values = np.where(weak.friction, unit * shot.values, first.values)
            with contextlib.suppress(np.linalg.LinAlgError):
                shot = self.polisher.shoot(values, values != 0)
        return shot.choose(weak.library.tiers <= Tier.FORMULA)

    def _polisher(self, weak: WeakForm, fit: Fit) -> Polisher:
        return Polisher(self.reading, weak, self._problem, *weak.misfit(fit))

    def _thinned(self, problem: Problem, weak: WeakForm) -> Problem:
        problem = self.reading.posed(without(self.events, problem))
        size = int(self._effort * _MOST_SAMPLES)
        # The estimator lowers a noise that is too large, but raises none by much. And
        # differences show next to none in data that were smoothed.
        least = _LEAST_NOISE**2 / problem.variance.mean(axis=0).min()
        if least > 1 and not problem.stated:
            problem = problem._replace(variance=least * problem.variance)
        dt, rows = problem.dt, np.arange(len(problem.guess))
        if len(rows) > size and not problem.samples.us.size:
            spacing = weak.motion.radian / _SAMPLES_PER_RADIAN
            stride = np.clip(spacing / np.median(dt[dt > 0]), 1, 1 + len(rows) // size)
            rows = rows[:: int(stride)]
            problem = problem.take(rows, problem.samples.run[rows])
        return problem.take(problem.thinned(size))


def _ranking(shots: list[Shot]) -> list[tuple[Shot, float]]:
    """By -2 log L, the terms' penalties, and the prior odds against the form.

    A nonlinear form must be decisively better than springs. A mixture of forms must be
    so by as much again twice, and so must a sine whose wavelength is free to imitate a
    polynomial.
    """
    redundancy, costs = min(shot.estimate.redundancy for shot in shots), []
    for shot in shots:
        library = shot.polisher.weak.library
        free = shot.form == Form.HINGED and library.chart.error > 0
        odds = 3 if shot.form is None else (shot.form != Form.SPRINGS) + 3 * free
        penalty = library.penalties @ shot.support + DECISIVE * odds
        costs.append(float(shot.estimate.deviance / redundancy + penalty))
    return [(shots[i], costs[i]) for i in np.argsort(costs)]


def _matters(richer: Shot, plain: Shot) -> bool:
    """Whether it explains all that `plain` leaves, or more than a rig's flaws would."""
    new, old = richer.estimate, plain.estimate
    return new.exact or new.deterministic > old.deterministic or _differs(richer, plain)


def _differs(other: Shot, shot: Shot) -> bool:
    """Whether some rate differs by more than the `TOLERANCE`."""
    w = np.hstack([shot.estimate.states, shot.polisher.problem.samples.us])
    a, b = (np.asarray(x.estimate.field(w)) for x in (shot, other))
    return bool(np.any(np.std(a - b, axis=0) > TOLERANCE * np.std(a, axis=0)))


class Mechanisms:
    """The one search of all the data, which `discover` and `fit` share."""

    def __init__(self, context: Context) -> None:
        self.context = context

    @functools.cached_property
    def problem(self) -> Problem:
        """All the data."""
        o, c = self.context.observations, self.context.coordinates
        return pose(o.samples, c, o.noise, o.derivative_noise, o.velocities)

    @functools.cached_property
    def reading(self) -> Reading | None:
        """Which columns are positions, if all are those or their velocities."""
        o = self.context.observations
        return (
            None
            if self.context.coordinates.reduced or not o.moving.any()
            else read(self.problem, self.context)
        )

    @functools.cached_property
    def search(self) -> Search | Obstacle:
        """It begins when it is first asked for."""
        if self.reading is None:
            return Obstacle.COLUMNS
        search = Search.begin(self.reading, self.problem, self.context)
        if isinstance(search, Obstacle) and self.reading.links:
            # Two other columns may lie near a circle by chance.
            unlinked = self.reading._replace(links=[], joints=None)
            return Search.begin(unlinked, self.problem, self.context)
        return search

    def candidates(self, problem: Problem, balanced: bool) -> Iterator[Candidate]:
        """The mechanisms, the plainest first, as fitted to a part of the data.

        They are `balanced` if their energy is known to hold, or they miss little.
        """
        if not isinstance(search := self.search, Search):
            return
        with contextlib.suppress(np.linalg.LinAlgError):
            for shot in search.shots():
                _, _, _, misfit, systematic = shot.polisher
                whole = len(problem.guess) == len(self.problem.guess)
                yield Candidate(
                    shot.finish() if whole else search.refit(shot, problem),
                    lambda _, shot=shot: shot.finish(),
                    balanced or misfit < _BORNE_OUT or systematic < MOSTLY_NOISE,
                )
