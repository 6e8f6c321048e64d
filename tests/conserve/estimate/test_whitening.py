import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from conserve._estimate._whitening import burg, whitening

COUNT = 400


def series(denominator, seed=0, count=COUNT):
    white = np.random.default_rng(seed).normal(size=count + 200)
    return scipy.signal.lfilter([1], denominator, white)[200:]


def whiten(e, runs=(slice(0, COUNT),)):
    every = np.ones(e.shape, bool)
    return whitening(e, every, runs, 1e-6, np.full(e.shape[1], 1e3), 10.0, stated=True)


def test_burg_finds_the_order_and_the_coefficients():
    model = burg(series([1, -1.2, 0.5], count=20_000), np.arange(20_000), 1e-6, 10.0)
    np.testing.assert_allclose(model.filters[-1], [1, -1.2, 0.5], atol=0.02)


def test_the_filter_inverts_the_covariance_and_costs_its_determinant():
    e = series([1, -0.8]).clip(-4, 4)[:, None]
    result = whiten(e, ())
    model = burg(e[:, 0], np.arange(COUNT), 1e-6, 10.0)
    covariance = scipy.linalg.toeplitz(model.correlations(COUNT - 1))
    matrix = result(np.eye(COUNT))
    np.testing.assert_allclose(matrix @ covariance @ matrix.T, np.eye(COUNT), atol=1e-9)
    price = model.order * np.log(COUNT) + 10
    assert result.cost - price == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_a_drift_in_one_channel_is_taken_out_at_the_cost_of_its_determinant():
    white = np.c_[series([1], 1), series([1], 2)]
    result = whiten(e := white + np.linspace([0, -3], [0, 3], COUNT))
    assert result.matrix is None
    assert np.abs(result(e.ravel()) - white.ravel()).max() < 0.5
    determinant = np.linalg.slogdet(result(np.eye(2 * COUNT)))[1]
    assert result.cost == pytest.approx(-2 * determinant)


def test_white_noise_is_seldom_taken_for_correlated():
    trivial = [whiten(series([1], seed)[:, None]).trivial for seed in range(300)]
    assert np.mean(trivial) > 0.98
