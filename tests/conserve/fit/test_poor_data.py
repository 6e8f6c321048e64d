import jax
import numpy as np
import pytest
import scipy.integrate
import sympy

import conserve

KEY = jax.random.key(0)


def solve(field, y0, ts):
    return scipy.integrate.odeint(
        lambda y, t: field(*y), y0, ts, rtol=1e-10, atol=1e-11
    )


def noisy(ys, size):
    return ys + size * np.random.default_rng(0).normal(size=np.shape(ys))


def coefficients(model):
    return [
        {str(term): float(c) for term, c in rate.as_coefficients_dict().items()}
        for rate in model.equations
    ]


def test_nine_samples_give_a_total_and_two_rates():
    ts = np.linspace(0, 16, 9)
    ys = solve(
        lambda a, b, c: (-0.3 * a, 0.3 * a - 0.15 * b, 0.15 * b), [100, 0, 0], ts
    )
    model = conserve.fit(
        conserve.Trajectories(ts, [noisy(ys, 0.3)], names=[*"ABC"]), key=KEY
    )
    expected = [{"A": -0.3}, {"A": 0.3, "B": -0.15}, {"B": 0.15}]
    assert coefficients(model) == [pytest.approx(x, rel=0.02) for x in expected]
    assert "Enforced: A + B + C" in str(model)


def test_bodies_that_warm_in_coarse_steps_get_linear_equations():
    field = lambda a, b: (0.5 - 0.014 * a + 0.004 * b, 0.105 + 0.004 * a - 0.009 * b)
    ys = noisy(solve(field, [21, 21], ts := np.linspace(0, 600, 600)), 0.03)
    data = conserve.Trajectories(ts, [0.32 * np.round(ys / 0.32)], names=["a", "b"])
    first, second = coefficients(conserve.fit(data, key=KEY))
    assert first == pytest.approx({"1": 0.5, "a": -0.014, "b": 0.004}, rel=0.05)
    assert second == pytest.approx({"1": 0.105, "a": 0.004, "b": -0.009}, rel=0.1)


def test_what_is_held_out_is_motion_and_not_the_final_plateau():
    from conserve._data._trajectories import flatten
    from conserve._fit._held_out import split

    ys = np.exp(-(ts := np.linspace(0, 50, 1000)))[:, None]
    held, _ = split(flatten(conserve.Trajectories(ts, [ys])), np.random.default_rng(0))
    assert np.ptp(ys[held]) > 0.05 * ys.std()


def test_a_model_that_cannot_forecast_says_so_first_and_shows_no_equations():
    walk = np.cumsum(noisy(np.zeros((200, 1)), 1), axis=0)
    with pytest.warns(match="cannot forecast"):
        data = conserve.Trajectories(np.arange(200), [walk % 7 + noisy(0 * walk, 1)])
        model = conserve.fit(data, key=KEY, effort=0.01)
    assert str(model).startswith("Do not trust") and "' =" not in str(model)


@pytest.mark.slow
def test_the_printed_equations_predict_as_the_model_does(x64):
    field = lambda a, b, c: (
        3 / (1 + c**9) - 0.4 * a,
        0.5 * a - 0.4 * b,
        0.5 * b - 0.4 * c,
    )
    ys = solve(field, [1, 1, 1], ts := np.linspace(0, 60, 600))
    data = conserve.Trajectories(ts, [noisy(ys, 0.002)], names=[*"abc"])
    model = conserve.fit(data, key=KEY, n_invariants=0)
    printed = solve(sympy.lambdify(sympy.symbols("a b c"), model.equations), ys[0], ts)
    error = lambda prediction: np.sqrt(np.mean((prediction - ys) ** 2))
    assert error(printed) < 2 * error(model.predict(ts, ys[0])) + 0.002
