import itertools

import equinox as eqx
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from conserve._data._trajectories import join
from conserve._estimate import (
    RESULTS,
    AbstractField,
    Problem,
    _robust,
    estimate,
    smooth,
)
from conserve._estimate._integrate import flow
from conserve._estimate._shooting import Elimination, Tolerances, linearise
from conserve._estimate._stepwise import stepwise

MATRIX = np.array([[-0.1, 1.0], [-2.0, 0.0]])


class Field(AbstractField):
    parameters: np.ndarray
    function: object = eqx.field(static=True)

    def __call__(self, w, xp=np):
        return np.stack(self.function(self.parameters, *w.T), axis=-1)


def linear(matrix):
    rates = lambda p, x, y: (p[0] * x + p[1] * y, p[2] * x + p[3] * y)
    return Field(np.ravel(matrix).astype(float), rates)


def van_der_pol(*parameters):
    rates = lambda p, x, v: (v, p[0] * (1 - x**2) * v - p[1] * x)
    return Field(np.array(parameters, float), rates)


def solution(field, ts, y0, method="DOP853"):
    f = lambda t, y: field(y[None])[0]
    return solve_ivp(f, ts[[0, -1]], y0, method, ts, rtol=1e-11, atol=1e-12).y.T


def problem(ts, runs, noise, dys=None, **options):
    samples = join([ts] * len(runs), list(runs), dys)
    variance = np.full(samples.ys.shape, noise**2)
    rates = None if dys is None else variance
    guess = options.pop("guess", np.nan_to_num(samples.ys))
    return Problem(samples, guess, variance, rates, True, **options)


def step(field, y0, dt):
    none, tolerance = np.zeros((len(y0), 0)), np.full(y0.shape[1], 1e-8)
    return flow(field, y0, none, none, np.asarray(dt, float), tolerance, max_steps=999)


@pytest.mark.parametrize("rate", [1.0, 1e5], ids=["explicit", "stiff"])
def test_a_flow_and_its_derivatives_are_those_of_the_matrix_exponential(rate):
    matrix = np.array([[-0.5, 0.2], [rate, -rate]])
    y0, dt = np.array([[1.0, 1.0], [0.3, -2.0]]), np.array([0.05, 0.7])
    solved = step(linear(matrix), y0, dt)
    for i in range(2):
        exact = scipy.linalg.expm(matrix * dt[i])
        np.testing.assert_allclose(solved.end[i], exact @ y0[i], atol=1e-7)
        np.testing.assert_allclose(
            solved.by_start[i], exact, atol=max(1e-5, 3e-8 * rate)
        )
        for j, change in enumerate(np.eye(4).reshape(4, 2, 2)):
            slope = scipy.linalg.expm_frechet(matrix * dt[i], change * dt[i])[1] @ y0[i]
            np.testing.assert_allclose(solved.by_parameters[i, :, j], slope, 0.01, 2e-3)


def test_a_stiff_nonlinear_flow_agrees_with_scipy():
    field, y0 = van_der_pol(1000, 1), np.array([2.0, 0.0])
    solved = step(field, y0[None], [50.0])
    exact = solution(field, np.array([0, 50.0]), y0, "Radau")[-1]
    np.testing.assert_allclose(solved.end[0], exact, atol=1e-6)


def test_a_fast_growing_mode_fails_and_is_not_damped():
    solved = step(linear([[-1, 0], [-7e3, 7e3]]), np.array([[1.0, 1.001]]), [1.0])
    assert solved.failed.all()


def test_an_input_changes_linearly_within_an_interval():
    field, one = Field(np.ones(1), lambda p, x, u: (p[0] * u,)), np.ones((1, 1))
    solved = flow(field, 0 * one, 2 * one, 3 * one, np.array([2.0]), np.array([1e-8]))
    assert solved.end[0, 0] == pytest.approx(2 * 2 + 3 * 2**2 / 2)


