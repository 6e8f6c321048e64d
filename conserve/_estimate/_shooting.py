"""Multiple shooting with a node at every sample, linearised, with the nodes eliminated.

The unknowns are the parameters θ and the state zₖ at each sample. The cost is

    Σ |zₖ - yₖ|²/R  +  Σ |φ(zₖ, θ) - zₖ₊₁|²/Q  +  Σ |f(zₖ, θ) - ẏₖ|²/R'

over the cells that were measured, where φ is the flow to the next sample. The defects'
variance is `Q = R dt mean(dt) / window²`: a solution may stray from the field by about
the noise within one `window`. A long window is single shooting, and a short one is
regression.

Linearised, the last two sums have residuals `c + D δz + B δθ`. Minimising over `δz`
leaves `(r + B δθ)ᵀ S⁻¹ (r + B δθ)`, with `r = c + D (y - z)` and `S = D R Dᵀ + Q`: the
Gauss–Helmert model. `S = L Lᵀ` is banded, and `L⁻¹ r` are a Kalman filter's
innovations.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lapack

from ._field import AbstractField
from ._integrate import flow
from ._linearisation import Conditions, Linearisation
from ._problem import Problem, States

# The solver's tolerance, as a share of the noise. Its errors add up along a window.
_TOLERANCE = 1e-3
# The tolerance is no looser than this, nor tighter than differences can resolve.
_LOOSEST, _TIGHTEST = 1e-4, 1e-8
# A cell that was not measured stays near its last value with so many times the variance
# of one that was. That damps the iteration, and does not move its limit.
_DIFFUSE = 1e4
# This share of the diagonal is added to it, so that rounding leaves `S` positive.
_JITTER = 1e-13


class Tolerances(NamedTuple):
    """The variances that are chosen by their likelihood.

    Attributes:
        window: In the problem's units of time.
        derivatives: Multiplies the noise on each column's derivative, to take in what
            the field does not explain of it.
        rejected: The cells of one problem that are taken for outliers, and so for gaps.
    """

    window: float
    derivatives: Float[np.ndarray, " latent"]
    rejected: Bool[np.ndarray, "samples latent"] | bool = False


@np.errstate(all="ignore")
def linearise(
    field: AbstractField, problem: Problem, states: States, *, parameters: bool = True
) -> Linearisation:
    """The field around `states`. Its observations are any measured derivatives.

    The states' own measurements are not among them: `Elimination` takes those directly.
    """
    samples, dt, size = problem.samples, problem.dt, states.shape[1]
    noise = np.sqrt(np.median(problem.variance, axis=0))
    tolerance = np.clip(_TOLERANCE * noise, _TIGHTEST, _LOOSEST)
    solved = flow(
        field, states, samples.us, samples.slopes, dt, tolerance, parameters=parameters
    )
    defects = Conditions(
        solved.end - np.roll(states, -1, 0), solved.by_start, solved.by_parameters
    )
    observations, failed = Conditions._make(x[:, :0] for x in defects), solved.failed
    if samples.dys is not None:
        direct = solved.by_parameters.copy()
        if direct.size:
            identity = np.broadcast_to(np.eye(size), solved.jacobian.shape)
            direct = field.sensitivity(np.hstack([states, samples.us]), identity)
            failed |= ~np.isfinite(direct.sum(axis=(1, 2)))
        observations = Conditions(solved.slope - samples.dys, solved.jacobian, direct)
        for array in observations:
            array[np.isnan(samples.dys) | failed[:, None]] = 0
    for array in defects:
        array[failed | (dt == 0)] = 0
    return Linearisation(states, observations, defects, solved.error, failed)


class Elimination:
    """The factorisation that takes the states out of a linearised problem.

    Every state is measured or nearly so, which allows a Cholesky factor of half the
    size of `Smoother`'s matrix. Each sample's conditions are its derivatives, then its
    defect.

    Attributes:
        active: False for a condition that does not exist, or whose solve failed.
        informative: Whether it is active, and its innovation that of a measured cell.
        failures: How many conditions failed.
        innovations: `L⁻¹ r`, which are independent standard Gaussians if all is well.
        log_determinant: That of `S`, less what the unmeasured cells put in.
        freedom: The measured cells, less one state for each run.
    """

    def __init__(
        self, linearisation: Linearisation, problem: Problem, tolerances: Tolerances
    ) -> None:
        states, *self._conditions, error, failed = linearisation
        residual, by_state = self._stacked(0), self._stacked(1)
        (count, conditions, size), dt = by_state.shape, problem.dt
        wanted = np.repeat(dt[:, None] > 0, size, axis=1)
        if problem.samples.dys is not None:
            wanted = np.hstack([~np.isnan(problem.samples.dys), wanted])
        self.active = active = wanted & ~failed[:, None]
        self.failures = int(wanted.sum() - active.sum())
        missing = np.isnan(problem.samples.ys) | tolerances.rejected
        self._linked = active[:, -size:]
        self.informative = active.copy()
        self.informative[:, -size:] &= ~np.roll(missing, -1, 0)
        typical = problem.variance.mean(axis=0) * (
            dt.sum() / max(np.count_nonzero(dt), 1)
        )
        own = dt[:, None] * typical / tolerances.window**2
        diffuse = _DIFFUSE * (problem.variance.mean(axis=0) + own.max(axis=0))
        diffuse *= problem.slack**2
        for position, _, _ in problem.velocities:
            own[:, position] = 0  # It is the integral of its velocity, exactly.
        # Otherwise a hidden state could take the place of any force.
        own[:, size - len(problem.hidden) :] = 0
        self._variance = variance = np.where(missing, diffuse, problem.variance)
        self._offset = offset = np.where(missing, 0, problem.samples.ys - states)
        self._by_state = by_state

        following = np.roll(variance, -1, 0) * self._linked
        own += following + error**2
        if problem.derivative_variance is not None:
            own = np.hstack(
                [problem.derivative_variance * tolerances.derivatives**2, own]
            )
        # Column j of the band is S[j:, j]: a block of the diagonal, then the one below.
        scaled = by_state * variance[:, None]
        strip = np.zeros((count, conditions, 2 * conditions + size))
        strip[..., :conditions] = scaled @ np.ascontiguousarray(by_state.swapaxes(1, 2))
        below = -scaled[1:].swapaxes(1, 2) * self._linked[:-1, :, None]
        strip[:-1, -size:, conditions : 2 * conditions] = below
        index = np.arange(conditions)[:, None]
        band = strip.reshape(count, -1).take(
            index * (strip.shape[-1] + 1) + np.arange(conditions + size), axis=1
        )
        band[..., 0] = (1 + _JITTER) * band[..., 0] + np.where(active, own, 1)
        band = band.reshape(count * conditions, -1).T
        self._factor, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)  # pyright: ignore[reportAttributeAccessIssue]
        if info:
            raise np.linalg.LinAlgError("The defects' covariance is not positive.")

        misclosure = residual + np.einsum("sci,si->sc", by_state, offset)
        misclosure[:, -size:] -= np.roll(offset, -1, 0) * self._linked
        self.innovations = self._whiten(misclosure[..., None])[:, 0]
        self.log_determinant = float(
            2 * np.log(self._factor[0]).sum() - missing.sum(axis=0) @ np.log(diffuse)
        )
        self.freedom = max(int(wanted.sum() - missing.sum()), 1)

    @property
    def deviations(self) -> Float[np.ndarray, "samples conditions"]:
        """The unit of each innovation: the standard error of a one-step prediction."""
        return self._factor[0].reshape(self.active.shape)

    def design(self) -> Float[np.ndarray, "rows parameters"]:
        """`L⁻¹ B`."""
        return self._whiten(self._stacked(2))

    def _stacked(self, part: int) -> np.ndarray:
        rates, defects = (conditions[part] for conditions in self._conditions)
        return np.concatenate([rates, defects], axis=1) if rates.shape[1] else defects

    def _whiten(
        self, columns: Float[np.ndarray, "samples conditions columns"]
    ) -> Float[np.ndarray, "rows columns"]:
        """`L⁻¹ columns`."""
        flat = columns.reshape(self._factor.shape[1], columns.shape[-1])
        return lapack.dtbtrs(self._factor, flat, uplo="L")[0] if flat.size else flat  # pyright: ignore[reportAttributeAccessIssue]

    def correction(self, innovations: Float[np.ndarray, " rows"]) -> States:
        """The best `δz`, given the innovations `L⁻¹ (r + B δθ)`."""
        multipliers = lapack.dtbtrs(  # pyright: ignore[reportAttributeAccessIssue]
            self._factor, innovations[:, None], uplo="L", trans="T"
        )[0]
        multipliers = multipliers.reshape(self._by_state.shape[:2])
        pull = np.einsum("sci,sc->si", self._by_state, multipliers)
        pull -= np.roll(multipliers[:, -pull.shape[1] :] * self._linked, 1, 0)
        return self._offset - self._variance * pull
