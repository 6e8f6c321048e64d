import numpy as np
import pytest
import scipy.stats

import systems
from experiments import metrics


def test_a_wider_circle_has_the_error_and_violation_of_its_radius():
    angle = np.linspace(0, 6, 5)[None]
    true = np.stack([np.sin(angle), np.cos(angle)], -1)
    np.testing.assert_allclose(metrics.squared_error(3 * true, true), 2**2 / 2)
    np.testing.assert_allclose(metrics.violation(systems.spring, 3 * true, true), 8**2)


def test_a_failed_rollout_has_an_infinite_error():
    true = np.ones((3, 1, 2))
    predicted = true * np.array([1, np.nan, np.inf])[:, None, None]
    for error in (
        metrics.squared_error(predicted, true),
        metrics.violation(systems.spring, predicted, true),
    ):
        assert error.ravel().tolist() == [0, np.inf, np.inf]


def test_r_squared_matches_scipy_whatever_the_offset_and_repeats():
    x, noise = np.random.default_rng(0).normal(size=(2, 50))
    expected = scipy.stats.linregress(x, x + noise).rvalue ** 2
    learned = np.stack([1e6 - x / 100] * 2, -1)
    assert metrics.r_squared(learned, x + noise) == pytest.approx(expected)
    assert metrics.r_squared(np.ones((50, 1)), x) == pytest.approx(0)
