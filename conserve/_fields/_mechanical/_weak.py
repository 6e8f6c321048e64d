"""A first mechanism, from Lagrange's equations averaged over short windows.

The equations are linear in the coefficients, but the Lagrangian of one coordinate alone
solves them too. So the residual is taken in the accelerations, where a singular mass
matrix gains nothing, and minimised by Gauss–Newton steps that keep the matrix positive.
"""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._estimate import _robust
from ..._estimate._marquardt import solve
from ..._estimate._stepwise import stepwise
from ..._terms import term_values
from ._library import Form, Library, Tier
from ._mechanism import DRY, Forces, accelerations, forces, mass_matrices, responses
from ._motion import Motion

Values = Float[np.ndarray, " candidates"]
Support = Bool[np.ndarray, " candidates"]
Channels = Float[np.ndarray, " positions"]

# What is not noise does not average out: however long a recording, its systematic
# errors count as so many independent ones.
INDEPENDENT = 40
# A rig, with its sensors, departs from its ideal by about this share of its
# accelerations.
TOLERANCE = 0.01
_MAX_ITERATIONS, _MAX_ROUNDS, _CONVERGED = 25, 30, 0.05
_DAMPINGS = (1e-11, 1e-7, 1e-4, 1e-2, 1.0)
# The χ² that a proposal pays for doubling one position's mass beside the others'. The
# linearised problem knows nothing of singular matrices, so both are tried.
_TRUSTS = (1.0, 1e4)
_PROBES = 400
# Even without noise, the smoothing errs by about this share of the accelerations.
_SPLINE_ERROR = 1e-4
# A residual below this share of the noise's variance is overfitted. Without that floor,
# as many terms as windows would be infinitely likely.
_OVERFITTED = 0.25


class Fit(NamedTuple):
    """Coefficients, and how well they do.

    Attributes:
        variance: The robust mean square of each position's residual.
        total: -2 log L plus the penalties.
    """

    values: Values
    support: Support
    residual: Float[np.ndarray, "positions windows"]
    variance: Channels
    total: float


