"""A first sparse field, from the equations in integral form.

`z(b) - z(a) = ∫ f(z) dt` is linear in the coefficients once the trapezium rule takes
the measured states for the true ones. That biases it, but it needs no starting guess.
"""

import numpy as np
from jaxtyping import Bool, Float

from ..._data._noise import robust_scale
from ..._estimate import Problem, _robust
from ..._estimate._marquardt import solve
from ..._estimate._problem import PRECISION
from ..._estimate._selection import DATA_PER_TERM
from ..._estimate._stepwise import at_most
from ._field import SparseField, features

Values = Float[np.ndarray, " candidates"]

# The integrals span about this share of the time scale: enough for a change to stand
# out of the noise, and too little for it to average out.
_SPAN = 0.3
_REWEIGHTINGS = 3
# A row has less weight where its features exceed this quantile of theirs.
_LEVERAGE = 0.9
# The ridge under which all the features are fitted at once, to find the outliers.
_RIDGE = 1e-9


@np.errstate(all="ignore")  # A feature that is undefined somewhere is not used.
def regress(
    field: SparseField, penalties: Values, problem: Problem
) -> tuple[Values, Bool[np.ndarray, " candidates"]]:
    """Values for the parameters of `field`, and which are worth their penalty."""
    samples, z, dt = problem.samples, problem.guess, problem.dt[:, None]
    start = np.asarray(features(field, np.hstack([z, samples.us])))
    end = start[1:]
    if samples.us.size:
        end = features(
            field, np.hstack([z[1:], (samples.us + samples.slopes * dt)[:-1]])
        )
    integral = np.cumsum(
        np.vstack([0 * start[:1], dt[:-1] * (start[:-1] + end) / 2]), 0
    )
    step = np.median(dt[dt > 0]) if dt.any() else 1.0
    stride = int(
        np.clip(_SPAN / step, 1, max(np.median(np.diff(samples.starts)) // 4, 1))
    )
    a = np.arange(len(z) - stride)[:: -(-stride // 2)]
    a = a[samples.run[a] == samples.run[a + stride]]
    span = (samples.ts[a + stride] - samples.ts[a])[:, None]
    means, slopes = (
        (integral[a + stride] - integral[a]) / span,
        (z[a + stride] - z[a]) / span,
    )
    # Noise grows as 1 / span, and the rule's error as the span's square.
    ratio = span[:, 0] / (stride * step)
    reliability = np.minimum(ratio, ratio**-2) ** 2

    values, support = np.zeros(len(penalties)), np.zeros(len(penalties), bool)
    rows, columns = np.asarray(field.entries).T
    for i in np.unique(rows):
        design, target, weight = means, slopes[:, i], reliability
        if samples.dys is not None and 2 * (
            seen := ~np.isnan(samples.dys[:, i])
        ).sum() > len(a):
            design, target, weight = (
                start[seen],
                samples.dys[seen, i],
                np.ones(seen.sum()),
            )
        if len(target):
            mine = rows == i
            values[mine], support[mine] = _sparse(
                design[:, columns[mine]], target, weight, penalties[mine]
            )
    return values, support


def _sparse(
    design: Float[np.ndarray, "rows candidates"],
    target: Float[np.ndarray, " rows"],
    reliability: Float[np.ndarray, " rows"],
    penalties: Values,
) -> tuple[Values, Bool[np.ndarray, " candidates"]]:
    # No row beside a pole may decide the fit alone: its features are mostly noise.
    squares = design**2
    typical = np.quantile(squares[:: 1 + len(design) // 500], _LEVERAGE, axis=0)
    reliability = reliability / (
        1 + squares @ (1 / (typical + PRECISION**2)) / len(typical)
    )
    root, weight = np.sqrt(reliability), reliability
    values, support = np.zeros(len(penalties)), np.ones(len(penalties), bool)
    for last in reversed(range(_REWEIGHTINGS)):
        weighted = design * np.sqrt(weight)[:, None]
        matrix, right = weighted.T @ weighted, design.T @ (weight * target)
        if last:
            e = root * (design @ solve(matrix, right, _RIDGE) - target)
            spare = max(1 - len(right) / len(e), 1 / len(e))
            scale = max(robust_scale(e) / np.sqrt(spare), PRECISION)
            weight = reliability * _robust.weights(e / scale) / scale**2
            penalties = penalties * (
                _robust.redundancy(e[:, None] / scale) if last == 1 else 1
            )
        else:
            most = max(len(target) / DATA_PER_TERM, 2)
            support = at_most(most, matrix, right, penalties, support)
            values[support] = solve(
                matrix[np.ix_(support, support)], right[support], _RIDGE
            )
    return values, support
