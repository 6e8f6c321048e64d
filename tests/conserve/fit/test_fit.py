import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import sympy

import conserve
import systems

KEY = jax.random.key(0)
PENDULUM = dataclasses.replace(systems.SYSTEMS["pendulum"], n_runs=24)
SPRING = dataclasses.replace(systems.SYSTEMS["spring"], n_runs=24, horizon=20.0)


def fit(data, **options):
    return conserve.fit(data, key=KEY, **options)


def errors(model, system):
    """The median state error, and the violation."""
    ts, true = system.test(7)
    predicted = np.asarray(model.predict(ts, true[:, 0]), float)
    change = system.invariant_values(predicted) - system.invariant_values(true)
    return np.median(np.mean((predicted - true) ** 2, (1, 2))), np.mean(change**2)


@pytest.fixture(scope="module")
def model():
    return fit(PENDULUM.observe(7, derivatives=False))


def test_states_alone_give_an_accurate_model_that_conserves_better(model):
    free = fit(PENDULUM.observe(7, derivatives=False), n_invariants=0)
    (error, violation), (_, free_violation) = (
        errors(m, PENDULUM) for m in (model, free)
    )
    assert (model.n_invariants, free.n_invariants) == (1, 0)
    assert error < 1e-5 and violation < free_violation / 5
    assert free.invariants(jnp.ones(2)).shape == (0,)


def test_predictions_stay_on_the_level_set_to_rounding(model, dtype):
    ys = model.predict(np.linspace(0, 300, 50), [1.0, 0.3])
    assert ys.shape == (50, 2) and ys.dtype == dtype
    assert np.ptp(model.invariants(ys)) < 50 * jnp.finfo(dtype).eps


def test_the_field_is_in_the_users_units(model):
    y = np.array([0.8, -0.5])
    np.testing.assert_allclose(model.field(0.0, y, None), PENDULUM.field(y), atol=2e-3)


def test_predict_works_under_jit_and_has_the_true_derivative(model, x64):
    end = lambda y0: model.predict([0.0, 2.0], y0)[-1, 0]
    y0, steps = np.array([1.0, 0.3]), 1e-4 * np.eye(3, 2, -1)
    gradient = eqx.filter_jit(jax.grad(end))(jnp.asarray(y0))
    true = PENDULUM.integrate(np.array([0.0, 2.0]), y0 + steps)[:, -1, 0]
    np.testing.assert_allclose(gradient, (true[1:] - true[0]) / 1e-4, atol=1e-2)


def test_the_same_key_gives_the_same_model(model):
    assert eqx.tree_equal(model, fit(PENDULUM.observe(7, derivatives=False)))


def test_a_fit_whose_field_keeps_its_laws_compiles_nothing(compilations):
    data = dataclasses.replace(systems.SYSTEMS["duffing"], n_runs=20).observe(8)
    model = fit(data)
    assert model.n_invariants == 1 and compilations == []
    x, v = sympy.symbols("x v")
    assert model.equations == [v, x - x**3] and "v' = -x**3 + x" in str(model)


def test_runs_of_twenty_lengths_are_predicted_and_forecast_in_two_compilations(
    compilations,
):
    data = SPRING.observe(9)
    model = fit(data, n_invariants=0)
    for length in np.geomspace(5, 3000, 20).astype(int):
        ts = np.linspace(10, 11, length)
        history = conserve.Trajectories(data.ts[0][:length], [data.ys[0][:length]])
        # With `atol`, a prediction is compiled however short it is.
        assert model.predict(ts, [1.0, 0.3], atol=1e-6).shape == (length, 2)
        assert model.forecast(history, ts, atol=1e-6).shape == (1, length, 2)
    assert 1 <= compilations.count("jit(_rollouts)") == len(compilations) <= 2


