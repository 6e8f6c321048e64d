import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import conserve
from conserve._data._coordinates import choose_coordinates
from conserve._data._observations import observe
from conserve._estimate import AbstractField
from conserve._fields import Context, Frame, Mechanisms
from conserve._fields._mechanical import flows
from systems import DRIVEN, lorenz, lotka_volterra
from systems.rigs import RIGS


def proposed(data):
    """The first mechanical field, its frame and its problem."""
    o = observe(data)
    c = choose_coordinates(o)
    mechanisms = Mechanisms(Context(o, c, [], None, 1.0, np.random.default_rng(0)))
    problem = mechanisms.problem
    candidate = next(mechanisms.candidates(problem, False), None)
    symbols = sympy.symbols([*data.names, *data.input_names])
    origin, scale = np.r_[c.origin, c.input_origin], np.r_[c.scale, c.input_scale]
    w = np.hstack([problem.guess, problem.samples.us])[::50]
    return candidate and (
        candidate.estimate.field,
        Frame(origin, scale, c.time, symbols),
        w,
    )


def start(name, samples):
    data = RIGS[name].observe(7)
    return conserve.Trajectories(
        data.ts[0][:samples], [data.ys[0][:samples]], names=data.names
    )


@pytest.fixture(scope="module")
def fitted():
    return {
        "angles": proposed(start("dropped-frames", 500).with_velocities()),
        "pixels": proposed(start("pixels-at-30-hz", 600).with_velocities()),
        "driven": proposed(DRIVEN["torque"].observe(7)[:4]),
    }


KINDS = pytest.mark.parametrize("name", ["angles", "pixels", "driven"])


def test_the_field_is_that_of_the_true_double_pendulum(fitted):
    field, frame, w = fitted["angles"]
    true = np.array(
        [RIGS["dropped-frames"]._field(0, y) for y in frame.origin + frame.scale * w]
    )
    error = field(w) * frame.scale / frame.time - true
    assert np.all(error.std(axis=0) < 0.005 * true.std(axis=0))


@KINDS
def test_the_sensitivity_is_that_of_finite_differences(fitted, name):
    field, _, w = fitted[name]
    size = field.coordinates.size
    matrix = np.random.default_rng(0).normal(size=(len(w), size, size))
    expected = AbstractField.sensitivity(field, w, matrix)
    np.testing.assert_allclose(
        field.sensitivity(w, matrix), expected, atol=1e-4 * np.abs(expected).max()
    )


@KINDS
def test_the_equations_are_the_field(fitted, name):
    field, frame, w = fitted[name]
    equations = field.equations(frame, np.diag(0 * field.parameters))
    rates = sympy.lambdify(frame.symbols, equations)(
        *(frame.origin + frame.scale * w).T
    )
    ours = field(w) * frame.scale[: len(rates)] / frame.time
    assert np.all(np.abs(np.transpose(rates) - ours) < 1e-3 * ours.std(axis=0))


@pytest.mark.parametrize("name", ["angles", "driven"])
def test_the_energy_changes_only_by_friction_and_power(fitted, name):
    field, _, w = fitted[name]
    step = np.pad(field(w), ((0, 0), (0, w.shape[1] - field.coordinates.size))) * 1e-6
    change = (flows(field, w + step)[0] - flows(field, w - step)[0]) / 2e-6
    _, _, losses, powers = flows(field, w)
    assert losses.min() >= 0 < losses.max()
    np.testing.assert_allclose(
        change, powers.sum(axis=0) - losses.sum(axis=0), atol=1e-7
    )


@KINDS
def test_jax_computes_what_numpy_does(fitted, name, dtype):
    field, _, w = fitted[name]
    result = jax.jit(lambda field, w: field(w, jnp))(field, jnp.asarray(w, dtype))
    assert result.dtype == dtype
    np.testing.assert_allclose(result, field(w), atol=1e3 * np.finfo(dtype).eps)


def test_friction_that_is_tuned_below_zero_adds_no_energy(fitted, x64):
    field, _, w = fitted["driven"]
    negative, none = (
        field.with_parameters(np.append(field.parameters[:-1], c)) for c in (-1.0, 0.0)
    )
    np.testing.assert_allclose(negative(jnp.asarray(w), jnp), none(w), atol=1e-12)


def test_velocities_are_recognised_in_any_order_and_units():
    data = DRIVEN["torque"].observe(7)[:4]
    ys = [y[:, ::-1] * (180 / np.pi, 1) for y in data.ys]
    field, frame, _ = proposed(
        conserve.Trajectories(data.ts, ys, names=["w", "q"], inputs=data.inputs)
    )
    energy, _ = field.summary(frame, np.diag(0 * field.parameters)).balance
    weight = float(sympy.sympify(energy).coeff(sympy.cos(frame.symbols[1])))
    assert weight == pytest.approx(-((180 / np.pi) ** 2), rel=0.005)


@pytest.mark.parametrize("system", [lorenz, lotka_volterra])
def test_no_mechanism_is_proposed_without_velocities(system):
    assert proposed(system.observe(7, derivatives=False)[:5]) is None


