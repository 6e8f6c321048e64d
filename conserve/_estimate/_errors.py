"""The model of the errors, and the smoother that goes with it.

A cell's error is `σ a + b`. Here `σ² = floor² + (relative · g)²`; `a` is a stationary
autoregression of variance one; and `b` is white, with the variance `step² / 12` of
rounding. An outlier is a gap. The process noise is white in time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._data._noise import Columns
from .._data._samples import Samples
from ._linearisation import Cells, Linearisation, States
from ._smoother import Smoother

# This share of a correlated error is white, as the smoother needs some that is.
_NUGGET = 1e-6


class Errors(NamedTuple):
    """The sizes of the errors.

    Attributes:
        floor: Each column's standard deviation, apart from the other parts.
        relative: The part that is proportional to the column's value.
        step: That of rounding.
        correlation: Between samples that lie `lag` apart.
        process: For each state, the standard deviation that builds up in unit time.
        lag: The usual time between samples.
        least: The lowest `floor` that the arithmetic can resolve.
        estimated: The names of those parts that were not stated.
        cells: Multiplies `floor`, where each cell has a stated error.
        rejected: The outliers.
    """

    floor: Columns
    relative: Columns
    step: Columns
    correlation: Columns
    process: Float[np.ndarray, " state"]
    lag: float
    least: Columns
    estimated: frozenset[str] = frozenset()
    cells: Cells | float = 1.0
    rejected: Bool[np.ndarray, "samples columns"] | bool = False

    @property
    def is_white(self) -> bool:
        """Whether `floor` is the only part, stated or estimated."""
        others = self.relative, self.step, self.correlation, self.process
        return self.estimated <= {"floor"} and not any(map(np.any, others))

    @property
    def is_plain(self) -> bool:
        """Whether, outliers aside, there is only a `floor`, and it is estimated."""
        rest = self._replace(estimated=self.estimated - {"rejected"})
        return "floor" in self.estimated and rest.is_white

    @property
    def is_stochastic(self) -> bool:
        """Whether there is process noise, stated or estimated."""
        return "process" in self.estimated or bool(self.process.any())

    def seen(self, samples: Samples) -> Bool[np.ndarray, "samples columns"]:
        """The cells that count."""
        return ~(np.isnan(samples.ys) | self.rejected)

    def variance(self, levels: Cells) -> Cells:
        """That of each cell's error, where the columns have these values."""
        own = (self.floor * self.cells) ** 2 + (self.relative * levels) ** 2
        return own + self.step**2 / 12

    def after(self, dt: Float[np.ndarray, " samples"]) -> Cells:
        """The correlation of `a` across `dt`. Replicates are one lag apart."""
        return self.correlation ** np.where(dt > 0, dt / self.lag, 1)[:, None]

    def matching(self, residuals: Cells, samples: Samples) -> "Errors":
        """Plain errors, at the likeliest level for `residuals`."""
        squares = np.mean((residuals / self.cells) ** 2, 0, where=self.seen(samples))
        return self._replace(floor=np.fmax(np.sqrt(squares), self.least))

    def smoother(
        self,
        samples: Samples,
        linearisation: Linearisation,
        levels: Cells,
        process: States,
        scale: Float[np.ndarray, " state"],
    ) -> Smoother:
        """For the first `len(scale)` states; and after those, for each column's `a`."""
        n, seen = len(scale), self.seen(samples)
        noise = np.where(seen, self.variance(levels), np.inf)
        h = linearisation.observations.by_state[..., :n]
        a = linearisation.defects.by_state[:, :n, :n]
        if len(coloured := np.flatnonzero(self.correlation)):
            own = np.where(seen, noise - self.step**2 / 12, 0) * (1 - _NUGGET)
            own, decay = own[:, coloured], self.after(samples.dt)[:, coloured]
            decay[samples.last] = 0
            noise[:, coloured] -= own
            extra, more = n + np.arange(len(coloured)), (0, len(coloured))
            h, a = np.pad(h, ((0, 0), (0, 0), more)), np.pad(a, ((0, 0), more, more))
            h[:, coloured, extra], a[:, extra, extra] = np.sqrt(own), decay
            process = np.hstack([process, 1 - decay**2])
            scale = np.append(scale, np.ones(len(coloured)))
        return Smoother(h, a, noise, process, scale)
