"""The unit of angles that a sensor gives in volts or in counts.

Small swings are the same in every unit. It shows in how the period grows with the
amplitude, so it is estimated as one more parameter of a hinged mechanism.
"""

from types import ModuleType

import numpy as np
from jaxtyping import Float

from ..._estimate import AbstractField, estimate
from ..._estimate._field import DIFFERENCE, Arguments, Numbers
from ._library import Chart
from ._polish import Shot

# The largest angles from rest, in radians, at which an estimate may start.
SWINGS = 0.3, 0.6, 1.0, 1.5, 2.1, 2.8


class _Magnified(AbstractField):
    """`f(c + s (z - c)) / s`, whose last parameter is `log s`."""

    field: AbstractField
    centre: Float[np.ndarray, " latent"]
    parameters: Float[Numbers, " parameters"]  # pyright: ignore[reportIncompatibleVariableOverride]

    def __call__(
        self, w: Arguments, xp: ModuleType = np
    ) -> Float[Numbers, "samples latent"]:
        field, factor, w = self._inner(w)
        return field(w) / factor

    def sensitivity(
        self, w: Arguments, matrix: Float[np.ndarray, "samples latent latent"]
    ) -> Float[np.ndarray, "samples latent parameters"]:
        field, factor, inner = self._inner(w)
        step = DIFFERENCE * np.eye(len(self.parameters))[-1]
        slope = (self.with_parameters(self.parameters + step)(w) - self(w)) / DIFFERENCE
        own = field.sensitivity(inner, matrix) / factor
        return np.concatenate([own, matrix @ slope[..., None]], axis=2)

    def _inner(self, w: Arguments) -> tuple[AbstractField, float, np.ndarray]:
        factor, w, size = (
            float(np.exp(self.parameters[-1])),
            np.array(w),
            len(self.centre),
        )
        w[:, :size] = self.centre + factor * (w[:, :size] - self.centre)
        return self.field.with_parameters(self.parameters[:-1]), factor, w


def refined(shot: Shot) -> Chart:
    """The chart of `shot`, with the unit of angle that fits best."""
    polisher, solution = shot.polisher, shot.estimate
    centre, chart = solution.states.mean(axis=0), polisher.weak.library.chart
    centre[polisher.reading.coordinates[1]] = 0
    parameters = np.append(solution.field.parameters, 0.0)
    field = _Magnified(field=solution.field, centre=centre, parameters=parameters)
    start = solution.tolerances._replace(window=polisher.start.window)
    solution = estimate(field, polisher.problem, solution.states, start)
    error = float(np.sqrt(solution.covariance[-1, -1]))
    radians = chart.radians * np.exp(solution.field.parameters[-1])
    if not error < 1:
        raise np.linalg.LinAlgError("The swings are too small to show the unit.")
    digits = 1 - int(np.floor(np.log10(error * radians.max())))
    # The potential is (ω / k)² cos kq, and ω is known far better than k.
    return chart._replace(radians=radians.round(digits), error=2 * error)
