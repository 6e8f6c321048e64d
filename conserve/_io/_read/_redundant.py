"""Columns that are a function of the others, such as a total or a magnitude.

Such a column adds a law that says nothing about the dynamics. A conserved sum looks
the same when all runs share its level, so the column is reported and kept.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

_UNEXPLAINED = 0.02  # The largest error, as a share of the standard deviation.
_SINGLE_PRECISION, _DOUBLE_PRECISION = 2.0**-22, 1e-12  # A few operations' error.

_Term = tuple[int, ...]  # The product of these columns; () is the constant.
_Relation = dict[_Term, float]  # Terms and weights that sum to 0. The target is first.
_Samples = Float[np.ndarray, "_ _"]


def find_redundant(ys: _Samples, names: Sequence[str]) -> list[str]:
    """A note for each column that equals a short formula, to the digits written."""
    ys = ys[~np.isnan(ys).any(axis=1)]
    # More columns are a field's grid, whose neighbours predict each other.
    if not 2 <= len(names) <= 64 or len(ys) < 4:
        return []
    some, notes = np.unique(np.random.default_rng(0).permutation(ys)[:400], axis=0), []
    left = [j for j, spread in enumerate(some.std(axis=0)) if 0 < spread**4 < np.inf]
    rounding = np.array([_rounding(column) for column in some.T])
    # A total is larger than its parts, and other computed columns tend to come last.
    sums = [("sum", j) for j in sorted(left, key=lambda j: -abs(some[:, j]).mean())]
    for family, j in [*sums, *itertools.product(("norm", "quadratic"), left[::-1])]:
        others = [k for k in left if k != j]
        terms: list[_Term] = [(j,), (), *((k,) for k in others)]
        if family == "norm":
            terms = [(j, j), *((k, k) for k in others if ys[:, j].min() >= 0)]
        elif family == "quadratic" and len(left) <= 8:
            terms += itertools.combinations_with_replacement(others, 2)
        relation = _fit(some, rounding, terms) if j in left else {}
        if relation and _holds(ys, rounding, relation):
            left.remove(j)
            notes.append(_describe(relation, names))
    return notes


def _rounding(column: Float[np.ndarray, " _"]) -> float:
    """Half a unit in the last digit that the column's largest values were given."""
    top = np.unique(np.abs(column))[-max(len(column) // 10, 8) :]
    units = 10.0 ** (np.floor(np.log10(top[-1])) - np.arange(12))
    fits = lambda unit: np.allclose(top, np.round(top / unit) * unit, 1e-14, 0)
    rounding = next(filter(fits, units), 2 * _DOUBLE_PRECISION * top[-1]) / 2
    # Loggers compute in float32, and print more digits than it has.
    single = np.abs(top - top.astype(np.float32)).max() <= 2 * rounding
    return float(max(rounding, single * _SINGLE_PRECISION * top[-1]))


def _values(ys: _Samples, terms: list[_Term]) -> _Samples:
    return np.stack([ys[:, list(term)].prod(axis=1) for term in terms], axis=1)


def _holds(ys: _Samples, rounding: np.ndarray, relation: _Relation) -> bool:
    """Whether rounding the columns can account for the error at every sample."""
    terms, weights = [*relation], np.array([*relation.values()])
    values, top = _values(ys, terms), np.abs(ys).max(axis=0, keepdims=True)
    bound = (_values(top + rounding, terms) - _values(top, terms)) @ abs(weights)
    error = values @ weights
    # The weights were fitted to rounded values, which can double the error.
    within = np.abs(error).max() <= 2 * bound[0]
    return bool(within and error.std() <= _UNEXPLAINED * values[:, 0].std())


def _fit(ys: _Samples, rounding: np.ndarray, terms: list[_Term]) -> _Relation:
    """The first term as a sum of few others, by backward elimination."""
    values = _values(ys, terms)
    scale = np.linalg.norm(values, axis=0)

    def exact(chosen: list[int]) -> _Relation:
        weights = np.linalg.lstsq(values[:, chosen] / scale[chosen], values[:, 0])[0]
        found = {terms[k]: weights[i] / scale[k] for i, k in enumerate(chosen)}
        found = {terms[0]: -1.0} | found
        return found if chosen and _holds(ys, rounding, found) else {}

    chosen, usable = [*range(1, len(terms))], np.isfinite(values / scale).all()
    if not (usable and (relation := exact(chosen))):
        return {}
    for k in sorted(chosen, key=lambda k: abs(relation[terms[k]]) * scale[k]):
        if shorter := exact(fewer := [i for i in chosen if i != k]):
            chosen, relation = fewer, shorter
    weights = np.array([relation[terms[k]] for k in chosen if terms[k]] or [0.0])
    # A long formula, unless a plain sum, only approximates the column.
    short = len(chosen) <= 4 or np.ptp(abs(weights)) <= _UNEXPLAINED * abs(weights[0])
    # sqrt(r^2 - y^2) is no magnitude, but that of (x, y) again.
    signed = len(terms[0]) == 2 and weights.min() < 0
    return relation if short and len(ys) >= 4 * len(chosen) and not signed else {}


def _describe(relation: _Relation, names: Sequence[str]) -> str:
    (target, _), *terms = relation.items()
    formula = ""
    for term, weight in terms:
        factors = [repr(names[j]) + "^2" * (term.count(j) > 1) for j in sorted({*term})]
        product = "*".join([f"{abs(weight):.3g}", *factors]).removeprefix("1*")
        formula += f" {'-' if weight < 0 else '+'} {product}"
    formula = "-" * formula.startswith(" -") + formula[3:]
    formula = f"sqrt({formula})" if len(target) == 2 else formula
    return (
        f"{names[target[0]]!r} is a function of other columns at every sample: "
        f"{formula}. If it was computed from them, leave it out with states="
    )
