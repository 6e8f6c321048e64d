import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import conserve
from conserve._data._trajectories import Trajectories, flatten
from conserve._fit._dynamics import LatentField, Path
from conserve._fit._features import PaddedPath, velocities
from conserve._fit._gauss_newton import linearise, refine
from conserve._fit._held_out import Errors
from conserve._fit._shooting import cut, shoot
from conserve._fit._stepwise import stepwise
from conserve._neural._networks import MLP
from conserve._terms._terms import Atoms, Terms, stack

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
    windows = cut(samples, 8, np.full(len(samples.ts), 10.0), 1000, None)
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


def test_errors_as_small_as_the_solvers_own_do_not_count_against_a_law():
    errors = lambda size: Errors(np.full((5, 10, 2), size**2))
    assert errors(6e-5).against(errors(2e-5)) == (0, 0)
    assert errors(6e-3).against(errors(2e-3))[0] == pytest.approx(np.log(3))


def random_path(seed):
    rng = np.random.default_rng(seed)
    terms = Terms.powers(Atoms("linear", np.eye(2), np.zeros(2)), 3)
    terms = terms[np.append([True, True], rng.random(7) < 0.5)]
    waves = Terms.powers(Atoms("cos", np.eye(2), np.zeros(2)))
    potentials = stack([(waves, np.ones(2))], np.zeros(2), np.ones(2))
    return Path(terms, potentials, np.eye(2), rng.normal(size=(2, len(terms) + 3)))


@given(st.integers(0, 2**31))
def test_padding_gives_paths_one_shape_and_keeps_their_values(seed):
    path, z = random_path(seed), np.array([0.3, -1.2])
    shapes = lambda path: jax.tree.map(np.shape, PaddedPath(path))
    assert shapes(path) == shapes(random_path(0))
    padded = PaddedPath(path)(jnp.asarray(z))
    np.testing.assert_allclose(padded, velocities(path, z[None])[0], atol=1e-5)


def test_a_padded_path_resumes_the_checkpoint_of_an_unpadded_one(tmp_path, dtype):
    key, path = jax.random.key(0), random_path(1)
    network = MLP([2, 2], jnp.tanh, key=key)
    data = Trajectories(np.arange(3.0), np.random.default_rng(0).normal(size=(2, 3, 2)))

    def train(path):
        field = LatentField(path, network, np.ones(2))
        options = {"steps": 3, "frozen": lambda f: f.path, "checkpoint": tmp_path}
        return conserve.train_field(field, data, optax.sgd(0.01), key=key, **options)[1]

    np.testing.assert_array_equal(train(path), train(PaddedPath(path)))
