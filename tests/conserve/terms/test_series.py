import numpy as np

from conserve._terms import Atoms, Terms, is_series
from conserve._terms._families import Cosine, Linear


def test_a_cosine_beside_a_cube_of_the_same_difference_is_an_imitation():
    line, wave = (
        Terms.powers(Atoms(family, np.array([[1.0, -1.0]]), np.zeros(1)))
        for family in (Linear(), Cosine())
    )
    assert is_series(wave + line * line * line)
    assert not is_series(wave + line * line) and not is_series(line * line * line)