class WeakForm:
    """The search for the terms of `library` that explain `motion`.

    Attributes:
        friction: Which candidates are friction.
        laws: Which are friction, but no unit of a network.
        noise: The variance that noise alone gives each position's residual.
        signal: The mean square of its averaged acceleration.
    """

    def __init__(
        self,
        library: Library,
        motion: Motion,
        noisier: Motion,
        rng: np.random.Generator,
    ) -> None:
        self.library, self.motion, self.noisier = library, motion, noisier
        with np.errstate(all="ignore"):
            self.forces = forces(library.mechanism, motion.x, motion.v)
        self.usable = np.isfinite(self.forces.each).all(axis=(1, 2))
        # On one curve, a mass that varies cannot be told from another potential.
        if motion.closed:
            mass = library.mechanism.parts[0]
            self.usable[mass] &= library.tiers[mass] <= Tier.USUAL  # pyright: ignore[reportIndexIssue]
        # Over a short arc, a force that varies cannot be told from friction.
        if motion.brief:
            terms, (mass, _, force, _) = (
                library.mechanism.terms,
                library.mechanism.parts,
            )
            uniform = terms.polynomial() & (terms.degrees() == 1)
            uniform[mass], uniform[force] = terms.degrees()[mass] == 0, True
            self.usable &= np.append(uniform, library.mechanism.exponents != DRY)
        self.friction = np.arange(len(self.usable)) >= len(library.mechanism.terms)  # pyright: ignore[reportArgumentType]
        self.laws = self.friction & (library.tiers < Tier.FLEXIBLE)
        self.tolerance = 0.0
        self.windows = motion.bumps.shape[0]  # pyright: ignore[reportOptionalSubscript]
        self.signal = np.mean(self._average(motion.a) ** 2, axis=1)
        self.noise = np.mean(self._average(noisier.a - motion.a) ** 2, axis=1)
        self.noise = np.maximum(self.noise, _SPLINE_ERROR**2 * self.signal + 1e-300)
        # The mass matrix must be positive wherever each position has been.
        probes = rng.permuted(
            motion.x[rng.integers(len(motion.x), size=_PROBES)], axis=0
        )
        probes = np.vstack([probes, motion.x[:: 1 + len(motion.x) // _PROBES]])
        mass = library.mechanism.parts[0]
        self.probes = term_values(library.mechanism.terms[mass], probes).T
        self.diagonals = np.zeros((len(motion.v), len(library.tiers)))
        means = self.forces.values.mean(axis=1)
        self.diagonals[:, mass] = np.einsum(
            "kii,k->ik", library.mechanism.masses, means
        )

    def search(self) -> Fit:
        """The best formula, starting from each usual form and from both together."""
        up_to = lambda tier: (self.library.tiers <= tier) & self.usable
        dense = self.refit(self.library.start, up_to(Tier.LINEAR), passive=False)
        both = self.refit(dense.values, up_to(Tier.USUAL), passive=False)
        fits = [
            self.select(dense, Tier.LINEAR),
            self.select(both, Tier.USUAL),
            self.select(self._pruned(self.whole(Form.HINGED)), Tier.USUAL),
        ]
        best = self.select(min(fits, key=lambda fit: fit.total), Tier.FORMULA)
        return self.refit(best.values, best.support)

    def whole(self, form: Form) -> Fit:
        """The fit with all the terms of a form, and viscous friction."""
        linear, start = self.library.tiers == Tier.LINEAR, self.library.start
        support = self.library.forms[form] & self.usable & (linear | ~self.friction)
        # Until there are forces, the accelerations say nothing of the masses.
        apart = support & (linear | (np.arange(len(start)) >= len(self.probes)))
        return self.refit(self.refit(start, apart, passive=False).values, support)

    def plain(self, fit: Fit) -> Fit:
        """`fit` without the terms of the energy that do less than the `TOLERANCE`."""
        lenient = copy.copy(self)
        lenient.tolerance = TOLERANCE
        penalties = np.where(
            self.friction,
            -self.library.penalties * fit.support + 1e3 * ~fit.support,
            self.library.penalties,
        )
        lenient.library = self.library._replace(penalties=penalties)
        fit = lenient.select(lenient.refit(fit.values, fit.support), Tier.FORMULA)
        return self.refit(fit.values, fit.support)

    def misfit(self, fit: Fit) -> tuple[float, float]:
        """What noise does not explain, for the worst position.

        Returns:
            Its share of the accelerations' size, and of the residuals' variance.
        """
        m, c, again = (
            self.library.mechanism.keeping(fit.support),
            fit.values[fit.support],
            self.noisier,
        )
        other = self._average(
            again.a - accelerations(m, c, forces(m, again.x, again.v))
        )
        left = np.maximum(fit.variance - _variance(other - fit.residual), 0)
        return float(np.max(left / self.signal) ** 0.5), float(
            np.max(left / fit.variance)
        )

    def positive(self, values: Values) -> bool:
        """Whether the mass matrix is positive definite."""
        mass = mass_matrices(self.library.mechanism, values, self.probes)
        return bool(np.isfinite(mass).all() and np.linalg.eigvalsh(mass.T).min() > 0)

    def select(self, fit: Fit, tier: Tier) -> Fit:
        """Change terms as the linearised problem proposes, while the true agrees."""
        allowed = (self.library.tiers <= tier) & self.usable | fit.support
        tried = {fit.support.tobytes()}
        for _ in range(_MAX_ROUNDS):
            best, equations = fit, self._normal(fit, allowed)
            for trust, generosity in ((t, g) for g in (1, 30) for t in _TRUSTS):
                matrix, right = self._anchored(fit, allowed, *equations, trust)
                prices, start = (
                    self.library.penalties[allowed] / generosity,
                    fit.support[allowed],
                )
                chosen, _ = stepwise(
                    matrix, right, prices, start, self.friction[allowed]
                )
                values, support = np.zeros(len(allowed)), allowed.copy()
                support[allowed] = chosen
                values[support] = solve(matrix[np.ix_(chosen, chosen)], right[chosen])
                if support.tobytes() not in tried:
                    tried.add(support.tobytes())
                    if not self.positive(values):
                        values = np.where(support, fit.values, 0)
                    trial = self.refit(values, support)
                    if generosity > 1 and np.isfinite(trial.total):
                        trial = self._pruned(trial)
                    best = trial if trial.total < best.total - _CONVERGED else best
                if best is not fit:
                    break
            if best is fit and (best := self._pruned(fit)) is fit:
                break
            fit = best
        return fit

    def equations(self, values: Values, free: Support) -> tuple[np.ndarray, np.ndarray]:
        """The normal equations of the `free` terms, with the other `values` held."""
        fit = self._evaluate(values, values != 0)
        allowed = fit.support | free
        (matrix, right), own = self._normal(fit, allowed), free[allowed]
        right -= matrix @ (values[allowed] * ~own)
        return matrix[np.ix_(own, own)], right[own]

    def _pruned(self, fit: Fit) -> Fit:
        """The best fit met while dropping the weakest terms."""
        best, prices = fit, self.library.penalties
        while fit.total < best.total + 2 * prices[fit.support].max():
            if (values := self._without_weakest(fit)) is None:
                break
            fit = self.refit(values, values != 0)
            best = fit if fit.total < best.total - _CONVERGED else best
        return best

    def _without_weakest(self, fit: Fit) -> Values | None:
        """The values without one term, or up to half of them if they do not pay."""
        index, result = np.flatnonzero(fit.support), None
        equations = self._normal(fit, fit.support)
        matrix, right = self._anchored(fit, fit.support, *equations, _TRUSTS[0])
        for _ in range(len(index) // 2):
            inverse = solve(matrix, np.eye(len(right)))
            c = inverse @ right
            worth = c**2 / np.diag(inverse) - self.library.penalties[index]
            for j in np.argsort(worth):
                if worth[j] > 0 and result is not None:
                    return result
                values, rest = np.zeros(len(fit.values)), index != index[j]
                values[index[rest]] = (c - inverse[j] * c[j] / inverse[j, j])[rest]
                if self.positive(values):
                    break
            else:
                break
            result, index = values, index[rest]
            matrix, right = matrix[np.ix_(rest, rest)], right[rest]
        return result

    def refit(self, values: Values, support: Support, *, passive: bool = True) -> Fit:
        """The best coefficients for `support`; if `passive`, less negative friction."""
        fit = self._evaluate(np.where(support, values, 0), support)
        for _ in range(_MAX_ITERATIONS if np.isfinite(fit.total) else 0):
            matrix, right = self._anchored(
                fit, support, *self._normal(fit, support), _TRUSTS[0]
            )
            right, before = right - matrix @ fit.values[support], fit.total
            for damping in _DAMPINGS:
                values = fit.values.copy()
                values[support] += solve(matrix, right, damping)
                if (trial := self._evaluate(values, support)).total < before:
                    fit = trial
                    break
            if before - fit.total < _CONVERGED * support.sum():
                break
        active = self.friction & (fit.values < 0)
        return (
            self.refit(fit.values, support & ~active)
            if passive and active.any()
            else fit
        )

    def _average(self, x: np.ndarray) -> np.ndarray:
        return (self.motion.bumps @ x.reshape(-1, x.shape[-1]).T).T.reshape(
            *x.shape[:-1], -1
        )

    def _part(self, support: Support) -> Forces:
        f = self.forces
        return f._replace(
            values=f.values[support[: len(f.values)]], each=f.each[support]
        )

    def _inflated(self, variance: Channels) -> Channels:
        """The variance of white noise that would leave an estimate as uncertain."""
        excess = np.maximum(variance - self.noise, 0) + self.tolerance**2 * self.signal
        floor = _OVERFITTED * self.noise
        return variance + floor + excess * max(self.windows / INDEPENDENT - 1, 0)

    def _evaluate(self, values: Values, support: Support) -> Fit:
        if not self.positive(values):
            return Fit(
                values, support, np.zeros((len(self.noise), 0)), self.noise, np.inf
            )
        m = self.library.mechanism.keeping(support)
        residual = self._average(
            self.motion.a - accelerations(m, values[support], self._part(support))
        )
        variance = _variance(residual)
        # The integral of `windows / inflated` over the variance.
        count = np.where(
            variance > self.noise, min(INDEPENDENT, self.windows), self.windows
        )
        total = count @ np.log(self._inflated(variance) / self._inflated(self.noise))
        return Fit(
            values,
            support,
            residual,
            variance,
            float(total + self.library.penalties @ support),
        )

    def _normal(self, fit: Fit, allowed: Support) -> tuple[np.ndarray, np.ndarray]:
        """Gauss–Newton's equations for the new values of the `allowed` coefficients."""
        m, c, f = (
            self.library.mechanism.keeping(allowed),
            fit.values[allowed],
            self._part(allowed),
        )
        slopes = self._average(responses(m, c, f, accelerations(m, c, f)))
        robust = _robust.weights(
            (fit.residual / np.sqrt(fit.variance)[:, None]).ravel()
        )
        root = np.sqrt(robust / np.repeat(self._inflated(fit.variance), self.windows))
        design = slopes.reshape(len(c), -1) * root
        return design @ design.T, design @ (c @ design + root * fit.residual.ravel())

    def _anchored(
        self,
        fit: Fit,
        allowed: Support,
        matrix: np.ndarray,
        right: np.ndarray,
        trust: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The equations with the unit of mass fixed, and each mass held by `trust`."""
        shares = self.diagonals[:, allowed] / (self.diagonals @ fit.values)[:, None]
        firm = np.max(np.diag(matrix) * fit.values[allowed] ** 2) + _TRUSTS[-1]
        rows = np.vstack([shares, shares.mean(axis=0)])
        weights = np.append(np.full(len(shares), max(trust, 1e-9 * firm)), firm)
        return matrix + rows.T * weights @ rows, right + weights @ rows


def _variance(residual: np.ndarray) -> Channels:
    return np.array([_robust.scale(e, len(e)) ** 2 for e in residual])
