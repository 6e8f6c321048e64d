import dataclasses

import numpy as np
import pytest
import sympy

import conserve
import systems
from experiments.baselines import linear
from experiments.recording import Protocol
from experiments.suites import coverage, driven, odebench, recordings


def dropped_frames():
    ts = np.delete(np.arange(500) * 0.02, [50, 51, 400])
    return conserve.Trajectories(ts, [np.cos(3 * ts)[:, None]])


def test_windows_follow_the_training_data_and_see_only_their_past():
    training, windows = Protocol(1.0).split(dropped_frames())
    assert len(training.ts[0]) == 347 == len(windows[0].history.ts)
    assert [len(window.ts) for window in windows] == [50, 49, 50]
    for history, ts, _ in windows:
        assert ts[0] - history.ts[-1] == pytest.approx(0.02)


def test_an_autoregression_continues_a_cosine_and_persistence_does_not():
    data, protocol = dropped_frames(), Protocol(1.0)
    training, windows = protocol.split(data)
    errors = lambda method: protocol.errors(
        method(training, protocol, 0), windows, data
    )
    assert max(errors(linear.autoregression)) < 0.02 < min(errors(linear.persistence))


@pytest.mark.parametrize("name", systems.DRIVEN)
def test_a_driven_systems_equations_are_its_field(name):
    system = systems.DRIVEN[name]
    symbols = sympy.symbols([*system.names, *system.input_names])
    z = np.random.default_rng(0).uniform(0.5, 1, len(symbols))
    stated = sympy.lambdify(symbols, sympy.sympify(system.equations))(*z)
    np.testing.assert_allclose(system.field(z[:-1], z[-1:]), stated)


def test_weak_sindy_with_control_finds_the_converters_six_terms():
    weak_sindy = pytest.importorskip("experiments.baselines.weak_sindy")
    data = dataclasses.replace(systems.DRIVEN["converter"], n_runs=5).observe(7)
    np.random.seed(0)
    [(*_, model)] = weak_sindy.candidates(data, [weak_sindy.Library(2)], [4], [0.1])
    found = np.sort(model.coefficients[model.coefficients != 0])
    np.testing.assert_allclose(found, [-10, -2, -2, 2, 5, 10], rtol=0.03)


def test_terms_are_compared_multiplied_out():
    assert driven.terms(["9.9*i - 10.1*i*u"]) == driven.terms(["10*(1 - u)*i"])
    assert driven.terms(["9.9*i"]) != driven.terms(["10*(1 - u)*i"])


def test_coefficients_are_scored_at_the_formulas_scale():
    x, y = sympy.symbols("x y")
    formula, errors = x**2 + 2.1 * y**2, {x**2: 0.0, y**2: 0.05}
    assert coverage.z_scores(formula, errors, 3 * x**2 + 6 * y**2) == pytest.approx([2])
    assert coverage.z_scores(formula, errors, x**2 + y**4) is None


def test_r_squared_sums_over_columns_and_fails_a_failed_rollout():
    true = np.array([[1.0, 3], [-1, -3]])
    assert odebench.r_squared(true * [0, 1], true) == pytest.approx(0.9)
    assert odebench.r_squared(true * np.nan, true) == -np.inf


def test_an_energy_is_compared_at_the_published_scale():
    energy = sympy.sympify("theta_dot**2 + 129.28*cos(theta) + 3")
    text = recordings.beside(energy, recordings.ENERGIES["pendulum_angle.csv"])
    assert "2 terms" in text and "+1.00%" in text
