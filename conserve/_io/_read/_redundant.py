"""Columns that are a function of the others, such as a total or a magnitude.

Such a column adds a law that says nothing about the dynamics. A conserved sum looks
the same when all runs share its level, so the column is reported and kept.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_MOST_COLUMNS = 64  # More are a field's grid, whose neighbours predict each other.
_MOST_FOR_PRODUCTS = 8  # Products grow as the square of the number of columns.
_MOST_TERMS = 4  # A longer formula, unless a plain sum, only approximates the column.
_SAMPLES = 400  # The formula is chosen on so many, and then checked on all.
_SAMPLES_PER_TERM = 4  # With fewer, it could fit by chance.
_UNEXPLAINED = 0.02  # The largest error, as a share of the standard deviation.
_SINGLE_PRECISION, _DOUBLE_PRECISION = 2.0**-22, 1e-12  # A few operations' error.

_Term = tuple[int, ...]  # The product of these columns; () is the constant.
_Samples = Float[np.ndarray, "_ state"]


class _Relation(NamedTuple):
    """`target = sum(coefficient * term)`."""

    target: _Term
    terms: list[_Term]
    coefficients: Float[np.ndarray, " _"]


def find_redundant(ys: _Samples, names: Sequence[str]) -> list[str]:
    """A note for each column that equals a short formula, to the digits written."""
    ys = ys[~np.isnan(ys).any(axis=1)]
    if not 2 <= len(names) <= _MOST_COLUMNS or len(ys) < _SAMPLES_PER_TERM:
        return []
    some = ys[np.random.default_rng(0).permutation(len(ys))[:_SAMPLES]]
    some, notes = np.unique(some, axis=0), []
    with np.errstate(all="ignore"):
        spread = some.std(axis=0)
        left = np.flatnonzero((spread > 0) & np.isfinite(spread**4)).tolist()
        rounding = np.array([_rounding(column) for column in some.T])
        for target, terms in _candidates(some, left):
            relation = _fit(some, rounding, target, terms)
            if relation is not None and _holds(ys, rounding, relation):
                relation = _solve_for_total(relation)
                left.remove(relation.target[0])
                notes.append(_describe(relation, names))
    return notes


def _candidates(ys: _Samples, left: list[int]) -> Iterator[tuple[_Term, list[_Term]]]:
    """Sums, magnitudes, then quadratics, of the columns still `left` at that moment."""
    for family, j in itertools.product(("sum", "norm", "quadratic"), left[::-1]):
        others = [k for k in left if k != j]
        linear: list[_Term] = [(), *((k,) for k in others)]
        if j not in left or not others:
            continue
        if family == "sum":
            yield (j,), linear
        elif family == "norm" and ys[:, j].min() >= 0:
            yield (j, j), [(k, k) for k in others]
        elif family == "quadratic" and len(left) <= _MOST_FOR_PRODUCTS:
            yield (j,), [*linear, *itertools.combinations_with_replacement(others, 2)]


def _rounding(column: Float[np.ndarray, " _"]) -> float:
    """Half a unit in the last digit that the column's largest values were given."""
    top = np.unique(np.abs(column))[-max(len(column) // 10, 8) :]
    rounding = _DOUBLE_PRECISION * top[-1]
    for unit in 10.0 ** (np.floor(np.log10(top[-1])) - np.arange(12)):
        if np.allclose(top, np.round(top / unit) * unit, rtol=1e-14, atol=0):
            rounding = unit / 2
            break
    # Loggers compute in float32, and print more digits than it has.
    single = np.abs(top - top.astype(np.float32)).max() <= 2 * rounding
    return float(max(rounding, single * _SINGLE_PRECISION * top[-1]))


def _values(ys: _Samples, terms: list[_Term]) -> Float[np.ndarray, "_ _"]:
    return np.stack([ys[:, list(term)].prod(axis=1) for term in terms], axis=1)


def _holds(ys: _Samples, rounding: np.ndarray, relation: _Relation) -> bool:
    """Whether rounding the columns can account for the error at every sample."""
    terms, weights = (
        [relation.target, *relation.terms],
        np.r_[-1, relation.coefficients],
    )
    values = _values(ys, terms)
    error = values @ weights
    largest = np.abs(ys).max(axis=0, keepdims=True)
    bound = (_values(largest + rounding, terms) - _values(largest, terms)) @ abs(
        weights
    )
    # The coefficients were fitted to rounded values, which can double the error.
    within = np.abs(error).max() <= 2 * bound[0]
    return bool(within and error.std() <= _UNEXPLAINED * values[:, 0].std())


def _fit(
    ys: _Samples, rounding: np.ndarray, target: _Term, terms: list[_Term]
) -> _Relation | None:
    """Forward selection by orthogonal least squares, then backward elimination."""
    b, a = _values(ys, [target])[:, 0], _values(ys, terms)
    scale = np.linalg.norm(a, axis=0)
    if not np.all(np.isfinite(scale) & (scale > 0)):
        return None
    a = a / scale

    def exact(chosen: list[int]) -> _Relation | None:
        coefficients = np.linalg.lstsq(a[:, chosen], b)[0] / scale[chosen]
        relation = _Relation(target, [terms[k] for k in chosen], coefficients)
        return relation if _holds(ys, rounding, relation) else None

    if (full := exact(list(range(len(terms))))) is None:
        return None
    # In a plain sum of any length, the terms that matter have one size.
    sizes = np.abs(full.coefficients) * [bool(term) for term in terms]
    chosen = [k for k, x in enumerate(terms) if not x or 2 * sizes[k] > sizes.max()]
    relation = exact(chosen) if chosen and _is_plain(full, chosen) else None
    if relation is None:
        chosen, rest = [], a.copy()
        # A term that was taken early may turn out to be needless.
        while relation is None and len(chosen) < 2 * _MOST_TERMS:
            norms = np.linalg.norm(rest, axis=0)
            gain = np.where(norms > _SINGLE_PRECISION, np.abs(b @ rest) / norms, -1)
            if gain[k := int(np.argmax(gain))] < 0:
                break
            rest -= np.outer(rest[:, k], rest[:, k] @ rest) / norms[k] ** 2
            relation = exact(chosen := sorted([*chosen, k]))
    if relation is None:
        return None
    for k in chosen[::-1]:
        fewer = [i for i in chosen if i != k]
        if fewer and (shorter := exact(fewer)) is not None:
            chosen, relation = fewer, shorter
    short = len(chosen) <= _MOST_TERMS or _is_plain(relation, range(len(chosen)))
    # sqrt(r^2 - y^2) is no magnitude, but that of (x, y) again.
    signed = len(target) == 2 and relation.coefficients.min() < 0
    enough = len(ys) >= _SAMPLES_PER_TERM * len(chosen)
    return relation if short and enough and not signed else None


def _is_plain(relation: _Relation, among: Iterable[int]) -> bool:
    """Whether these terms, the constant apart, have coefficients of one size."""
    sizes = np.abs([relation.coefficients[k] for k in among if relation.terms[k]])
    return len(sizes) > 0 and bool(np.ptp(sizes) <= _UNEXPLAINED * sizes.max())


def _solve_for_total(relation: _Relation) -> _Relation:
    """Turn `b = total - a` into `total = a + b`."""
    target, terms, coefficients = relation
    positive = np.flatnonzero(coefficients > 0)
    if len(terms) < 2 or len(positive) != 1 or any(len(term) != 1 for term in terms):
        return relation
    k = int(positive[0])
    swapped = np.where(np.arange(len(terms)) == k, 1, -coefficients) / coefficients[k]
    terms = [target if i == k else term for i, term in enumerate(terms)]
    order = sorted(range(len(terms)), key=terms.__getitem__)
    return _Relation(relation.terms[k], [terms[i] for i in order], swapped[order])


def _describe(relation: _Relation, names: Sequence[str]) -> str:
    parts = []
    for term, coefficient in zip(relation.terms, relation.coefficients, strict=True):
        factors = [repr(names[j]) + "^2" * (term.count(j) > 1) for j in sorted({*term})]
        size = f"{abs(coefficient):.3g}"
        factors = factors if size == "1" and factors else [size, *factors]
        parts.append(f"{'-' if coefficient < 0 else '+'} {'*'.join(factors)}")
    formula = " ".join(parts).removeprefix("+ ")
    formula = "-" + formula[2:] if formula.startswith("- ") else formula
    formula = f"sqrt({formula})" if len(relation.target) == 2 else formula
    return (
        f"{names[relation.target[0]]!r} is a function of other columns at every "
        f"sample: {formula}. If it was computed from them, leave it out with states="
    )