@settings(max_examples=8)
@given(st.integers(0, 2**31), st.booleans())
def test_eliminating_the_states_gives_the_dense_least_squares_solution(seed, rates):
    rng, ts, window = np.random.default_rng(seed), np.linspace(0, 1, 6), 0.7
    runs = rng.normal(size=(2, 6, 2))
    posed = problem(ts, runs, 0.1, list(rng.normal(size=runs.shape)) if rates else None)
    states = posed.guess + 0.1 * rng.normal(size=posed.guess.shape)
    parts = linearise(linear(MATRIX), posed, states, parameters=False)
    eliminated = Elimination(parts, posed, Tolerances(window, np.ones(2)))

    def residuals(z):
        z = z.reshape(runs.shape)
        defects = z[:, :-1] @ scipy.linalg.expm(0.2 * MATRIX).T - z[:, 1:]
        slopes = z.reshape(-1, 2) @ MATRIX.T - posed.samples.dys if rates else []
        return np.concatenate([z - runs, defects * window / 0.2, slopes], None) / 0.1

    best = scipy.optimize.least_squares(residuals, states.ravel(), method="lm")
    found = states + eliminated.correction(eliminated.innovations)
    np.testing.assert_allclose(found.ravel(), best.x, atol=1e-3)
    assert np.sum(eliminated.innovations**2) == pytest.approx(2 * best.cost, rel=1e-3)


def test_the_estimate_and_its_covariance_are_those_of_single_shooting():
    rng, ts, truth = (
        np.random.default_rng(0),
        np.linspace(0, 8, 120),
        np.array([0.7, 1.3]),
    )
    runs = solution(van_der_pol(*truth), ts, [1.0, 0.0]) + 0.02 * rng.normal(
        size=(120, 2)
    )
    misfit = lambda x: (solution(van_der_pol(*x[:2]), ts, x[2:]) - runs).ravel() / 0.02
    best = scipy.optimize.least_squares(misfit, [*truth, 1, 0], diff_step=1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac))[:2])
    found = estimate(van_der_pol(0.1, 0.5), problem(ts, [runs], 0.02))
    assert found.exact
    assert np.all(np.abs(found.field.parameters - best.x[:2]) < 0.6 * errors)
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), errors, rtol=0.15)


def test_a_column_that_was_never_measured_is_recovered():
    rng, ts = np.random.default_rng(1), np.linspace(0, 12, 240)
    true = solution(van_der_pol(0.7, 1.3), ts, [1.0, 0.0])
    x = true[:, 0] + 0.01 * rng.normal(size=len(ts))
    guess, seen = np.c_[x, np.gradient(x, ts)], np.c_[x, np.nan * x]
    posed = problem(ts, [seen], 0.01, guess=guess, velocities=((0, 1, 1.0),))
    found = estimate(van_der_pol(0.3, 1.0), posed)
    np.testing.assert_allclose(found.field.parameters, [0.7, 1.3], atol=0.01)
    np.testing.assert_allclose(found.states, true, atol=0.015)


def test_only_a_wrong_field_is_said_to_leave_more_than_noise():
    ts, rng = np.linspace(0, 12, 120), np.random.default_rng(2)
    clean = [solution(van_der_pol(m, 1), ts, [1.0, 0.0]) for m in (0, 0.3)]
    noisy = lambda y: problem(ts, [y + 0.01 * rng.normal(size=y.shape)], 0.01)
    exact = lambda y: estimate(linear(MATRIX), noisy(y)).exact
    assert np.mean([exact(clean[0]) for _ in range(20)]) >= 0.95
    assert not exact(clean[1])


def test_a_chaotic_run_is_smoothed_from_end_to_end():
    rates = lambda p, x, y, z: (y - x, x * (2.8 - z) - y / 10, x * y - 0.8 / 3 * z)
    field, ts = Field(np.zeros(0), rates), np.linspace(0, 200, 700)
    true = solution(field, ts, [0.5, 0.7, 2.0])
    noisy = true + 0.02 * np.random.default_rng(3).normal(size=true.shape)
    assert np.std(smooth(field, problem(ts, [noisy], 0.02)).states - true) < 0.02 / 3