def test_the_equations_are_the_field_in_any_units():
    data, scale = PENDULUM.observe(7), np.array([1, 250.0])
    model = fit(
        conserve.Trajectories(
            data.ts[0] / 4, np.array(data.ys) * scale, names=["a", "b"]
        )
    )
    rates = sympy.lambdify("a, b", model.equations)(0.8, 100.0)
    np.testing.assert_allclose(rates, [4 * 0.4, -1000 * np.sin(0.8)], rtol=1e-3)
    np.testing.assert_allclose(rates, model.field(0, np.array([0.8, 100.0])), rtol=1e-3)


def test_own_terms_reach_the_field(kinked):
    q, p = sympy.symbols("q p")
    model = fit(
        kinked.observe(7, noise=1e-3), n_invariants=0, terms=[abs(p) * q, abs(q) * p]
    )
    assert [e.as_coefficients_dict().keys() for e in model.equations] == [
        {p, abs(p) * q},
        {q, abs(q) * p},
    ]


def test_a_forecast_starts_far_closer_to_the_truth_than_one_sample(model):
    ts, true = PENDULUM.test(8)
    noisy = true + 0.03 * np.random.default_rng(0).normal(size=true.shape)
    noisy[:, 5:20, 0] = np.nan
    history = conserve.Trajectories(
        ts[:100], noisy[:, :100, ::-1], names=model.names[::-1]
    )
    error = lambda ys, rows: np.sqrt(np.mean((ys - true[:, rows]) ** 2))
    naive = error(model.predict(ts[99:], noisy[:, 99]), slice(99, None))
    assert error(model.forecast(history, ts[120:]), slice(120, None)) < naive / 4
    assert error(model.forecast(history, ts[30:80]), slice(30, 80)) < 0.008


def test_samples_spread_as_the_closed_form_of_a_decay_says():
    rng, ts = np.random.default_rng(0), np.linspace(0, 3, 40)
    starts = rng.uniform(1, 2, (12, 1))
    clean = starts * np.exp(-0.7 * ts)
    noisy = clean + 0.01 * rng.normal(size=clean.shape)
    model = fit(conserve.Trajectories(ts, noisy[..., None]), noise=0.01)
    # The Fisher information of the rate, with each run's start unknown.
    weight = np.exp(-1.4 * ts)
    information = (
        np.sum(starts**2)
        * (weight @ (ts - np.average(ts, weights=weight)) ** 2)
        / 0.01**2
    )
    ys = model.sample([0.0, 2.0], [1.5], key=KEY, n=400)
    assert ys.shape == (400, 2, 1)
    rates = -np.log(ys[:, 1, 0] / 1.5) / 2
    assert rates.std() == pytest.approx(information**-0.5, rel=0.15)
    assert abs(rates.mean() - 0.7) < 3 * information**-0.5


def test_a_stated_noise_sets_the_uncertainty():
    data = SPRING.observe(7, noise=1e-5, derivatives=False)
    spread = lambda noise: np.linalg.norm(
        fit(data, n_invariants=0, noise=noise)._uncertainty.field
    )
    assert spread(1e-4) / spread(1e-5) == pytest.approx(10, rel=0.15)


def test_rate_equations_keep_the_moieties():
    data = dataclasses.replace(systems.SYSTEMS["enzyme"], n_runs=12).observe(
        7, derivatives=False
    )
    moieties = np.array([[1.0, 0, 1, 0], [0, 1, 1, 1]])
    model = fit(data, invariants=lambda y: moieties @ y)
    e, s, c, _ = sympy.symbols("E S C P")
    assert [x.as_coefficients_dict().keys() for x in model.equations] == [
        {e * s, c}
    ] * 3 + [{c}]
    rates = model.field.field(0.0, np.array([0.5, 2, 0.2, 0.3]))
    np.testing.assert_allclose(moieties @ rates, 0, atol=1e-5)


