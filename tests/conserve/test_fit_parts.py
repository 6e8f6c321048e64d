import itertools

import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from conserve._data import Trajectories, flatten
from conserve._fit._dynamics import Path
from conserve._fit._shooting import cut, linearise, refine, shoot
from conserve._fit._stepwise import stepwise
from conserve._terms import Atoms, Terms

MATRIX = np.array([[-0.1, 1.0], [-2.0, 0.0]])


@given(st.integers(0, 2**31))
def test_stepwise_finds_the_best_subset_of_mildly_correlated_features(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(200, 6))
    y = x @ (rng.normal(size=6) * (rng.random(6) < 0.5)) + rng.normal(size=200)

    def total(keep):
        part = x[:, list(keep)]
        return np.sum((y - part @ np.linalg.lstsq(part, y)[0]) ** 2) + 8 * sum(keep)

    best = min(itertools.product([False, True], repeat=6), key=total)
    chosen = stepwise(x.T @ x, x.T @ y, np.full(6, 8.0), np.zeros(6, bool))
    assert tuple(chosen) == best


def linear_problem(error):
    ts = np.linspace(0, 3, 31)
    flow = scipy.linalg.expm(ts[:, None, None] * MATRIX)
    ys = np.einsum("tij,nj->nti", flow, np.random.default_rng(0).normal(size=(5, 2)))
    samples = flatten(Trajectories(ts, ys, ys @ MATRIX.T))
    windows = cut(samples, 8, np.full(len(samples.ts), 10.0), 1000)
    terms = Terms.powers(Atoms("linear", np.eye(2), np.zeros(2)))
    path = Path(terms, None, np.eye(2), np.c_[[0, 0], MATRIX] + error)
    return shoot(path, windows, samples.ys[windows.rows[0]]), windows


def test_shooting_recovers_a_matrix_from_its_exponential():
    shot, windows = linear_problem(0.2)
    found = refine(shot, windows, 10).path.coefficients
    np.testing.assert_allclose(found, np.c_[[0, 0], MATRIX], atol=1e-6)


def test_one_gauss_newton_step_undoes_a_small_error():
    shot, windows = linear_problem(1e-3)
    normal = linearise(shot, windows, np.full(4, 0.01), np.arange(6))
    np.testing.assert_allclose(
        np.linalg.solve(normal.matrix, normal.right), -1e-3, 0.01
    )
