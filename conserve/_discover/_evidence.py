"""The one test of a law."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
import scipy.special

from .._data._coordinates import SMALL_STATE
from .._data._noise import median
from .._terms import Atoms, Terms, term_values
from .._terms._families import Linear, Step
from ._candidate import Candidate
from ._folds import cross_validate
from ._pencil import Vector, pencil
from ._residuals import AT_NOISE, Function, Pattern, Residuals, pattern, residuals
from ._sample import MIN_RUNS, TINY, SearchData

Verdict = Literal["conserved", "approximate", "not conserved", "cannot tell"]

# With fewer runs, a search that finds nothing says little.
RUNS_TO_REFUTE = 10
# Some smooth function follows any set of runs to about a tenth of their motion. A
# formula that leaves only noise must do better than that, and anything else clearly so.
CHANCE_MISFIT, MISFIT = 0.1, 0.03
# The same for a formula whose misfit has a known cause.
_EXCUSED_MISFIT = 0.06
# A law holds so many times better than the linear functions that are none.
_GAP = 10.0
# Linear functions within this factor of one another may all be laws, under one error.
_PEERS = 2.0
# Beside a peer whose squared scatter is larger by the first factor, a pattern with the
# second chance is enough to doubt one.
_SLOW, _DOUBTFUL = 1.25, 1e-3
# Runs are nearly straight if a linear function follows them to this share of their
# motion.
_STRAIGHT = 0.06
# A flexible fit must be at least this sine away from the earlier laws.
LEAST_NEW = 0.1
# The most that an approximate law changes over a run, as a share of its spread.
_LEAK = 0.35
# Levels that differ by less than this share of the noise are the same.
_SAME_LEVEL = 0.1
# It leaks if a line in time explains this share of what noise does not.
_MOSTLY = 0.4
# The level of the test for a steady drift, and the least that counts, in noises.
_STEADY, _LEAST_DRIFT = 1e-3, 0.5
# A distance of so many times the scatter is plainly not part of it.
_PLAIN = 3.0
# A formula no longer than this cannot follow runs by chance.
_FEW_TERMS = 4.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Evidence:
    """What the data say of one candidate.

    Example:
        ```python
        exact = [e.verdict == "conserved" for e in found.evidence]
        ```

    Attributes:
        verdict: `"conserved"`, `"approximate"` (it leaks, or varies by more than the
            noise but by little beside the motion), `"not conserved"` or
            `"cannot tell"`.
        scatter: The RMS distance of held-out samples from their run's level set, in
            units of the noise. It is about 1 for an exact law.
        drift: The part of the change from the start of a run to its end that the runs
            have in common, as a distance in units of the noise.
        misfit: An upper bound on the distance that noise does not explain, as a share
            of how far the state moves.
        constraint: Whether the candidate has the same value on every run.
        doubtful: In a linear law, the columns whose factor, or absence, may be wrong.
        rivalled: Whether other whole numbers are as likely as its own. It then has no
            formula, and is printed as a guess.
    """

    verdict: Verdict
    scatter: float
    drift: float
    misfit: float
    constraint: bool
    doubtful: tuple[str, ...] = ()
    rivalled: bool = False


class Judgement(NamedTuple):
    """The evidence, and what the search needs besides.

    Attributes:
        objection: Why the candidate is no law, in words; empty if it is one.
        exact: Whether only noise remains on held-out samples.
        leak: The variance of a steady drift, if that is much of what remains; else
            zero.
        mendable: Whether nothing but the size of what remains counts against it.
    """

    evidence: Evidence
    objection: str
    exact: bool
    leak: float
    mendable: bool


def judge(
    candidate: Candidate,
    sample: SearchData,
    *,
    distinct: bool = False,
    new: float = 1.0,
) -> Judgement:
    """Whether `candidate`, fitted to `sample`, adds a law to those deflated from it.

    With `distinct`, a law must differ between the runs. If the earlier laws are not
    deflated, `new` is the `new_share` of its gradient, on which all the misfit may lie.
    """
    fitted, few = candidate.residuals, sample.n_runs < MIN_RUNS
    held_out, beyond = cross_validate(candidate, sample)
    scatter, left = held_out.scatter, pattern(held_out, sample)
    share = noise_over_motion(candidate.function, sample) / new
    bound = min(scatter, left.bound)
    exact = candidate.pattern.exact and scatter < AT_NOISE
    drift, steady = drift_of(fitted, sample)

    spread = level_spread(fitted)
    proven = exact and candidate.short
    # How far apart two levels must be to differ.
    blur = min(scatter, _PLAIN * bound) if proven else scatter
    constraint = bool(sample.n_runs > 1 and spread < max(blur, _SAME_LEVEL))
    apart = level_spread(fitted, sample.levels)
    alike = not few and apart < (
        blur if proven and candidate.degree == 1 else _PLAIN * scatter
    )
    plain = proven and (candidate.degree == 1 or candidate.size <= _FEW_TERMS)
    limit = CHANCE_MISFIT if proven and not few else MISFIT
    if proven and distinct and len(candidate.terms) == 1:
        # A total has no constant to fit, and need only vary less than between runs.
        limit = max(limit, share * spread / _PLAIN)
    # Much of what a brief formula leaves may be a steady leak, or the bias of heavy
    # noise.
    noisy = candidate.size <= _FEW_TERMS and scatter < _PEERS
    if candidate.short and (steady or noisy) and not alike:
        limit = max(limit, _EXCUSED_MISFIT)
    elif alike and scatter > AT_NOISE:
        limit /= _PLAIN
    # Among many columns, steps are those of a network that held on unseen runs.
    flexible = any(atoms.family == Step() for atoms in candidate.terms.atoms)
    local = not plain and (
        _steepening(candidate, sample) > _PLAIN
        or not (sample.returns or proven or candidate.degree == 1)
        or not (
            candidate.short or exact or flexible or sample.x.shape[1] <= SMALL_STATE
        )
    )
    opening = np.abs(held_out.distance[sample.phase == 0])

    # Whether it is refuted, if it is refused: otherwise the data cannot tell.
    refuted, mendable = sample.n_runs >= RUNS_TO_REFUTE, False
    if not few and median(opening) > _PLAIN * max(scatter, 1):
        objection, refuted = "it holds only once the runs have settled", True
    elif not few and steady and abs(drift) > max(_LEAK * spread, 2 * constraint):
        objection, refuted = "it decays", True
    elif share * bound < limit and local:
        objection = "a local fit, such as any flow has"
    elif share * bound > limit:
        # The noise may hide the answer, or the fitted runs agree with a law that the
        # others are too few to bear out.
        visible = share * np.sqrt(max(left.square - 3 * left.error, 0))
        overfitted = fitted.scatter < AT_NOISE < scatter
        refuted &= visible > min(limit, MISFIT) and not (
            left.exact or overfitted or scatter < _SLOW**0.5
        )
        doubt = "the noise may hide a change"
        if scatter > AT_NOISE:
            doubt = "the runs are too few to rule it out"
        objection = "it varies too much" if refuted else doubt
        mendable = not (alike or local)
    elif alike and (distinct or not candidate.short or _is_balance(candidate)):
        # Runs that settle on one attractor nearly satisfy any surface through it.
        objection = "it does not tell the runs apart"
    elif not _parts_move(candidate, sample, share):
        objection = "it is merely below the noise"
    elif not candidate.short and new_share(candidate.function) < LEAST_NEW:
        objection = "nearly a function of the earlier laws"
    elif beyond > np.hypot(
        AT_NOISE * max(scatter, 1), (not proven) * _PLAIN * limit / share
    ):
        objection, refuted = "it fails on runs beyond the fitted ones", False
        mendable = True
    elif candidate.degree == 1 and sample.exact and not (exact or steady):
        # The earlier laws show that no error of the instruments makes this pattern.
        objection = "it changes, if by little"
    elif _among_slow_modes(candidate, sample, left, share, proven, plain, distinct):
        objection = "one of several things that merely change slowly"
        refuted, mendable = not exact, candidate.degree > 1
    else:
        objection, mendable = "", True

    if objection:
        verdict = "not conserved" if refuted else "cannot tell"
    else:
        verdict = _grade(candidate, scatter, steady, sample)
    evidence = Evidence(
        verdict=verdict,
        scatter=scatter,
        drift=drift,
        misfit=float(share * bound),
        constraint=constraint,
    )
    leak = 0.0
    if steady:
        rest = residuals(candidate.function, sample._replace(leak=1.0)).scatter
        noise = min(rest, 1) ** 2
        if rest**2 - noise < (fitted.scatter**2 - noise) * (1 - _MOSTLY):
            leak = fitted.scatter**2 - rest**2
    return Judgement(evidence, objection, exact, leak, bool(mendable))


def measure(judgement: Judgement, candidate: Candidate, raw: SearchData) -> Evidence:
    """The evidence for a law, with `candidate` fitted to the `raw` sample.

    What it adds to the earlier laws decided that it counts. How well it holds is a
    property of the function alone, unless that is flexible: any amount of the earlier
    laws could then dilute what it adds.
    """
    scatter = cross_validate(candidate, raw)[0].scatter
    drift, steady = drift_of(candidate.residuals, raw)
    verdict = _grade(candidate, scatter, steady, raw)
    if not candidate.short and not judgement.exact:
        verdict = "approximate"
    return dataclasses.replace(
        judgement.evidence,
        verdict=judgement.evidence.verdict if judgement.objection else verdict,
        scatter=scatter,
        drift=drift,
    )


def _grade(law: Candidate, scatter: float, steady: bool, sample: SearchData) -> Verdict:
    # The pattern that a linear law leaves cannot be put down to its terms.
    imperfect = (
        law.degree == 1 and not law.pattern.exact and scatter**2 > sample.resolution
    )
    return "approximate" if scatter > AT_NOISE or steady or imperfect else "conserved"


def level_spread(fit: Residuals, known: np.ndarray | None = None) -> float:
    """How far apart the runs' level sets lie, in units of the noise.

    With the `known` levels of earlier laws, what a quadratic in those leaves of that.
    """
    level = fit.level
    if known is not None and len(known):
        z = (known.T - known.mean(axis=1)) / (known.std(axis=1) + TINY)
        pairs = np.triu_indices(z.shape[1])
        design = np.column_stack([level**0, z, z[:, pairs[0]] * z[:, pairs[1]]])
        design = design[:, : max(len(level) // 2, 1)]
        level = level - design @ np.linalg.lstsq(design, level)[0]
    # The quartiles of a Gaussian are 1.35 deviations apart, and ignore a distant run.
    quartiles = np.quantile(level, [1 / 4, 3 / 4])
    spread = min(np.std(level), 2 * np.ptp(quartiles) / 1.35)
    return float(spread * np.sqrt(median(fit.precision)))


def noise_over_motion(function: Function, sample: SearchData) -> float:
    """The noise across the level sets, as a share of the motion within a run."""
    spread = sample.x.std(axis=0) + TINY**0.5
    centred = sample.x - sample.means(sample.x, sample.weight)[sample.run]
    motion = np.mean(sample.weight @ (centred / spread) ** 2) / sample.weight.sum()
    squares = function.tangent**2
    lengths = np.sum(squares * (spread[:, None] / sample.noise) ** 2, axis=0)
    return float(
        np.sqrt(np.mean(squares.sum(axis=0) / (lengths + TINY)) / (motion + TINY))
    )


def drift_of(fit: Residuals, sample: SearchData) -> tuple[float, bool]:
    """The change over a run that follows from its level, and whether it is steady.

    Friction lowers the energy of every run, and a decaying mode shrinks on both sides
    of zero. A line in the level covers both, and an F test judges it.
    """
    time = sample.phase - sample.means(sample.phase, fit.trust)[sample.run]
    lever = sample.totals(fit.trust * time**2) + TINY
    root = np.sqrt(lever / lever.mean())
    slopes = root * sample.totals(fit.trust * time * fit.distance) / lever
    rank = np.argsort(np.argsort(fit.level)) / len(slopes)
    design = np.stack([root, root * rank], axis=1)
    shared = design @ np.linalg.lstsq(design, slopes)[0]
    spare = len(slopes) - 2
    ratio = spare * np.sum(shared**2) / (2 * np.sum((slopes - shared) ** 2) + TINY)
    steady = spare > 0 and scipy.special.fdtrc(2, spare, ratio) < _STEADY
    drift = float(np.copysign(np.sqrt(np.mean(shared**2)), shared.sum()))
    return drift, bool(steady and abs(drift) > _LEAST_DRIFT)


def _steepening(candidate: Candidate, sample: SearchData) -> float:
    """How many times steeper a function is late in the runs than as they open.

    A smooth law keeps runs apart. Where they converge, a function can keep its levels
    only by steepening without limit, and each flow has such local invariants.
    """
    stretch = sample.stretch
    slope = np.sum(
        (candidate.function.tangent / sample.noise) ** 2
        * sample.noise.mean(axis=1)[:, None] ** 2,
        axis=0,
    )
    late = min(median(slope[stretch == k]) for k in np.unique(stretch)[-2:])
    return float(np.sqrt(late / (median(slope[stretch == stretch.min()]) + TINY)))


def _parts_move(candidate: Candidate, sample: SearchData, share: float) -> bool:
    """Whether the terms stand out of the noise, as far as the motion would let them.

    A product of which some factor is always near zero does not, and it then hides any
    term beside it. `share` is the noise over the motion.
    """
    if candidate.degree == 1 or not candidate.short:
        return True
    parts = term_values(candidate.terms, sample.x) * candidate.coefficients
    noise = _PLAIN * max(candidate.residuals.scatter, 1)
    if len(candidate.terms) > 1:
        parts = sample.deviations(parts, sample.weight)[0]
        noise = min(noise, MISFIT / share)
    elif candidate.terms.degrees()[0] == 1:
        return True
    size = np.abs(parts).max(axis=1) * np.sqrt(candidate.residuals.precision)
    return bool(median(size) > noise)


def _is_balance(candidate: Candidate) -> bool:
    """Whether it mixes products with single columns in many terms, as rates do.

    The rates of a fast reaction cancel on every run, to within the noise.
    """
    terms = candidate.terms
    crossed = np.sum(terms.support().sum(axis=1) > 1)
    squares = np.any((terms.support().sum(axis=1) == 1) & (terms.degrees() > 1))
    return bool(crossed > 1 and np.any(terms.degrees() == 1) and not squares)


def new_share(function: Function) -> float:
    """The usual sine between a gradient and those of the earlier laws."""
    _, whole, new, _ = function
    return np.sqrt(median(np.sum(new**2, axis=0) / (np.sum(whole**2, axis=0) + TINY)))


def _among_slow_modes(
    candidate: Candidate,
    sample: SearchData,
    left: Pattern,
    share: float,
    proven: bool,
    plain: bool,
    distinct: bool,
) -> bool:
    """Whether a candidate fails to stand out from linear functions that are no laws.

    Runs that are short, or have slow modes, leave many functions nearly constant.
    """
    squares, noise = (
        _lines(candidate, sample, distinct),
        min(candidate.residuals.scatter, 1) ** 2,
    )
    bound = min(candidate.residuals.scatter, left.bound)
    if candidate.degree == 1:
        peers = squares < _PEERS**2 * squares[0]
        if proven:
            slow = peers & (squares > _SLOW * squares[0])
            return bool(slow.any() and candidate.pattern.chance < _DOUBTFUL)
        squares = squares[~peers]
    slowest = np.sqrt(max(squares.min(initial=np.inf) - noise, 0))
    straight = (
        not (plain or (sample.returns and candidate.short))
        and candidate.degree > 1
        and share * slowest < _STRAIGHT
    )
    return bool(slowest < _GAP * bound or straight)


def _lines(candidate: Candidate, sample: SearchData, distinct: bool) -> Vector:
    """The squared scatters of linear functions, in the directions that matter.

    For a nonlinear candidate, those are the directions that it depends on.
    """
    rows = np.eye(sample.x.shape[1])
    if candidate.degree > 1 or distinct:
        used = np.vstack([a.weight for a in candidate.terms.atoms])
        used = used * candidate.terms.support().any(axis=0)
        _, sizes, rows = np.linalg.svd(used, full_matrices=False)
        rows = rows[sizes > np.sqrt(np.finfo(float).eps) * sizes[0]]
    lines = Terms.powers(Atoms(Linear(), rows, np.zeros(len(rows))))
    forms = pencil(lines, sample, np.ones(len(sample.x)))
    assert forms is not None
    return forms.spectrum()[0]