def test_a_linear_law_that_the_data_break_is_still_kept_by_the_equations():
    model = fit(SPRING.observe(7)[0], invariants=lambda y: y[0] + 2 * y[1], effort=0.01)
    first, second = sympy.lambdify("q, p", model.equations)(0.3, 0.9)
    assert abs(first) > 0.1 and first + 2 * second == pytest.approx(0, abs=5e-3)


def test_a_stiff_field_is_recovered():
    matrix = np.array([[-0.5, 0.2], [60, -60]])
    ts, rng = np.linspace(0, 6, 60), np.random.default_rng(0)
    flows = scipy.linalg.expm(ts[:, None, None] * matrix)
    ys = np.einsum("tij,nj->nti", flows, rng.uniform(0, 2, (20, 2)))
    model = fit(
        conserve.Trajectories(ts, ys + 1e-4 * rng.normal(size=ys.shape)), n_invariants=0
    )
    np.testing.assert_allclose(
        jax.jacfwd(lambda y: model.field(0.0, y))(jnp.ones(2)), matrix, rtol=0.03
    )


def test_positions_alone_are_fitted_and_forecast():
    ts = np.linspace(0, 30, 600)
    true = np.exp(-0.03 * ts) * np.cos(2 * ts)
    noisy = true + 0.01 * np.random.default_rng(0).normal(size=600)
    history = conserve.Trajectories(ts[:450], [noisy[:450, None]], names="x")
    model = fit(history.with_velocities())
    assert model.equations[0] == sympy.Symbol("x_dot") and np.isnan(
        model.held_out_error[1]
    )
    np.testing.assert_allclose(
        model.forecast(history, ts[450:])[0, :, 0], true[450:], atol=5e-3
    )


def test_a_law_without_a_formula_does_not_spoil_an_exact_field():
    # v² exp(-x³ / 5) + 2 ∫ x exp(-x³ / 5) dx is conserved.
    field = lambda y: np.stack(
        [y[..., 1], y[..., 0] * (0.3 * y[..., 0] * y[..., 1] ** 2 - 1)], -1
    )
    model = fit(dataclasses.replace(SPRING, field=field).observe(7))
    assert "Not enforced: (no short formula)" in str(model)


def test_printing_says_what_was_kept_and_the_held_out_error(model):
    assert "Enforced: omega**2/2 - cos(theta)" in str(model)
    assert "4 held-out runs" in str(model)
    assert np.all((model.held_out_error > 0.009) & (model.held_out_error < 0.03))


def test_a_notebook_typesets_the_equations_and_the_laws(model):
    assert r"$$\frac{d}{dt} \theta = \omega$$" in model._repr_markdown_()
    data = PENDULUM.observe(7)
    data = conserve.Trajectories(data.ts, data.ys, names=["$\\oops{", "x_dot"])
    formula, text = conserve.discover(data, key=KEY)._repr_markdown_().split("\n\n", 1)
    assert r"\dot{x}^{2}" in formula and r"\cos{\left(\text{“oops”} \right)}" in formula
    assert text.startswith("    Found 1 invariant.")


def test_a_start_far_outside_the_data_warns(model):
    with pytest.warns(UserWarning, match="omega = 9 is far outside"):
        model.predict([0.0, 0.1], [0.0, 9.0])


@pytest.mark.parametrize(
    "ts, y0, message",
    [
        ([0.0, 1.0], [1.0, 2.0, 3.0], "state of 2 numbers"),
        ([0.0, 1.0], [1.0, np.nan], "not finite"),
        ([0.0, 2.0, 1.0], [1.0, 0.0], "increasing or decreasing"),
        (1.0, [1.0, 0.0], "vector of times"),
    ],
)
def test_predict_refuses_bad_input(model, ts, y0, message):
    with pytest.raises(ValueError, match=message):
        model.predict(ts, y0)


