"""Models that are linear in their unknowns, whose answers have closed forms.

All use one field and 40 to 64 samples, and so share a few compilations.
"""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.stats

import conserve

TS = np.linspace(0, 3, 60)
DESIGN = np.c_[TS, TS**2 / 2, 1 + 0 * TS]
TRUE = DESIGN @ [1.0, 0.5, 2.0]
WHITE = np.random.default_rng(0).normal(size=60)

pytestmark = pytest.mark.filterwarnings("error")


class Field(eqx.Module):
    """`y = a t + b t² / 2 + y0`, while `decay` is zero."""

    a: np.ndarray
    b: np.ndarray
    decay: np.ndarray

    def __call__(self, t, y, args):
        return self.a + self.b * t - self.decay * y


def calibrate(ys, *, errors=None, bounds={"decay": (0, 0)}, decay=0.0, **options):  # noqa: B006
    cells = None if errors is None else [errors[:, None]]
    data = conserve.Trajectories(TS, [ys[:, None]], errors=cells)
    field = Field(np.array(0.5), np.array(0.0), np.array(decay))
    return conserve.calibrate(
        field, data, key=jax.random.key(0), bounds=bounds, **options
    )


def estimates(fitted):
    return [fitted.field.a, fitted.field.b, fitted.y0[0][0]]


def generalised(ys, covariance):
    weighted = np.linalg.solve(covariance, DESIGN).T
    inverse = np.linalg.inv(weighted @ DESIGN)
    return inverse @ weighted @ ys, np.sqrt(np.diag(inverse))


def test_the_default_is_ordinary_least_squares_with_students_intervals():
    fitted, ys = calibrate(TRUE + 0.1 * WHITE), TRUE + 0.1 * WHITE
    best, errors = generalised(ys, np.eye(60))
    squares = np.sum((ys - DESIGN @ best) ** 2)
    errors *= np.sqrt(squares / 57)
    assert fitted.converged and fitted.undetermined == ()
    np.testing.assert_allclose(estimates(fitted), best, atol=1e-4)
    np.testing.assert_allclose(fitted.noise, np.sqrt(squares / 60), rtol=1e-5)
    np.testing.assert_allclose(
        [fitted.standard_errors.a, fitted.standard_errors.b], errors[:2], 1e-4
    )
    np.testing.assert_allclose(fitted.states[0][:, 0], DESIGN @ best, atol=1e-4)
    expected = scipy.stats.norm(DESIGN @ best, fitted.noise).logpdf(ys).sum()
    assert fitted.log_likelihood == pytest.approx(expected, abs=1e-4)
    student = scipy.stats.t(57, best[1], errors[1]).interval(0.9)
    np.testing.assert_allclose(fitted.interval("b", 0.9), student, atol=2e-4)


def test_the_errors_of_the_data_weigh_its_cells():
    sizes = np.linspace(0.01, 1, 60)
    fitted = calibrate(ys := TRUE + sizes * WHITE, errors=sizes)
    best, errors = generalised(ys, np.diag(sizes**2))
    np.testing.assert_allclose(estimates(fitted), best, atol=1e-4)
    assert fitted.standard_errors.a == pytest.approx(errors[0], rel=1e-4)


def test_a_stated_autocorrelation_and_resolution_give_generalised_least_squares():
    ys = TRUE + 0.1 * scipy.signal.lfilter([0.6], [1, -0.8], WHITE)
    fitted = calibrate(ys, noise=0.1, autocorrelation=0.8, resolution=0.1)
    covariance = 0.01 * scipy.linalg.toeplitz(0.8 ** np.arange(60)) + np.eye(60) / 1200
    best, errors = generalised(ys, covariance)
    np.testing.assert_allclose(estimates(fitted), best, atol=2e-4)
    assert fitted.standard_errors.b == pytest.approx(errors[1], rel=1e-3)


def test_correlated_residuals_name_the_keyword_that_then_finds_their_likeliest_size():
    ys = TRUE + 0.1 * scipy.signal.lfilter([0.44], [1, -0.9], WHITE)
    with pytest.warns(UserWarning, match='correlated.*`autocorrelation="auto"`'):
        calibrate(ys)
    fitted = calibrate(ys, autocorrelation="auto")

    def deviance(x):
        covariance = x[0] ** 2 * scipy.linalg.toeplitz(x[1] ** np.arange(60))
        mean = DESIGN @ generalised(ys, covariance)[0]
        return -scipy.stats.multivariate_normal(mean, covariance).logpdf(ys)

    best = scipy.optimize.minimize(deviance, [0.1, 0.5], bounds=[(0.01, 1), (0, 0.99)])
    assert fitted.log_likelihood == pytest.approx(-best.fun, abs=0.02)
    assert fitted.errors["autocorrelation"][0] == pytest.approx(best.x[1], abs=0.02)