def swing(acceleration, start, duration, noise):
    """The true positions at 50 Hz, and a recording of their first four fifths."""
    ts, f = np.arange(50 * duration) / 50, lambda t, y: [y[1], acceleration(*y)]
    q = solve_ivp(f, (0, duration), start, "DOP853", ts, rtol=1e-9, atol=1e-9).y[0]
    ys = q[: 40 * duration] + noise * np.random.default_rng(5).normal(
        size=40 * duration
    )
    return ts, q, ys[:, None]


def fit(ts, ys):
    data = conserve.Trajectories(ts[: len(ys)], [ys], names=["q"]).with_velocities()
    return conserve.fit(data, key=jax.random.key(0)), data


@pytest.mark.parametrize(
    "where, force",
    [
        ("in its potential", lambda q, v: 8 * q * np.exp(-9 * (q - 0.4) ** 2) + v / 10),
        (
            "for friction",
            lambda q, v: np.tanh(10 * v) * (0.1 + np.exp(-((abs(v) - 4) ** 2) / 4)),
        ),
    ],
)
def test_a_network_keeps_the_balance(where, force, tmp_path):
    ts, _, ys = swing(lambda q, v: -9 * q - force(q, v), [3, 0], 35, 5e-4)
    conserve.save(tmp_path / "m", fit(ts, ys)[0])
    model = conserve.load(tmp_path / "m")
    assert f"a network {where}" in repr(model) and "1 balance" in repr(model)
    assert model.equations is None and model.held_out_error[0] < 0.02
    # Far outside the data too.
    field, w = model._dynamics.field, 5 * np.random.default_rng(0).normal(size=(500, 2))
    dt = 1e-6 / (1 + np.abs(field(w)).max(axis=1))
    after, before = (flows(field, w + s * dt[:, None] * field(w))[0] for s in (1, -1))
    losses = flows(field, w)[2]
    assert losses.min() >= 0
    error = np.abs((after - before) / (2 * dt) + losses.sum(axis=0))
    assert np.all(error < 1e-4 + 1e-14 * np.abs(after) / dt)


def test_a_forecast_continues_a_wrapped_angle_from_its_last_sample(x64):
    ts, q, ys = swing(lambda q, v: -20 * np.sin(q) - 0.1 * v, [1.5, 0], 15, 2e-3)
    model, data = fit(ts, np.degrees(ys) % 360)
    future = np.asarray(model.forecast(data, ts[len(ys) :]))[0, :, 0]
    expected = np.degrees(q[len(ys) :]) + 360 * (ys[-1] < 0)
    np.testing.assert_allclose(future, expected, atol=0.2)


def test_a_forecast_passes_over_the_time_before_the_release(x64):
    ts, q, ys = swing(lambda q, v: -20 * np.sin(q) - 0.1 * v, [1.5, 0], 15, 2e-3)
    held = np.vstack([1.5 + 2e-3 * np.random.default_rng(1).normal(size=(100, 1)), ys])
    model, _ = fit(ts, held)
    history = conserve.Trajectories(ts[:150], [held[:150]], names=["q"])
    future = model.forecast(history, ts[150:300])[0, :, 0]
    np.testing.assert_allclose(future, q[50:200], atol=0.01)
    np.testing.assert_allclose(
        model.forecast(history, ts[:2])[0, 0], [1.5, 0], atol=0.01
    )


@pytest.mark.filterwarnings("error:The state of a history")
def test_a_forecast_has_the_right_speed_from_every_last_sample_of_a_swing(x64):
    force = lambda q, v: -20 * np.sin(q) - 0.1 * v
    model, _ = fit(*swing(force, [1.5, 0], 15, 2e-3)[::2])
    # So closely sampled, the angle stays within the noise for five samples at a turn.
    ts, rates = 0.01 * np.arange(260), lambda t, y: [y[1], force(*y)]
    true = solve_ivp(rates, (0, ts[-1]), [1.0, 0], t_eval=ts, rtol=1e-10).y.T
    angles = true[:, :1] + 0.01 * np.random.default_rng(0).normal(size=(260, 1))
    ends = range(180, 260)
    history = conserve.Trajectories(
        [ts[:n] for n in ends], [angles[:n] for n in ends], names=["q"]
    )
    starts = model.forecast(history, ts[179:259, None])[:, 0]
    np.testing.assert_allclose(starts, true[179:259], atol=0.03)


def test_fit_warns_of_missing_velocities_before_it_works(monkeypatch):
    monkeypatch.setattr("conserve._fit._fit.choose_coordinates", lambda *_: 1 / 0)
    with pytest.warns(match="with_velocities"), pytest.raises(ZeroDivisionError):
        conserve.fit(start("dropped-frames", 500), key=jax.random.key(0))


def test_a_model_of_a_tracked_bob_forecasts_and_survives_saving(tmp_path, x64):
    whole, data = RIGS["pixels-at-30-hz"].observe(7), start("pixels-at-30-hz", 600)
    model = conserve.fit(data.with_velocities(), key=jax.random.key(0), n_invariants=0)
    assert "mechanical" in repr(model)
    conserve.save(tmp_path / "bob.conserve", model)
    loaded = conserve.load(tmp_path / "bob.conserve")
    assert repr(loaded) == repr(model)
    future = loaded.forecast(data, whole.ts[0][600:750])[0, :, :2]
    # Rounding alone leaves 0.29 of a pixel.
    assert np.sqrt(np.mean((future - whole.ys[0][600:750]) ** 2)) < 0.5
