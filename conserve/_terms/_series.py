"""Telling a formula from a series that imitates some other function."""

import itertools

import numpy as np

from ._families import Linear
from ._terms import Atoms, Terms

# More terms than this in one column are a series.
_SERIES = 4


def is_series(terms: Terms, constants: np.ndarray | int = 0) -> bool:
    """Whether the terms in some one column could follow any function of it.

    `constants` counts, for each column, those that were fitted inside its terms.
    """
    support = terms.support()
    counts = support[support.sum(axis=1) == 1].sum(axis=0)
    long = counts.max() > _SERIES or (counts + constants).max() > _SERIES + 1
    return bool(long or mixtures(terms))


def mixtures(terms: Terms) -> int:
    """How many unlike functions of one argument there are: the mark of an imitation.

    An argument is a column, or a combination of some, such as their difference.
    """
    kinds = {
        (group.family.kind, columns)
        for group in terms.atoms
        if group.family != Linear()
        for columns in _arguments(terms, group)
    }
    if kinds:
        factors, support = np.asarray(terms.factors), terms.support()
        power = np.all((factors == factors[:, -1:]) | (factors == 0), axis=1)
        high = terms.polynomial() & (terms.degrees() > 2)
        high &= power | (support.sum(axis=1) == 1)
        kinds |= {("linear", tuple(np.flatnonzero(row))) for row in support[high]}
    return len(kinds) - len({columns for _, columns in kinds})


def _arguments(terms: Terms, group: Atoms) -> list[tuple[int, ...]]:
    """The columns of each atom of `group` that is used."""
    before = itertools.takewhile(lambda a: a is not group, terms.atoms)
    start = 1 + sum(map(len, before))
    used = [
        i - start
        for i in np.unique(terms.factors).tolist()
        if 0 <= i - start < len(group)
    ]
    rows = np.asarray(group.weight)[used]
    return [tuple(np.flatnonzero(row).tolist()) for row in rows]