def test_proportional_errors_are_weighed_at_the_models_values_and_can_be_estimated():
    ys = TRUE * (1 + 0.05 * WHITE)
    fitted = calibrate(ys, noise=0.0, relative_noise=0.05)
    best, _ = generalised(ys, np.diag((0.05 * fitted.states[0][:, 0]) ** 2))
    np.testing.assert_allclose(estimates(fitted), best, atol=1e-3)
    found = calibrate(ys, noise=0.0, relative_noise="auto").errors["relative_noise"]
    assert found[0] == pytest.approx(
        np.sqrt(np.mean((ys / (DESIGN @ best) - 1) ** 2)), 0.01
    )


def test_a_rounding_step_is_found_and_is_all_the_noise_that_there_is():
    fitted = calibrate(np.round(TRUE / 0.17) * 0.17, resolution="auto")
    assert fitted.errors["resolution"][0] == pytest.approx(0.17)
    assert fitted.noise[0] == pytest.approx(0.17 / np.sqrt(12), rel=0.15)
    assert calibrate(TRUE + 0.1 * WHITE, resolution="auto").errors["resolution"][0] == 0


def test_outliers_are_treated_as_gaps():
    ys, bad = TRUE + 0.1 * WHITE, [0, 17, 30, 31, 32, 50]
    gaps, spoilt = ys.copy(), ys.copy()
    gaps[bad], spoilt[bad] = np.nan, [40, ys[17] + 1, -9999, -9999, -9999, 0]
    fitted = calibrate(spoilt, outliers=True)
    assert np.flatnonzero(fitted.outliers[0]).tolist() == bad
    np.testing.assert_allclose(estimates(fitted), estimates(calibrate(gaps)), atol=1e-3)


def test_process_noise_gives_the_maximum_of_the_kalman_likelihood():
    rng, dt = np.random.default_rng(1), TS[1]
    ys = scipy.signal.lfilter([1], [1, -np.exp(-4 * dt)], 0.3 * rng.normal(size=60))
    ys += 0.15 * rng.normal(size=60)

    def deviance(x):
        decay, process = x
        powers = np.tril(scipy.linalg.toeplitz(np.exp(-decay * TS)))[:, 1:]
        covariance = process**2 * dt * powers @ powers.T + 0.15**2 * np.eye(60)
        return -scipy.stats.multivariate_normal(
            0.5 * (1 - np.exp(-decay * TS)) / decay, covariance
        ).logpdf(ys)

    best = scipy.optimize.minimize(deviance, [4, 1], bounds=[(0.1, 50), (0.1, 9)])
    known = {"bounds": {"a": (0.5, 0.5), "b": (0, 0)}, "y0": [0.0], "free_y0": False}
    fitted = calibrate(ys, decay=1.0, noise=0.15, process_noise="auto", **known)
    found = [fitted.field.decay, fitted.errors["process_noise"][0]]
    np.testing.assert_allclose(found, best.x, rtol=0.02)
    assert fitted.log_likelihood == pytest.approx(-best.fun, abs=0.01)


def test_a_prior_is_one_more_observation():
    fitted = calibrate(ys := TRUE + 0.1 * WHITE, noise=0.1, priors={"b": (0.4, 0.05)})
    design = np.vstack([DESIGN / 0.1, [0, 1 / 0.05, 0]])
    best = np.linalg.lstsq(design, np.append(ys / 0.1, 0.4 / 0.05))[0]
    np.testing.assert_allclose(estimates(fitted), best, atol=1e-4)


def test_a_parameter_on_its_bound_is_named_and_its_interval_ends_there():
    ys = DESIGN @ [1.0, -0.02, 2.0] + 0.1 * WHITE
    fitted = calibrate(ys, bounds={"decay": (0, 0), "b": (0, None)})
    assert "b" in fitted.at_bound and "at a bound" in repr(fitted)
    assert fitted.field.a == pytest.approx(np.polyfit(TS, ys, 1)[0], abs=1e-4)
    low, high = fitted.interval("b")
    assert low == 0 < high < 0.1


def test_exact_data_converge_without_a_warning():
    fitted = calibrate(TRUE)
    assert fitted.converged
    np.testing.assert_allclose(estimates(fitted), [1, 0.5, 2], atol=1e-7)


def test_a_fit_that_ran_out_of_steps_says_so_and_is_better_than_its_start():
    ys = 3 * np.exp(-9 * TS) + 1e-3 * WHITE
    with pytest.warns(UserWarning, match="did not converge.*`max_steps`"):
        fitted = calibrate(ys, bounds=None, max_steps=1)
    assert not fitted.converged and "NOT CONVERGED" in repr(fitted)
    assert fitted.field.decay > 1
    with pytest.raises(ValueError, match="converged"):
        fitted.interval("a")
