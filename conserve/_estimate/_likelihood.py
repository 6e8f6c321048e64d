"""The likelihood of a linearised problem, and the window that maximises it."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float

from .._data._noise import robust_scale
from . import _robust
from ._linearisation import Linearisation
from ._marquardt import Matrix, Vector, solve
from ._problem import PRECISION, Problem
from ._shooting import Elimination, Tolerances
from ._whitening import Whitening, whitening

# A rise of -2 log L that chance gives once in a thousand times, with one more variance.
SIGNIFICANT = 10.0
# Windows differ by this factor, and grow by at most so many of them at one
# linearisation.
WINDOW_FACTOR, _MOST_GROWTH = np.sqrt(10), 3
# Beyond so many times the longest run, a window is as good as infinite.
_LONGEST_WINDOW = 3.0
# Differences in time bound the noise from above, up to their own error: this factor.
_MOST_SCALE = 1.5
# Correlated errors beyond this share of a column's spread are not the instrument's.
INSTRUMENT = 0.1
# A drift is told from the motion in a run of so many time scales, or three swings.
_SLOW = 6 * np.pi
# A failed solve costs as much as a residual of so many standard deviations.
_FAILURE = 1e3
# The derivatives' noise is corrected when it is off by more than this factor.
_MISMATCH = 1.2
# Robust weights are renewed up to so often, while a step moves the innovations by more
# than this share of their size.
_REWEIGHTINGS, _STALE = 3, 0.2
_ALTERNATIONS = 2
# A cell is suspect if it lies so many times further from its state than is usual in its
# column, and further than any other within so many samples.
_GROSS, _NEIGHBOURS = 6.0, 2
# -2 log of the prior chance that a cell is an outlier, taken as one in a thousand.
_REJECTION = -2 * np.log(1e-3)


class Normal(NamedTuple):
    """Gauss–Newton's equations `matrix @ δθ = right`, in units of χ².

    Attributes:
        design: `L⁻¹ B`.
        left: The innovations after the step.
        whitening: Takes out their correlation.
        scale: Their size after that, which is one if the noise's level is right.
        deviance: -2 log L after the step, up to a constant.
        redundancy: How many successive innovations still hold the information of one.
    """

    elimination: Elimination
    tolerances: Tolerances
    design: Float[np.ndarray, "rows parameters"]
    matrix: Matrix
    right: Vector
    left: Float[np.ndarray, " rows"]
    whitening: Whitening
    scale: float
    deviance: float
    redundancy: float


def normal_equations(
    linearisation: Linearisation,
    problem: Problem,
    tolerances: Tolerances,
    *,
    advance: bool = True,
) -> Normal:
    """The equations at given tolerances.

    With `advance`, the weights, the scale and the deviance are those after the step.
    """
    elimination = Elimination(linearisation, problem, tolerances)
    design, e = elimination.design(), elimination.innovations
    freedom, shape = elimination.freedom, elimination.active.shape
    # Innovations below the solver's own error say nothing.
    least = min(PRECISION / np.sqrt(np.median(problem.variance)), 1.0)

    def size(e: np.ndarray) -> float:
        spent = design.shape[1] * advance
        found = _robust.scale(e, max(freedom - spent, 1))
        return 1.0 if problem.stated else float(np.clip(found, least, _MOST_SCALE))

    def regress(whiten: Whitening, left: np.ndarray) -> Normal:
        """Iteratively reweighted least squares, from the innovations `left`."""
        columns, target, white = whiten(design), whiten(e), whiten(left)
        scale, matrix, right = size(white), np.zeros((0, 0)), np.zeros(0)
        for _ in range(_REWEIGHTINGS * bool(design.size)):
            root = np.sqrt(_robust.weights(white / scale))
            weighted = columns * root[:, None]
            matrix, right = weighted.T @ weighted, -weighted.T @ (root * target)
            if not advance:
                break
            left = e + design @ solve(matrix, right)
            before, scale = white, size(white := whiten(left))
            if np.mean((white - before) ** 2) < (_STALE * scale) ** 2:
                break
        deviance = cost(white, scale, elimination.failures) + whiten.cost
        deviance += elimination.log_determinant + 2 * freedom * np.log(scale)
        return Normal(
            elimination,
            tolerances,
            design,
            matrix / scale**2,
            right / scale**2,
            left,
            whiten,
            scale,
            deviance + _REJECTION * np.sum(tolerances.rejected),
            _robust.redundancy(white.reshape(shape) / scale),
        )

    # The parameters and the autoregression in turn (Cochrane and Orcutt, 1949).
    best = regress(Whitening(None, None, 0.0, np.ones(shape[1])), e)
    for _ in range(_ALTERNATIONS if advance and design.size else 1):
        whiten = _whitening(elimination, best.left, least, problem)
        if whiten.trivial:
            break
        if not (trial := regress(whiten, best.left)).deviance < best.deviance:
            break
        best = trial
    return best


def _whitening(
    elimination: Elimination, e: np.ndarray, least: float, problem: Problem
) -> Whitening:
    stated, starts = problem.stated, problem.samples.starts
    long = np.bincount(problem.samples.run, problem.dt) > _SLOW
    long &= np.diff(starts) > _SLOW
    informative = elimination.informative
    counts = np.maximum(informative.sum(axis=0), 1)
    unit = np.exp(np.sum(np.log(elimination.deviations) * informative, 0) / counts)
    return whitening(
        e.reshape(informative.shape),
        informative,
        [slice(*starts[i : i + 2]) for i in np.flatnonzero(long)],
        # What lies well within a stated noise is not examined.
        1 / 2 if stated else least,
        np.hypot(_MOST_SCALE, INSTRUMENT / unit),
        SIGNIFICANT + 2 * np.log(len(unit)),
        stated=stated,
    )


def cost(innovations: Float[np.ndarray, " rows"], scale: float, failures: int) -> float:
    """What the estimator minimises."""
    return _robust.loss(innovations / scale) + failures * _robust.loss(
        np.array([_FAILURE])
    )


def longest_window(problem: Problem) -> float:
    """The window at which every run is one solution."""
    return _LONGEST_WINDOW * problem.duration or 1.0


def tune(
    linearisation: Linearisation, problem: Problem, tolerances: Tolerances
) -> Normal:
    """The equations at the longest window that the data do not speak against.

    Under a true field that is `longest_window`. This is the one test of whether only
    noise remains: a likelihood ratio test that the defects have no variance.
    """
    longest = longest_window(problem)

    def at(window: float) -> Normal:
        changed = tolerances._replace(window=min(float(window), longest))
        return normal_equations(linearisation, problem, changed)

    best = at(tolerances.window)
    if problem.derivative_variance is not None:
        size = len(tolerances.derivatives)
        active = best.elimination.active
        e = best.left.reshape(active.shape)[:, :size] / best.scale
        columns = zip(e.T, active.T, strict=False)
        ratio = np.array([robust_scale(x[on]) if on.any() else 1 for x, on in columns])
        least = PRECISION / np.sqrt(np.median(problem.derivative_variance, axis=0))
        factors = np.maximum(tolerances.derivatives * ratio, least)
        if np.any(np.abs(np.log(factors / tolerances.derivatives)) > np.log(_MISMATCH)):
            tolerances = tolerances._replace(derivatives=factors)
            best = at(tolerances.window)
    start, lowest = best, best.deviance
    for _ in range(_MOST_GROWTH):
        if best.tolerances.window >= longest:
            break
        trial = at(best.tolerances.window * WINDOW_FACTOR)
        if not trial.deviance < lowest + SIGNIFICANT:
            break
        best, lowest = trial, min(lowest, trial.deviance)
    if best is start:
        while (
            trial := at(best.tolerances.window / WINDOW_FACTOR)
        ).deviance < best.deviance - SIGNIFICANT:
            best = trial
    return best


def snoop(
    linearisation: Linearisation, problem: Problem, normal: Normal
) -> Normal | None:
    """The equations with other cells taken for outliers, if that is likelier."""
    suspects = _suspects(linearisation, problem, normal)
    if np.all(suspects == normal.tolerances.rejected):
        return None
    tolerances = normal.tolerances._replace(rejected=suspects)
    trial = normal_equations(linearisation, problem, tolerances)
    return trial if trial.deviance < normal.deviance else None


def _suspects(
    linearisation: Linearisation, problem: Problem, normal: Normal
) -> Bool[np.ndarray, "samples latent"]:
    """The cells that may be outliers, by data snooping (Baarda, 1968).

    One gross cell disturbs the innovations for a whole window, which no loss on single
    innovations can undo. It also pulls its neighbours' states, so only the worst of a
    neighbourhood is added at a time.
    """
    states = linearisation.states + normal.elimination.correction(normal.left)
    size = np.abs(problem.samples.ys - states) / np.sqrt(problem.variance)
    for column in size.T:
        if len(seen := column[~np.isnan(column)]):
            column /= max(robust_scale(seen), normal.scale)
    size, rejected = np.nan_to_num(size), normal.tolerances.rejected
    others = np.where(rejected, 0, size)
    worst = scipy.ndimage.maximum_filter1d(others.max(axis=1), 2 * _NEIGHBOURS + 1)
    return (size > _GROSS) & ((others == worst[:, None]) | rejected)
