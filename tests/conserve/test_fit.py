import dataclasses
import runpy
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conserve
import systems
from conserve._fit._features import PaddedPath

KEY = jax.random.key(0)
PENDULUM = dataclasses.replace(systems.SYSTEMS["pendulum"], n_runs=24)
SPRING = dataclasses.replace(systems.SYSTEMS["spring"], n_runs=24, horizon=20.0)

# No path fits this field, so a network is trained.
KINKED = dataclasses.replace(
    SPRING,
    field=lambda y: SPRING.field(y) - 0.5 * np.abs(y[..., ::-1]) * y,
    n_runs=8,
    n_times=17,
    duration=2.0,
)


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
    end = lambda y0: model.predict([0.0, 2.0], y0, adjoint=diffrax.ForwardMode())[-1]
    y0, step = np.array([1.0, 0.3]), np.array([1e-4, 0])
    slope = eqx.filter_jit(lambda y: jax.jvp(end, (y,), (jnp.asarray(step),))[1])(y0)
    true = PENDULUM.integrate(np.array([0.0, 2.0]), np.stack([y0, y0 + step]))[:, -1]
    np.testing.assert_allclose(slope, true[1] - true[0], atol=1e-6)


def test_the_same_key_gives_the_same_model(model):
    assert eqx.tree_equal(model, fit(PENDULUM.observe(7, derivatives=False)))


def test_a_second_fit_on_other_data_of_the_same_shape_compiles_nothing(
    model, compilations
):
    cubic = lambda y: PENDULUM.field(y) * (1 + 0.2 * y[..., :1] ** 2)
    other = fit(
        dataclasses.replace(PENDULUM, field=cubic).observe(8, derivatives=False)
    )
    assert compilations == []
    shape = lambda m: m._dynamics.field.path.coefficients.shape
    assert shape(other) != shape(model)


def test_predicting_at_other_times_of_the_same_length_compiles_nothing(
    model, compilations
):
    model.predict(np.linspace(0, 1, 13), [1.0, 0.3])
    assert "jit(_rollouts)" in compilations
    compilations.clear()
    model.predict(list(np.geomspace(50, 2, 13)), jnp.asarray(np.float32([0.5, 0])))
    assert compilations == []


def test_printing_says_what_was_kept_and_the_held_out_error(model):
    assert "Enforced: omega**2/2 - cos(theta)" in str(model)
    assert "4 held-out runs" in str(model)
    assert np.all((model.held_out_error > 0.009) & (model.held_out_error < 0.03))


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
    assert model.n_invariants == 0 and "One run" in str(model)
    assert np.all(model.held_out_error < 0.03)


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


def test_a_latent_size_bends_the_components_around_a_curved_sheet():
    lift = lambda y: np.concatenate([y, y + 0.7 * y[..., ::-1] ** 2], -1)
    data, (ts, true) = SPRING.observe(7, noise=1e-3), SPRING.test(7)
    data = conserve.Trajectories(data.ts, lift(np.array(data.ys)))
    model = fit(data, n_invariants=0, latent_size=2, effort=0.3)
    predicted = model.predict(ts[:30], lift(true[:, 0]))
    assert model._dynamics.latent.bend is not None
    assert np.mean((predicted - lift(true[:, :30])) ** 2) < 2e-3


def test_a_fit_resumes_from_its_checkpoints_and_refuses_those_of_other_data(tmp_path):
    options = {"n_invariants": 0, "effort": 0.02, "checkpoint": tmp_path}
    first = fit(KINKED.observe(7, noise=0), **options)
    assert {path.name for path in tmp_path.iterdir()} == {"derivatives", "solver"}
    assert eqx.tree_equal(first, fit(KINKED.observe(7, noise=0), **options))
    with pytest.raises(ValueError, match="checkpoint"):
        fit(KINKED.observe(8, noise=0), **options)


def test_a_second_fit_that_trains_a_network_compiles_nothing(compilations, monkeypatch):
    paths = []
    padded = lambda path: paths.append(path) or PaddedPath(path)
    monkeypatch.setattr("conserve._fit._network.PaddedPath", padded)
    for seed in (7, 8):
        compilations.clear()
        fit(KINKED.observe(seed, noise=0), n_invariants=0, effort=0.02)
    assert compilations == []
    assert paths[0].coefficients.shape != paths[1].coefficients.shape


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


def test_the_measured_pendulum_example_meets_its_figures(
    data_dir, monkeypatch, request
):
    monkeypatch.setattr(sys, "argv", ["example", str(data_dir / "pendulum.csv")])
    script = request.config.rootpath / "examples" / "measured_pendulum.py"
    result = runpy.run_path(str(script))
    assert np.corrcoef(result["ranks"])[0, 1] > 0.99
    assert np.sqrt(np.mean(result["error"] ** 2)) < 0.1
