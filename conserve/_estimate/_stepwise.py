"""Choosing which coefficients of a linear least-squares problem to keep."""

import numpy as np
from jaxtyping import Bool, Float

from ._marquardt import solve

Vector = Float[np.ndarray, " size"]
Mask = Bool[np.ndarray, " size"]
Table = Float[np.ndarray, "entries entries"]

# A column depends on the chosen ones if they leave less than this share of its square.
_DEPENDENT = 1e-10
# When all columns are taken at once, their rounding errors compound, so the share is
# this.
_CROWDED = 1e-6
_RIDGE = 1e-15
# An exchange is tried for so many of the columns that the chosen ones imitate best.
_EXCHANGES = 24
# A gain in χ² below this is rounding error.
_NEGLIGIBLE = 1e-3


def stepwise(
    matrix: Float[np.ndarray, "size size"],
    right: Vector,
    penalties: Vector,
    start: Mask,
    nonnegative: Mask | None = None,
) -> tuple[Mask, float]:
    """The support of `w` that minimises `wᵀ matrix w - 2 rightᵀ w + Σ penalties`.

    Single changes (Efroymson, 1960) are tried from `start`, from nothing and from
    everything, since each finds another local minimum among nearly collinear columns.
    Then one column may replace several. A coefficient that must be `nonnegative` and is
    not is left out.

    Returns:
        The support, and the minimum.
    """
    chosen, total = _search(matrix, right, penalties, start)
    if nonnegative is None:
        return chosen, total
    values = np.zeros(len(right))
    values[chosen] = solve(matrix[np.ix_(chosen, chosen)], right[chosen])
    effects = values * np.sqrt(np.diag(matrix)) * nonnegative
    if effects.min(initial=0) >= 0:
        return chosen, total
    rest = np.arange(len(right)) != np.argmin(effects)
    others = (x[rest] for x in (right, penalties, chosen, nonnegative))
    chosen, total = stepwise(matrix[np.ix_(rest, rest)], *others)
    rest[rest] = chosen
    return rest, total


def _search(
    matrix: Float[np.ndarray, "size size"],
    right: Vector,
    penalties: Vector,
    start: Mask,
) -> tuple[Mask, float]:
    diagonal = np.diag(matrix)
    size = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    right = right * size
    table = np.block([[matrix * size * size[:, None], right[:, None]], [right, 0.0]])
    starts = {s.tobytes(): s for s in (start, start & False, start | True)}
    results = [_descend(table, penalties, s) for s in starts.values()]
    total, active, swept = min(results, key=lambda result: result[0])
    while True:
        trials = [
            _exchange(swept, penalties, active, j) for j in _imitated(swept, active)
        ]
        if not trials or min(trial[0] for trial in trials) > total - _NEGLIGIBLE:
            return active, total
        better = _descend(table, penalties, min(trials, key=lambda trial: trial[0])[1])
        if not better[0] < total - _NEGLIGIBLE:
            return active, total
        total, active, swept = better


def _sweep(table: Table, active: Mask, j: int | np.integer) -> None:
    """Add column `j` to a regression, or take it out (Goodnight, 1979)."""
    pivot, row = table[j, j], table[j].copy()
    table -= np.outer(row, row / pivot)
    table[j] = table[:, j] = row / abs(pivot)
    table[j, j] = -1 / pivot
    active[j] ^= True


def _gains(table: Table, penalties: Vector, active: Mask) -> Vector:
    """What adding or removing each column would take off the total."""
    pivots = table.diagonal()[:-1]
    effect = table[-1, :-1] ** 2 / np.maximum(np.abs(pivots), _DEPENDENT) - penalties
    return np.where(active, -effect, effect * (pivots > _DEPENDENT))


def _descend(table: Table, penalties: Vector, start: Mask) -> tuple[float, Mask, Table]:
    """The total, the support and the swept table at a local minimum."""
    swept, active = _regression(table, penalties, start)
    for _ in range(4 * len(start)):
        gains = _gains(swept, penalties, active)
        if gains.max() <= _NEGLIGIBLE:
            break
        _sweep(swept, active, np.argmax(gains))
    # Sweeps on small pivots leave rounding errors that would pass for a gain.
    if not np.array_equal(active, start):
        swept, active = _regression(table, penalties, active)
    index = np.flatnonzero(active)
    right = table[index, -1]
    explained = right @ solve(table[np.ix_(index, index)], right, _RIDGE)
    return float(penalties @ active - explained), active, swept


def _regression(table: Table, penalties: Vector, wanted: Mask) -> tuple[Table, Mask]:
    """The table with the `wanted` columns swept in, the simplest first."""
    table, active = table.copy(), np.zeros_like(wanted)
    least = _CROWDED if wanted.all() else _DEPENDENT
    for j in np.argsort(penalties, kind="stable"):
        if wanted[j] and table[j, j] > least:
            _sweep(table, active, j)
    return table, active


def _imitated(table: Table, active: Mask) -> np.ndarray:
    pivots = table.diagonal()[:-1]
    others = np.flatnonzero(~active & (pivots > _DEPENDENT))
    return others[np.argsort(pivots[others])[:_EXCHANGES]]


def _exchange(
    table: Table, penalties: Vector, active: Mask, j: np.integer
) -> tuple[float, Mask]:
    """The total and the support after adding column `j`, and removing what it frees."""
    index = np.append(np.flatnonzero(active), j)
    entries = np.append(index, -1)
    part, penalties, kept = table[entries][:, entries], penalties[index], active[index]
    _sweep(part, kept, -1 + len(index))
    while (gains := (_gains(part, penalties, kept) * kept)[:-1]).max(initial=0) > 0:
        _sweep(part, kept, np.argmax(gains))
    result = np.zeros_like(active)
    result[index] = kept
    return float(part[-1, -1] + penalties @ kept), result


def at_most(
    count: float,
    matrix: np.ndarray,
    right: np.ndarray,
    penalties: np.ndarray,
    support: np.ndarray,
    nonnegative: np.ndarray | None = None,
) -> np.ndarray:
    """The support by `stepwise`, with the penalties raised until it has `count` terms.

    Where terms are nearly as many as the data, what they leave is no measure of the
    noise, and every one of them seems significant.
    """
    chosen, _ = stepwise(matrix, right, penalties, support, nonnegative)
    for power in range(1, np.finfo(float).nmant):
        if chosen.sum() <= count:
            break
        chosen, _ = stepwise(matrix, right, 2.0**power * penalties, chosen, nonnegative)
    return chosen
