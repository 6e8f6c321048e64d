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
    """How many unlike functions of one column there are: the mark of an imitation."""
    kinds = {
        (group.family.kind, j)
        for group in terms.atoms
        if group.family != Linear()
        for j in _columns(terms, group)
    }
    if kinds and (high := terms.polynomial() & (terms.degrees() > 2)).any():
        support = terms.support()[high]
        kinds |= {("linear", j) for j in support[support.sum(axis=1) == 1].argmax(1)}
    return len(kinds) - len({j for _, j in kinds})


def _columns(terms: Terms, group: Atoms) -> list[int]:
    """The columns of those atoms of `group` that are used, and have a single one."""
    before = itertools.takewhile(lambda a: a is not group, terms.atoms)
    start = 1 + sum(map(len, before))
    used = [
        i - start
        for i in np.unique(terms.factors).tolist()
        if 0 <= i - start < len(group)
    ]
    rows = np.asarray(group.weight)[used] != 0
    return np.argmax(rows[rows.sum(axis=1) == 1], axis=1).tolist()
