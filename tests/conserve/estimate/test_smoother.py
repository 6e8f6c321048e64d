import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from conserve._data._samples import join
from conserve._estimate._errors import Errors
from conserve._estimate._linearisation import Conditions, Linearisation
from conserve._estimate._marquardt import RESULTS, AbstractIterate, Quadratic, minimise
from conserve._estimate._smoother import Smoother


def kalman(h, a, noise, process, residual, defect):
    """Rauch, Tung and Striebel's smoother, and the deviance of the filter."""
    mean, covariance, steps, deviance = defect[-1], np.diag(process[-1]), [], 0.0
    for k in range(len(h)):
        before, seen = (mean, covariance), np.isfinite(noise[k])
        s = h[k][seen] @ covariance @ h[k][seen].T + np.diag(noise[k][seen])
        innovation = -(residual[k] + h[k] @ mean)[seen]
        gain = covariance @ h[k][seen].T @ np.linalg.inv(s)
        deviance += (
            innovation @ np.linalg.solve(s, innovation) + np.linalg.slogdet(s)[1]
        )
        mean, covariance = mean + gain @ innovation, covariance - gain @ s @ gain.T
        steps.append((*before, mean, covariance))
        mean = a[k] @ mean + defect[k]
        covariance = a[k] @ covariance @ a[k].T + np.diag(process[k])
    states = [steps[-1][2]]
    for k in reversed(range(len(h) - 1)):
        gain = steps[k][3] @ a[k].T @ np.linalg.pinv(steps[k + 1][1], hermitian=True)
        states.insert(0, steps[k][2] + gain @ (states[0] - steps[k + 1][0]))
    return np.array(states), deviance


@given(st.integers(0, 2**31), st.integers(1, 3), st.integers(1, 3), st.booleans())
def test_the_states_and_the_likelihood_are_those_of_a_kalman_smoother(
    seed, n, m, noisy
):
    rng, count = np.random.default_rng(seed), 7
    h, a = (
        rng.normal(size=(count, m, n)),
        np.eye(n) + 0.2 * rng.normal(size=(count, n, n)),
    )
    noise = np.where(
        rng.random((count, m)) < 0.3, np.inf, rng.uniform(0.5, 2, (count, m))
    )
    process = noisy * rng.uniform(0.1, 1, (count, n))
    a[-1], process[-1] = 0, 3.0
    residual, defect = rng.normal(size=(count, m)), rng.normal(size=(count, n))
    smoother = Smoother(h, a, noise, process, rng.uniform(0.1, 10, n))
    smoothed = smoother.solve(residual[..., None], defect[..., None])
    states, deviance = kalman(h, a, noise, process, residual, defect)
    np.testing.assert_allclose(smoothed.states[..., 0], states, atol=1e-7)
    found = smoother.squares(smoothed) + smoother.log_determinant
    np.testing.assert_allclose(found, deviance, atol=1e-8)


@given(st.integers(0, 2**31))
def test_all_parts_of_the_errors_together_have_the_likelihood_of_their_covariance(seed):
    rng = np.random.default_rng(seed)
    times = [np.cumsum(rng.uniform(0.5, 2, count)) for count in (6, 4)]
    samples = join(times, [rng.normal(size=(len(t), 1)) for t in times])
    samples.ys[2] = np.nan
    floor, relative, step, rho = rng.uniform(0.1, 0.9, (4, 1))
    errors = Errors(floor, relative, step, rho, np.zeros(0), 0.7, 0 * floor)
    errors = errors._replace(rejected=np.arange(10)[:, None] == 7)
    levels, residuals = rng.normal(size=(2, 10, 1))
    blank = Conditions(residuals, np.zeros((10, 1, 0)), np.zeros((10, 1, 0)))
    none = np.zeros((10, 0))
    smoother = errors.smoother(
        samples, Linearisation(none, blank, blank, none, none), levels, none, none[0]
    )
    found = smoother.squares(smoother.solve(residuals[..., None], none[..., None]))
    found += smoother.log_determinant + 8 * np.log(2 * np.pi)

    size, kept = np.hypot(floor, relative * levels[:, 0]), [0, 1, 3, 4, 5, 6, 8, 9]
    blocks = [rho ** (np.abs(t - t[:, None]) / 0.7) for t in times]
    covariance = size * size[:, None] * scipy.linalg.block_diag(*blocks)
    covariance = (covariance + step**2 / 12 * np.eye(10))[np.ix_(kept, kept)]
    gaussian = scipy.stats.multivariate_normal(cov=covariance)
    np.testing.assert_allclose(
        found, -2 * gaussian.logpdf(residuals[kept, 0]), rtol=1e-4
    )


class Point(AbstractIterate):
    def __init__(self, x, residuals, lower=-np.inf, upper=np.inf):
        self.x, self.residuals, self.bounds = (
            np.asarray(x, float),
            residuals,
            (lower, upper),
        )

    @property
    def cost(self):
        return np.nan_to_num(np.sum(self.residuals(self.x) ** 2), nan=np.inf)

    @property
    def quadratic(self):
        j = scipy.optimize.approx_fprime(self.x, self.residuals).reshape(
            -1, len(self.x)
        )
        limits = (bound - self.x for bound in self.bounds)
        right = -j.T @ self.residuals(self.x)
        return Quadratic(j.T @ j, right, 0.0, np.sum(j**2, 0), 1e-12, *limits)

    def moved(self, change, share):
        return Point(
            np.clip(self.x + change, *self.bounds), self.residuals, *self.bounds
        )

    def reweighted(self):
        return self


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def test_the_iteration_says_how_it_ended():
    point, result = minimise(Point([-1.2, 1], rosenbrock), max_steps=100)
    assert result == RESULTS.successful
    np.testing.assert_allclose(point.x, 1, atol=1e-5)
    point, result = minimise(Point([-1.2, 1], rosenbrock), max_steps=5)
    assert result == RESULTS.max_steps_reached and 1e-3 < point.cost < 24.2
    edge = lambda x: np.where(x < 1, np.nan, x + 1)
    point, result = minimise(Point([3], edge), max_steps=500)
    assert result == RESULTS.stalled and point.x[0] < 1.001
    assert minimise(Point([0], edge), max_steps=9)[1] == RESULTS.nonfinite


@given(st.integers(0, 2**31))
def test_a_bounded_minimum_is_that_of_nonnegative_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(8, 4)), rng.normal(size=8)
    point, _ = minimise(
        Point(np.ones(4), lambda x: matrix @ x - target, 0), max_steps=50
    )
    np.testing.assert_allclose(
        point.x, scipy.optimize.nnls(matrix, target)[0], atol=1e-5
    )