@pytest.mark.slow
def test_any_units_epoch_times_and_a_constant_column_work_in_float32():
    scale, offset = np.array([1e5, 1e-4, 1]), np.array([2e6, 0, 7.5])
    to_user = lambda y: np.concatenate([y, 0 * y[..., :1]], -1) * scale + offset
    data, (ts, true) = SPRING.observe(7), SPRING.test(7)
    rates = (to_user(np.array(data.dys)) - offset) / 0.01
    ys = to_user(np.array(data.ys))
    model = fit(conserve.Trajectories(1.7e9 + 0.01 * data.ts[0], ys, rates))
    predicted = model.predict(1.8e9 + 0.01 * ts, to_user(true[:, 0]))
    assert np.mean(((predicted - to_user(true)) / scale) ** 2) < 1e-5


def test_messy_data_keep_the_count_and_the_accuracy():
    rng, data = np.random.default_rng(0), systems.SYSTEMS["pendulum"].observe(7)
    ys = np.array(data.ys)
    ys += (rng.random(ys.shape) < 0.01) * rng.normal(0, 10, ys.shape)
    ys[rng.random(ys.shape) < 0.05] = np.nan
    kept = rng.random(ys.shape[:2]) < 0.5
    runs = [y[rows] for y, rows in zip(ys, kept, strict=True)]
    ts = [data.ts[0][rows] for rows in kept]
    model = fit(conserve.Trajectories(ts, runs), effort=0.2)
    assert model.n_invariants == 1 and errors(model, PENDULUM)[0] < 3e-4


def test_many_short_runs_with_gaps_are_enough():
    data = dataclasses.replace(PENDULUM, n_runs=500, n_times=7, duration=0.6).observe(7)
    ys = np.array(data.ys)
    ys[np.random.default_rng(0).random(ys.shape) < 0.3] = np.nan
    model = fit(conserve.Trajectories(data.ts, ys))
    assert model.n_invariants == 1 and errors(model, PENDULUM)[0] < 3e-3


def test_a_single_run_is_fitted_and_explained():
    model = fit(SPRING.observe(7)[0], effort=0.01)
    assert model.n_invariants == 0 and "so few runs" in str(model)
    assert np.all(model.held_out_error < 0.03)


@pytest.mark.slow
def test_a_leaking_law_is_enforced_only_if_the_user_asks():
    leaky = lambda y: SPRING.field(y) - 0.005 * y
    data = dataclasses.replace(SPRING, field=leaky).observe(7)
    chosen, asked = fit(data), fit(data, n_invariants=1)
    assert (chosen.n_invariants, asked.n_invariants) == (0, 1)
    assert "Not enforced" in str(chosen) and "approximate" in str(chosen)
    radius = lambda m: np.linalg.norm(m.predict([0.0, 10.0], [1.0, 0.0])[-1])
    assert radius(chosen) == pytest.approx(np.exp(-0.05), abs=5e-3)
    assert radius(asked) == pytest.approx(1, abs=5e-3)


def test_given_invariants_are_enforced_and_shape_the_field():
    energy = lambda y: y[1] ** 2 / 2 - jnp.cos(y[0])
    model = fit(PENDULUM.observe(7), invariants=energy)
    error, violation = errors(model, PENDULUM)
    assert model.invariants is energy and error < 1e-5 and violation < 1e-12


def test_a_large_state_is_reduced_and_keeps_its_sum():
    rod = dataclasses.replace(
        systems.SYSTEMS["heat"], n_runs=24, n_times=17, duration=1.6
    )
    model = fit(rod.observe(7), effort=0.02)
    error, violation = errors(model, rod)
    assert "coordinates" in str(model) and error < 2e-5 and violation < 1e-9


@pytest.mark.parametrize(
    "options, message",
    [
        ({"effort": 0.0}, "positive"),
        ({"latent_size": 3}, "from 1 to 2"),
        ({"n_invariants": 2}, "room for"),
        ({"invariants": lambda y: y, "n_invariants": 1}, "returns 2 values"),
        ({"invariants": lambda y: jnp.log(y[0])}, "not finite"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(SPRING.observe(7), **options)