def test_the_robust_scale_and_the_redundancy_are_calibrated():
    e = np.random.default_rng(0).normal(size=40_000)
    assert _robust.scale(3 * e, len(e)) == pytest.approx(3, rel=0.02)
    assert _robust.scale(np.where(np.arange(len(e)) % 100, e, 1e6), len(e)) < 1.1
    assert _robust.redundancy(e[:, None]) == 1
    correlated = scipy.signal.lfilter([np.sqrt(0.75)], [1, -0.5], e)
    assert _robust.redundancy(correlated[:, None]) == pytest.approx(3, rel=0.1)


@given(st.integers(0, 2**31))
def test_stepwise_finds_the_best_subset_of_mildly_correlated_features(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(200, 6))
    y = x @ (rng.normal(size=6) * (rng.random(6) < 0.5)) + rng.normal(size=200)

    def total(keep):
        part = x[:, list(keep)]
        return np.sum((y - part @ np.linalg.lstsq(part, y)[0]) ** 2) + 8 * sum(keep)

    best = min(itertools.product([False, True], repeat=6), key=total)
    chosen, _ = stepwise(x.T @ x, x.T @ y, np.full(6, 8.0), np.zeros(6, bool))
    assert tuple(chosen) == best


def test_one_term_replaces_the_two_that_imitate_it():
    x = np.linspace(-0.7, 0.7, 200)
    design = 1e2 * np.stack([x, x**3, np.sin(x)], axis=1)
    start, penalties = np.array([True, True, False]), np.array([10.0, 12, 16])
    chosen, _ = stepwise(design.T @ design, design.T @ design[:, 2], penalties, start)
    assert chosen.tolist() == [False, False, True]


def test_an_orbit_of_two_samples_a_turn_is_mostly_followed():
    pull = lambda p, x, y: -p[0] / (x**2 + y**2) ** 1.5
    rates = lambda p, x, y, u, v: (u, v, x * pull(p, x, y), y * pull(p, x, y))
    field, ts = Field(np.ones(1), rates), np.arange(40) * 3.3
    true = solution(field, ts, [1.0, 0, 0, 1])
    noises = 0.06 * np.random.default_rng(0).normal(size=(10, *true.shape))
    errors = [
        np.std(smooth(field, problem(ts, [true + e], 0.06)).states - true)
        for e in noises
    ]
    assert np.sum(np.array(errors) < 0.06 / 3) >= 6


def test_the_start_of_a_fast_decay_is_influential_and_a_steady_swing_is_not():
    ts = np.linspace(0, 20, 200)
    swing = np.stack([np.cos(ts), np.sin(ts)], axis=1)
    assert not problem(ts, [swing] * 3, 0.01).influential().any()
    decay = np.column_stack([swing, np.exp(-5 * ts)])
    kept = problem(ts, [decay] * 3, 0.01).influential().reshape(3, -1)
    assert kept[:, :8].all() and not kept[:, 20:].any()


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_a_difference_step_follows_the_size_of_its_parameter(size):
    field = Field(
        np.array([size, 1e-14]), lambda p, x: (np.sin(p[0] / size * x) + p[1] * x,)
    )
    x = np.linspace(0.1, 1, 5)
    slopes = field.sensitivity(x[:, None], np.ones((5, 1, 1)))[:, 0]
    np.testing.assert_allclose(slopes, np.c_[x * np.cos(x) / size, x], rtol=1e-5)


@pytest.mark.filterwarnings("error")
def test_an_estimate_says_whether_it_converged_and_a_wild_field_does_not_warn(
    monkeypatch,
):
    ts = np.linspace(0, 8, 60)
    posed = problem(ts, [solution(van_der_pol(0.7, 1.3), ts, [1.0, 0.0])], 0.01)
    assert estimate(van_der_pol(0.1, 0.5), posed).result == RESULTS.successful
    wild = Field(np.ones(1), lambda p, x, v: (np.exp(400 * p[0] * x), v))
    assert not smooth(wild, posed).exact
    monkeypatch.setattr("conserve._estimate._least_squares._MAX_STEPS", 1)
    assert estimate(van_der_pol(0.1, 0.5), posed).result == RESULTS.max_steps_reached
