"""The Levenberg–Marquardt iteration, as a trust region with bounds (Moré, 1978)."""

import abc
import enum
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

Vector = Float[np.ndarray, " parameters"]
Matrix = Float[np.ndarray, "parameters parameters"]
# `δθ`, followed by the share `α` of `Quadratic`.
Step = Float[np.ndarray, " entries"]

# The relative ridge that keeps normal equations regular.
RIDGE = 1e-12


class RESULTS(enum.Enum):
    """How an estimate ended."""

    successful = "it converged"
    max_steps_reached = "it reached the largest number of steps"
    stalled = "no step lowered the cost"
    nonfinite = "the model could not be solved, or its derivatives are not finite"


class Quadratic(NamedTuple):
    """Gauss–Newton's model of the cost, once the states have been eliminated.

    A step `δθ`, with the share `α` of the step that the states would take alone, lowers
    the cost by `2 rightᵀ δθ - δθᵀ matrix δθ + α (2 - α) excess`.

    Attributes:
        metric: The diagonal `D` of the trust region's norm, `δθᵀ D δθ + α² excess`.
        tolerance: A gain that is not worth a step.
        lower: The least `δθ`.
        upper: The largest.
    """

    matrix: Matrix
    right: Vector
    excess: float
    metric: Vector
    tolerance: float
    lower: Vector | float = -np.inf
    upper: Vector | float = np.inf


Iterate = TypeVar("Iterate", bound="AbstractIterate")


class AbstractIterate(abc.ABC):
    """Parameters and states, with the variances by which they are weighed."""

    @functools.cached_property
    @abc.abstractmethod
    def cost(self) -> float:
        """The merit function, in units of χ². It is infinite if the model failed."""

    @functools.cached_property
    @abc.abstractmethod
    def quadratic(self) -> Quadratic:
        """The model of the cost around this point."""

    @abc.abstractmethod
    def moved(self: Iterate, change: Vector, share: float) -> Iterate:
        """The point after a step, under the same variances."""

    @abc.abstractmethod
    def reweighted(self: Iterate) -> Iterate:
        """The same point, with the variances estimated again."""

    def corrected(
        self: Iterate, trial: Iterate, bend: Callable[[Vector], Vector]
    ) -> Iterate:
        """A better point near a `trial` that gained little, or else that.

        `bend` takes `Quadratic.right` for the trial's residuals and this point's
        Jacobians, and gives a second-order correction of the parameters.
        """
        return trial


def minimise(
    point: Iterate,
    *,
    max_steps: int,
    radius: float = np.inf,
    patience: int = 4,
    tick: Callable[[], object] = lambda: None,
) -> tuple[Iterate, RESULTS]:
    """The best point reached from `point`, and why the iteration ended there.

    It has converged if an undamped step would gain less than the tolerance, or if the
    last `patience` steps together did and their gains are not growing.

    Args:
        point: The start.
        max_steps: How many steps may be tried, whether they are accepted or not.
        radius: That of the first trust region.
        patience: See above.
        tick: Called after each trial, to show progress.
    """
    gains, reach, step = [], None, None
    for _ in range(max_steps):
        if step is None:
            point = point.reweighted()
            if not np.isfinite(point.cost) or not _is_finite(point.quadratic):
                return point, RESULTS.nonfinite
            step, tolerance = _TrustRegion(point.quadratic), point.quadratic.tolerance
            recent = gains[-patience:]
            slow = len(recent) == patience and sum(recent) < tolerance
            slow = slow and recent[-1] < max(recent)
            if slow or step.undamped_gain <= tolerance:
                return point, RESULTS.successful
        radius = radius if reach is None else step.norm(reach)
        change = step(radius)
        trial, predicted = point.moved(change[:-1], change[-1]), step.gain(change)
        if -np.inf < point.cost - trial.cost < predicted / 4:
            trial = point.corrected(trial, functools.partial(step.bend, change))
        gain = point.cost - trial.cost
        tick()
        ratio = gain / predicted if np.isfinite(gain) and predicted > 0 else -np.inf
        # The region is kept as a vector, as reweighting changes the norm.
        reach = change * (3 if ratio > 0.75 else 1 if ratio > 0.25 else 0.4)
        if gain > 0:
            point, step = trial, None
            gains.append(gain)
        elif predicted < step.quadratic.tolerance / patience:
            # A minimum at a kink, or one within the error of the integration.
            return point, RESULTS.successful if np.isfinite(gain) else RESULTS.stalled
        del trial  # Its Jacobians may take much of the memory.
    return point.reweighted(), RESULTS.max_steps_reached


