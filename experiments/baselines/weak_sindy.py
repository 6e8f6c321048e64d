"""PySINDy in its weak form, ensembled (Messenger and Bortz, 2021; Fasel et al., 2022).

PySINDy gives the test functions and the sparse regression. The terms and the solver are
written here, so that many candidates can be simulated at once.
"""

import functools
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pysindy
import scipy.sparse
from jaxtyping import Float

import conserve

# Shares of the norm of the left-hand side, below which a term is dropped.
THRESHOLDS = (3e-4, 3e-3, 0.01, 0.03, 0.1, 0.3)
ENSEMBLE = 10
# Test functions for each sample, and the fewest and most for one run.
DENSITY, FEWEST_TESTS, MOST_TESTS = 0.5, 50, 1500


class Library(NamedTuple):
    """Monomials of the other variables, times sines and cosines of the angles.

    Attributes:
        degree: The monomials' highest degree.
        angles: How many of the first columns are angles.
        harmonics: The highest multiple of each angle.
        reciprocals: Whether the inputs' reciprocals are variables too.
    """

    degree: int
    angles: int = 0
    harmonics: int = 0
    reciprocals: bool = False

    def compiled(self, n_states: int, n_inputs: int) -> "Features":
        """The exponents and multiples, for this many columns and inputs."""
        size = n_states - self.angles + n_inputs * (1 + self.reciprocals)
        factors = itertools.combinations_with_replacement(range(size + 1), self.degree)
        span = range(-self.harmonics, self.harmonics + 1)
        multiples = np.array(list(itertools.product(span, repeat=self.angles)))
        # A multiple and its negative give a cosine and a sine.
        phases = np.pi / 2 * (np.arange(len(multiples)) < len(multiples) // 2)
        return Features(self, np.array(list(factors)), multiples.T, phases)


class Features(NamedTuple):
    """A library, ready to evaluate."""

    library: Library
    factors: np.ndarray
    multiples: np.ndarray
    phases: np.ndarray

    def __call__(
        self, y: np.ndarray, u: np.ndarray
    ) -> Float[np.ndarray, "batch terms"]:
        angles, rest = y[:, : self.library.angles], y[:, self.library.angles :]
        parts = [np.ones((len(y), 1)), rest, u]
        if self.library.reciprocals:
            parts.append(1 / u)
        monomials = np.concatenate(parts, axis=1)[:, self.factors].prod(-1)
        waves = np.cos(angles @ self.multiples + self.phases)
        return (monomials[:, :, None] * waves[:, None]).reshape(len(y), -1)


class Sindy(NamedTuple):
    """Fitted equations. If `kinematic`, the state is positions and their velocities."""

    features: Features
    coefficients: Float[np.ndarray, "*models fitted terms"]
    kinematic: bool = False
    held: bool = False

    def simulate(
        self,
        ts: Float[np.ndarray, " times"],
        y0: Float[np.ndarray, "runs state"],
        us: Float[np.ndarray, "runs times inputs"] | None = None,
        substeps: int = 1,
    ) -> Float[np.ndarray, "*models runs times state"]:
        """Classical Runge–Kutta, for all models at once. A failure is not finite."""
        models = self.coefficients.shape[:-2]
        us = np.zeros((len(y0), len(ts), 0)) if us is None else us
        us = np.tile(us, (int(np.prod(models)), 1, 1))
        ys = [np.broadcast_to(y0, (*models, *y0.shape))]

        def field(y: np.ndarray, i: int, share: float) -> np.ndarray:
            u = us[:, i] if self.held else (1 - share) * us[:, i] + share * us[:, i + 1]
            terms = self.features(y.reshape(len(u), -1), u)
            fitted = terms.reshape(*y.shape[:-1], -1) @ self.coefficients.mT
            velocities = y[..., y.shape[-1] // 2 :]
            return (
                np.concatenate([velocities, fitted], -1) if self.kinematic else fitted
            )

        with np.errstate(all="ignore"):
            for i, h in enumerate(np.diff(ts) / substeps):
                y = ys[-1]
                for j in range(substeps):
                    k1 = field(y, i, j / substeps)
                    k2 = field(y + h / 2 * k1, i, (j + 0.5) / substeps)
                    k3 = field(y + h / 2 * k2, i, (j + 0.5) / substeps)
                    k4 = field(y + h * k3, i, (j + 1) / substeps)
                    y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
                ys.append(y)
        return np.stack(ys, axis=-2)

    def predict(
        self, ts: np.ndarray, y0: np.ndarray, inputs: np.ndarray | None = None
    ) -> Float[np.ndarray, "times state"]:
        """One run, as `Model.predict` gives it."""
        if inputs is not None:
            inputs = np.broadcast_to(inputs, (1, len(ts), inputs.shape[-1]))
        return self.simulate(ts, y0[None], inputs, substeps=4)[0]

    def at(self, index: int) -> "Sindy":
        """One of several models."""
        return self._replace(coefficients=self.coefficients[index])

    @property
    def n_terms(self) -> int:
        """How many terms were kept."""
        return int(np.count_nonzero(self.coefficients))


def candidates(
    data: conserve.Trajectories,
    libraries: Sequence[Library],
    widths: Sequence[int],
    thresholds: Sequence[float] = THRESHOLDS,
    kinematic: bool = False,
) -> Iterator[tuple[Library, int, Sindy]]:
    """For each library and half-width in samples, a model for each threshold."""
    inputs = data.inputs or [np.zeros((len(ts), 0)) for ts in data.ts]
    fitted = slice(data.state_size // 2 if kinematic else 0, None)
    for width in widths:
        runs = [
            (bumps(tuple(ts), width), y, u)
            for ts, y, u in zip(data.ts, data.ys, inputs, strict=True)
        ]
        left = np.concatenate([tests.slopes @ y[:, fitted] for tests, y, _ in runs])
        for library in libraries:
            features = library.compiled(data.state_size, inputs[0].shape[1])
            right = np.concatenate(
                [
                    tests.values @ _terms(features, y, u, data.hold_inputs)
                    for tests, y, u in runs
                ]
            )
            coefficients = np.stack([regress(right, left, t) for t in thresholds])
            yield (
                library,
                width,
                Sindy(features, coefficients, kinematic, data.hold_inputs),
            )


class _Tests(NamedTuple):
    """Matrices that map samples of `f` to `∫ ψ f dt` and `-∫ ψ' f dt`."""

    values: scipy.sparse.csr_array
    slopes: scipy.sparse.csr_array


@functools.cache
def bumps(ts: tuple[float, ...], width: int) -> _Tests:
    count = int(np.clip(DENSITY * len(ts), FEWEST_TESTS, MOST_TESTS))
    half = (width + 0.5) * np.median(np.diff(ts))
    weak = pysindy.WeakPDELibrary(spatiotemporal_grid=np.array(ts), K=count, H_xt=half)
    samples = [np.asarray(indices[0]) for indices in weak.inds_k]
    layout = np.concatenate(samples), np.cumsum([0, *map(len, samples)])
    matrix = lambda weights: scipy.sparse.csr_array(
        (np.concatenate(list(map(np.asarray, weights))), *layout), (count, len(ts))
    )
    return _Tests(matrix(weak.fullweights0), -matrix(weak.fulltweights))


def _terms(features: Features, y: np.ndarray, u: np.ndarray, held: bool) -> np.ndarray:
    if not held:
        return features(y, u)
    # A held input has one value on each side of a sample.
    return (features(y, u) + features(y, np.concatenate([u[:1], u[:-1]]))) / 2


def regress(right: np.ndarray, left: np.ndarray, threshold: float) -> np.ndarray:
    columns, targets = (np.linalg.norm(x, axis=0) + 1e-300 for x in (right, left))
    optimiser = pysindy.EnsembleOptimizer(
        pysindy.STLSQ(threshold, alpha=1e-8), bagging=True, n_models=ENSEMBLE
    )
    with warnings.catch_warnings():
        # The search is meant to pass through empty and ill-conditioned models.
        warnings.simplefilter("ignore")
        optimiser.fit(right / columns, left / targets)
    return np.asarray(optimiser.coef_) * targets[:, None] / columns
