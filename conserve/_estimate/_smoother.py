"""The states of a linear state-space model, by one banded factorisation.

The smoother minimises `Σ |rₖ + Hₖ xₖ|²/Rₖ + Σ |cₖ + Aₖ xₖ - xₖ₊₁|²/Qₖ`. With the
multipliers `λₖ₊₁ = (cₖ + Aₖ xₖ - xₖ₊₁) / Qₖ`, its optimum solves

    -Qₖ₋₁ λₖ + Aₖ₋₁ xₖ₋₁ - xₖ        = -cₖ₋₁
    -λₖ + Hₖᵀ Hₖ xₖ / Rₖ + Aₖᵀ λₖ₊₁  = -Hₖᵀ rₖ / Rₖ.

This saddle-point form stays exact where `Q` is zero or a state is hidden, and pivoting
keeps it stable where the flow is not (Ascher, Mattheij and Russell, 1995, chapter 7).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from ._linearisation import Cells, States


class Smoothed(NamedTuple):
    """A solution for each right-hand side, which is the last axis.

    Attributes:
        states: `x`.
        residuals: `(r + H x) / R`, half the cost's derivative in `r`.
        multipliers: `λₖ₊₁`, half its derivative in `cₖ`.
    """

    states: Float[np.ndarray, "samples state sides"]
    residuals: Float[np.ndarray, "samples columns sides"]
    multipliers: Float[np.ndarray, "samples state sides"]


class Smoother:
    """The factorisation. `A` must be zero at the last sample, where `c` is the start.

    Args:
        observation: `H`.
        transition: `A`.
        noise: `R`, which is infinite where nothing was measured.
        process: `Q`.
        scale: The size of each state's error, by which the matrix is equilibrated.
    """

    def __init__(
        self,
        observation: Float[np.ndarray, "samples columns state"],
        transition: Float[np.ndarray, "samples state state"],
        noise: Cells,
        process: States,
        scale: Float[np.ndarray, " state"],
    ) -> None:
        count, _, n = observation.shape
        self.noise, self.process, self._scale = noise, process, scale[:, None]
        self._observation = h = observation * scale
        self._weighted = (h / noise[..., None]).swapaxes(1, 2)
        a = transition * scale / scale[:, None]
        # LAPACK stores entry (i, j) at [2 w + i - j, j], for the half bandwidth w.
        self._width = w = max(2 * n - 1, 0)
        band = np.zeros((count, 2 * n, 3 * w + 1))
        i, j = np.indices((n, n))
        own = np.arange(n)
        band[:, own, 2 * w] = -np.roll(process, 1, 0) / scale**2
        band[:, own, 2 * w + n] = band[:, n + own, 2 * w - n] = -1
        band[:, n + j, 2 * w + i - j] = self._weighted @ h
        band[:, n + j, 2 * w + n + i - j] = a
        band[1:, i, 2 * w - n + j - i] = a[:-1]
        self._factor, self._pivots = band.reshape(-1, 3 * w + 1).T, None
        if n:
            self._factor, self._pivots, _ = lapack.dgbtrf(  # pyright: ignore[reportAttributeAccessIssue]
                self._factor, w, w, overwrite_ab=1
            )

    @property
    def log_determinant(self) -> float:
        """That of the observations' covariance."""
        pivots, noise = self._factor[2 * self._width], self.noise
        return np.log(np.abs(pivots)).sum() + np.log(noise[noise < np.inf]).sum()

    def solve(
        self,
        residual: Float[np.ndarray, "samples columns sides"] | None,
        defect: Float[np.ndarray, "samples _ sides"],
    ) -> Smoothed:
        """The optimum for `r` and `c`. What they leave out is zero."""
        (count, size, sides), n, w = defect.shape, len(self._scale), self._width
        right = np.zeros((sides, count, 2 * n))
        x = right.transpose(1, 2, 0)
        x[1:, :size], x[0, :size] = defect[:-1], defect[-1]
        right[..., :n] /= -self._scale[:, 0]
        if residual is not None:
            x[:, n:] = -self._weighted @ residual
        if right.size:
            flat = right.reshape(sides, -1).T
            lapack.dgbtrs(self._factor, w, w, flat, self._pivots, overwrite_b=1)  # pyright: ignore[reportAttributeAccessIssue]
        multipliers = np.roll(x[:, :n], -1, 0) / self._scale
        if residual is None:
            return Smoothed(x[:0, n:], x[:0, :0], multipliers)
        left = (residual + self._observation @ x[:, n:]) / self.noise[..., None]
        return Smoothed(x[:, n:] * self._scale, left, multipliers)

    def squares(self, smoothed: Smoothed) -> float:
        """The cost, for the first right-hand side."""
        noise = np.where(self.noise < np.inf, self.noise, 0)
        observed = np.sum(noise * smoothed.residuals[..., 0] ** 2)
        return float(
            observed + np.sum(self.process * smoothed.multipliers[..., 0] ** 2)
        )
