"""The eigenproblem and its residuals, against what is known independently."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import conserve
import systems
from conserve._data._coordinates import choose_coordinates
from conserve._data._observations import observe
from conserve._discover._candidate import fit
from conserve._discover._deflation import deflate
from conserve._discover._pencil import Pencil, pencil
from conserve._discover._rounding import prior_cost, whole_numbers
from conserve._discover._sample import prepare
from conserve._discover._subsets import scatters_without
from conserve._terms import Atoms, Domain, Terms
from conserve._terms._families import Linear

NOISE = 0.01
LINES, QUADRATICS = (
    Terms.powers(Atoms(Linear(), np.eye(2), np.zeros(2)), degree) for degree in (1, 2)
)


def circles(seed, wobble=0.0):
    """Twenty runs round the origin, as the search sees them."""
    rng, ts = np.random.default_rng(seed), np.linspace(0, 10, 60)
    radius = rng.uniform(0.5, 1.5, (20, 1))
    radius = radius + wobble * np.sin(1.7 * ts + rng.uniform(0, 7, (20, 1)))
    z = radius * np.exp(1j * (ts + rng.uniform(0, 7, (20, 1))))
    ys = np.stack([z.real, z.imag], -1) + NOISE * rng.normal(size=(20, 60, 2))
    observations = observe(conserve.Trajectories(ts, ys), NOISE)
    return prepare(observations, choose_coordinates(observations))


def test_the_forms_are_the_sums_that_define_them():
    sample = circles(0)._replace(weight=np.ones(1200))
    (x, y), (sx, sy) = sample.x.T, sample.noise
    values = np.stack([x, y, x * x, x * y, y * y], -1).reshape(20, 60, 5)
    change = (values - values.mean(1, keepdims=True)).reshape(-1, 5)
    in_x = np.stack([x**0, 0 * x, 2 * x, y, 0 * x], -1) * sx[:, None]
    in_y = np.stack([0 * x, x**0, 0 * x, x, 2 * y], -1) * sy[:, None]
    within, noise = change.T @ change, (in_x.T @ in_x + in_y.T @ in_y) * 59 / 60
    forms = pencil(QUADRATICS, sample, np.ones(1200))
    np.testing.assert_allclose(forms.within, within, atol=1e-9)
    np.testing.assert_allclose(forms.tangent, noise, atol=1e-12)
    squares = scipy.linalg.eigh(within, noise, eigvals_only=True)
    np.testing.assert_allclose(forms.spectrum()[0], squares, rtol=1e-5)
    assert squares[0] == pytest.approx(1, abs=0.15)


@settings(max_examples=10)
@given(st.integers(0, 2**31), st.integers(2, 7))
def test_the_secular_equation_gives_each_smaller_problem(seed, size):
    a, b = np.random.default_rng(seed).normal(size=(2, size, 20))
    within, noise = a @ a.T, b @ b.T
    minors = [np.delete(np.arange(size), j) for j in range(size)]
    expected = [
        scipy.linalg.eigh(within[np.ix_(i, i)], noise[np.ix_(i, i)])[0][0]
        for i in minors
    ]
    found = scatters_without(*Pencil(within, noise, noise).spectrum())
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_pattern_as_large_as_the_noise_is_seen_and_measured():
    sample = circles(0, wobble=NOISE * np.sqrt(2))
    law = fit(QUADRATICS, sample)
    assert not law.pattern.white
    assert law.pattern.square == pytest.approx(1, abs=0.25)


@settings(max_examples=10)
@given(st.integers(0, 2**31))
def test_the_whole_numbers_are_those_that_trying_all_gives(seed):
    rng = np.random.default_rng(seed)
    root = 0.15 * (np.eye(3) + 0.3 * rng.normal(size=(3, 3)))
    mean, covariance = rng.integers(0, 4, 3) + root @ rng.normal(size=3), root @ root.T
    every = np.indices((9, 9, 9)).reshape(3, -1).T - 3.0
    cost = np.sum(np.linalg.solve(root, (every - mean).T) ** 2, axis=0)
    best = every[np.argmin(cost + prior_cost(every).sum(axis=1))]
    np.testing.assert_array_equal(
        whole_numbers(mean[None], covariance[None])[0][0], best
    )


def test_a_function_of_an_earlier_law_adds_nothing():
    data = dataclasses.replace(systems.SYSTEMS["chemical"], n_runs=20).observe(7)
    observations = observe(data)
    sample = prepare(observations, choose_coordinates(observations))
    total = fit(LINES, sample)
    rest = deflate(sample, [total], Domain(sample.x, np.eye(2), np.zeros(2)))
    square = Atoms(Linear(), total.coefficients[None], np.zeros(1))
    square = Terms.powers(square, 2)[[1]]
    assert fit(square, sample).residuals.scatter < 1.1 and fit(square, rest) is None