def solve(matrix: Matrix, right: np.ndarray, damping: float = RIDGE) -> np.ndarray:
    """Solve normal equations, with Marquardt's damping relative to their diagonal."""
    diagonal = np.diag(matrix)
    size = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    balanced = matrix * size * size[:, None] + damping * np.eye(len(size))
    return (size * np.linalg.solve(balanced, (size * right.T).T).T).T


def root(covariance: Float[np.ndarray, "size size"]) -> Float[np.ndarray, "size rank"]:
    """A matrix `L` with `L Lᵀ = covariance`, which may be singular."""
    size = np.sqrt(np.maximum(np.diag(covariance), 0))
    used = size > 0
    values, vectors = np.linalg.eigh(
        covariance[np.ix_(used, used)] / np.outer(size[used], size[used])
    )
    factor = np.zeros((len(size), used.sum()))
    factor[used] = size[used, None] * vectors * np.sqrt(np.maximum(values, 0))
    return factor


class _TrustRegion:
    """The best step `(δθ, α)` of any length, from one eigendecomposition."""

    def __init__(self, quadratic: Quadratic) -> None:
        self.quadratic = matrix, right, excess, metric, _, lower, upper = quadratic
        self.size = np.sqrt(np.where(metric > 0, metric, 1))
        self.matrix = matrix / self.size / self.size[:, None]
        self.right = right / self.size
        self.lower, self.upper = lower * self.size, upper * self.size
        # A parameter that is pressed against its bound stays there for this step.
        self.free = ~(((lower >= 0) & (right <= 0)) | ((upper <= 0) & (right >= 0)))
        values, self.vectors = np.linalg.eigh(self.matrix[np.ix_(self.free, self.free)])
        self.values = np.append(np.maximum(values, 0), 1)
        self.pull = np.append(self.right[self.free] @ self.vectors, np.sqrt(excess))
        # Relative, so that a plateau is not taken for a minimum.
        self.ridge = RIDGE * min(values.max(initial=0) or 1, 1)
        self.undamped_gain = np.sum(self.pull**2 / (self.values + self.ridge))

    def __call__(self, radius: float) -> Step:
        damping = self.ridge
        # Newton's method on 1 / length, which is nearly linear in the damping.
        for _ in range(50):
            modes = self.pull / (self.values + damping)
            if not (length := np.linalg.norm(modes)) > 1.05 * radius:
                break
            slope = np.sum(modes**2 / (self.values + damping)) / length**2
            damping += (length / radius - 1) / slope
        step, free = np.zeros(len(self.size)), self.free
        step[free] = self.vectors @ (self.pull / (self.values + damping))[:-1]
        if np.any((step < self.lower) | (step > self.upper)):
            weight = np.sqrt(self.values + damping)[:-1]
            step[free] = scipy.optimize.lsq_linear(
                weight[:, None] * self.vectors.T,
                self.pull[:-1] / weight,
                (self.lower[free], self.upper[free]),
                method="bvls",
            ).x
        return np.append(step / self.size, 1 / (1 + damping))

    def bend(self, change: Step, right: Vector) -> Vector:
        """The correction that lets a long step follow a curved valley.

        It is geodesic acceleration by a finite difference, and zero unless it is the
        lesser part of the step (Transtrum and Sethna, 2012).
        """
        expected = self.quadratic.right - self.quadratic.matrix @ change[:-1]
        pull = ((right - expected) / self.size)[self.free] @ self.vectors
        damping, bend = max(1 / change[-1] - 1, self.ridge), np.zeros(len(right))
        bend[self.free] = self.vectors @ (pull / (self.values[:-1] + damping))
        trusted = np.linalg.norm(bend) < self.norm(change) / 2
        return bend / self.size if trusted else np.zeros(len(right))

    def norm(self, change: Step) -> float:
        return float(np.linalg.norm(change * np.append(self.size, self.pull[-1])))

    def gain(self, change: Step) -> float:
        (matrix, right, excess, *_), step = self.quadratic, change[:-1]
        return (
            step @ (2 * right - matrix @ step) + change[-1] * (2 - change[-1]) * excess
        )


def _is_finite(quadratic: Quadratic) -> bool:
    return all(np.isfinite(x).all() for x in quadratic[:4])
