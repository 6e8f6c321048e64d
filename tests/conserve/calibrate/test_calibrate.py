import dataclasses
import functools
import pickle
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import conserve
from experiments.suites import calibration as suite
from systems import calibration as problems

KEY = jax.random.key(0)
TS = np.linspace(0, 8, 30)


def noise(*shape, size=0.01):
    return size * np.random.default_rng(0).normal(size=shape)


class Spring(eqx.Module):
    """A driven spring with a dictionary for a state, seen through a sensor's gain."""

    stiffness: jax.Array
    gain: jax.Array
    damping: jax.Array

    def __call__(self, t, y, u):
        push = u[0] + 0.1 * jnp.sin(t)
        return {
            "v": push - self.stiffness * y["x"] - self.damping * y["v"],
            "x": y["v"],
        }

    def sensor(self, t, y, u):
        return self.gain * self.stiffness * y["x"]


def swing(ts, y0, stiffness=2.0, gain=1.5):
    push = lambda t: 0.2 * t + 0.1 * np.sin(t)
    field = lambda y, t: [push(t) - stiffness * y[1] - 0.3 * y[0], y[0]]
    ys = scipy.integrate.odeint(field, y0, np.append(0, ts), rtol=1e-11, atol=1e-11)[1:]
    return ys, gain * stiffness * ys[:, 1:]


def guess():
    return Spring(jnp.array(1.0), jnp.array(1.0), jnp.array(0.3))


@functools.cache
def spring():
    """Two runs of different lengths from one start, with a gap and replicates."""
    times = [TS, np.sort(np.append(TS[:20], TS[[5, 5, 9]]))]
    ys = [swing(t, [0.4, 1.0])[1] + noise(len(t), 1) for t in times]
    ys[0][7] = np.nan
    data = conserve.Trajectories(
        times, ys, names=["force"], inputs=[0.2 * t[:, None] for t in times]
    )
    field = guess()
    return data, conserve.calibrate(
        field, data, key=KEY, observe=field.sensor, y0={"v": 0.0, "x": 1.0},
        free_y0={"v": True, "x": False}, frozen=lambda f: f.damping,
    )  # fmt: skip


def test_hidden_states_inputs_and_a_shared_start_give_scipys_optimum_and_errors():
    data, fitted = spring()
    measured = np.concatenate(data.ys)[:, 0]

    def residuals(x):
        ys = np.concatenate([swing(t, [x[2], 1.0], *x[:2])[1] for t in data.ts])
        return (ys[:, 0] - measured)[~np.isnan(measured)]

    best = scipy.optimize.least_squares(residuals, [2, 1.5, 0.4], diff_step=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 49)
    assert list(fitted.parameters) == ["stiffness", "gain", "y0['v']"]
    np.testing.assert_allclose(
        list(fitted.parameters.values()), np.c_[best.x, errors], 2e-3
    )
    assert fitted.y0 == {"v": pytest.approx(best.x[2], abs=1e-4), "x": 1.0}
    assert (
        fitted.field.damping == guess().damping and fitted.standard_errors.damping == 0
    )
    np.testing.assert_allclose(
        fitted.states[1]["v"], swing(data.ts[1], [0.4, 1])[0][:, 0], atol=0.01
    )
    assert (
        fitted.observe(0, {"x": 1.0}, None)
        == fitted.field.gain * fitted.field.stiffness
    )


def test_a_float32_program_stays_one():
    _, fitted = spring()
    assert not jax.config.read("jax_enable_x64")
    assert fitted.field.gain.dtype == fitted.standard_errors.gain.dtype == "float32"
    ys = fitted.predict(TS, fitted.y0, inputs=0.2 * TS[:, None])
    assert ys["x"].dtype == "float32"
    np.testing.assert_allclose(ys["x"], fitted.states[0]["x"], atol=1e-5)


def test_a_forecast_estimates_the_hidden_state_of_a_new_run_and_is_drawn():
    _, fitted = spring()
    true, force = swing(TS, [-1.0, 0.2])
    history = conserve.Trajectories(
        TS[:20],
        [force[:20] + noise(20, 1)],
        names=["force"],
        inputs=[0.2 * TS[:20, None]],
    )
    future = fitted.forecast(history, TS[19:], inputs=0.2 * TS[19:, None])
    np.testing.assert_allclose(future["v"][0], true[19:, 0], atol=0.01)
    line = conserve.plot_predictions(fitted, history).axes[0].lines
    drawn = next(
        x.get_ydata()
        for x in line
        if x.get_linestyle() == "-" and len(x.get_ydata()) == 20
    )
    np.testing.assert_allclose(drawn, force[:20, 0], atol=0.05)


def test_samples_spread_as_the_covariance_says():
    _, fitted = spring()
    ys = fitted.sample(TS[:2], fitted.y0, key=KEY, n=200, inputs=[0.0], observed=True)
    slope = np.array([fitted.field.gain, fitted.field.stiffness, 0])
    assert ys.shape == (200, 2, 1)
    assert np.std(ys[:, 0]) == pytest.approx(
        np.sqrt(slope @ fitted.covariance @ slope), 0.15
    )


def test_the_numbers_are_saved_and_load_only_into_the_same_modules(tmp_path):
    (_, fitted), path, field = spring(), tmp_path / "spring.conserve", guess()
    conserve.save(path, fitted)
    given = {"field": field, "observe": field.sensor, "y0": {"v": 0.0, "x": 0.0}}
    loaded = conserve.load(path, **given)
    assert repr(loaded) == repr(fitted) and loaded.parameters == fitted.parameters
    assert eqx.tree_equal((loaded.field, loaded.states), (fitted.field, fitted.states))
    wide = Spring(jnp.ones(2), field.gain, field.damping)
    for changes, message in [
        ({"field": None}, "no code.*`field=`"),
        ({"y0": None}, "`y0=`"),
        ({"field": wide, "observe": wide.sensor}, r"stiffness has shape \[2\]"),
        ({"observe": lambda t, y, u: y["x"]}, "other values"),
    ]:
        with pytest.raises(ValueError, match=message):
            conserve.load(path, **given | changes)
    with pytest.raises(ValueError, match="not saved"):
        loaded.interval("gain")
    assert repr(pickle.loads(pickle.dumps(fitted))) == repr(fitted)


class Decay(eqx.Module):
    rate: jax.Array
    factor: jax.Array

    def __call__(self, t, y, args):
        return -self.rate * self.factor * y


def decays(*rates):
    return conserve.Trajectories(
        TS, np.exp(-np.outer(rates, TS))[..., None] + noise(len(rates), 30, 1)
    )


def test_parameters_that_only_count_together_are_named():
    fitted = conserve.calibrate(
        Decay(jnp.array(1.0), jnp.array(2.0)), decays(0.5), key=KEY
    )
    assert fitted.converged and fitted.undetermined == ("rate", "factor")
    assert fitted.field.rate * fitted.field.factor == pytest.approx(0.5, abs=0.01)
    assert np.isinf(fitted.standard_errors.rate) and "not determined" in repr(fitted)


def test_each_run_may_have_a_parameter_of_its_own():
    fitted = conserve.calibrate(
        Decay(jnp.array(1.0), 1.0), decays(0.3, 0.9), key=KEY, per_run="rate"
    )
    errors = np.asarray(fitted.standard_errors.rate)
    assert np.all(np.abs(fitted.field.rate - np.array([0.3, 0.9])) < 3 * errors)
    assert errors[0] < errors[1] < 0.02 and "rate of run 1" in repr(fitted)
    end = fitted.predict([0, 1], [1.0], run=1)[1]
    assert end == pytest.approx(np.exp(-fitted.field.rate[1]), rel=1e-5)
    with pytest.raises(ValueError, match="`run`"):
        fitted.predict([0, 1], [1.0])


class Wave(eqx.Module):
    frequency: jax.Array

    def __call__(self, t, y, args):
        return self.frequency * jnp.cos(self.frequency * t) + 0 * y


def test_several_starts_escape_a_local_minimum():
    data = conserve.Trajectories(TS, [np.sin(4 * TS)[:, None] + noise(30, 1)])
    options = {"key": KEY, "bounds": (0.5, 6), "observe": lambda t, y, args: y}
    with pytest.warns(UserWarning, match="local minimum"):
        assert (
            conserve.calibrate(Wave(jnp.array(0.6)), data, **options).field.frequency
            < 3
        )
    fitted = conserve.calibrate(Wave(jnp.array(0.6)), data, starts=30, **options)
    assert fitted.field.frequency == pytest.approx(4, abs=0.01)
    assert len(fitted.reached) == 30 and fitted.reached.max() == fitted.log_likelihood


def test_lorenzs_parameters_are_found_from_x_alone():
    problem, data = problems.lorenz(20)
    fitted = suite.calibrated(problem, data, True)
    assert fitted.converged
    assert np.all(
        np.abs(fitted.field.p - problems.LORENZ) < 4 * fitted.standard_errors.p
    )
    np.testing.assert_allclose(fitted.field.p, problems.LORENZ, rtol=0.03)


class Robertson(eqx.Module):
    logs: jax.Array

    def __call__(self, t, y, args):
        a, b, c = 10**self.logs * jnp.stack([y[0], y[1] ** 2, y[1] * y[2]])
        return jnp.stack([c - a, a - b - c, b])


def test_a_stiff_model_needs_no_option_and_its_integration_error_is_not_fitted():
    ts, true = np.geomspace(1e-4, 1e4, 25), np.log10([0.04, 3e7, 1e4])

    def field(t, y):
        a, b, c = 10**true * [y[0], y[1] ** 2, y[1] * y[2]]
        return [c - a, a - b - c, b]

    ys = scipy.integrate.solve_ivp(
        field, (0, 1e4), [1, 0, 0], "Radau", ts, rtol=1e-10, atol=1e-16
    ).y.T
    data = conserve.Trajectories(ts, [ys * (1 + noise(25, 3, size=1e-5))])
    known = {"y0": [1.0, 0, 0], "t0": 0, "free_y0": False}
    fitted = conserve.calibrate(
        Robertson(np.array([-1.0, 7, 3.5])), data, key=KEY, **known
    )
    assert fitted.converged
    np.testing.assert_allclose(fitted.field.logs, true, atol=3e-5)


class Hybrid(eqx.Module):
    """A spring of unknown stiffness, and a network for the friction."""

    stiffness: jax.Array
    friction: eqx.nn.MLP

    def __call__(self, t, y, args):
        return jnp.stack([y[1], self.friction(y[1:])[0] - self.stiffness * y[0]])


def test_a_fresh_network_beside_known_physics_learns_what_is_missing():
    ts, drag = np.linspace(0, 12, 150), lambda v: -0.3 * v * np.abs(v)
    field = lambda y, t: [y[1], drag(y[1]) - 2 * y[0]]
    ys = np.array([scipy.integrate.odeint(field, y0, ts) for y0 in ([1, 0], [-1, 0.5])])
    data = conserve.Trajectories(ts, ys + noise(*ys.shape))
    start = Hybrid(jnp.array(1.0), eqx.nn.MLP(1, 1, 12, 1, jnp.tanh, key=KEY))
    fitted, speeds = conserve.calibrate(start, data, key=KEY), np.linspace(-1, 1, 9)
    assert fitted.converged and fitted.undetermined == ()
    assert abs(fitted.field.stiffness - 2) < 3 * fitted.standard_errors.stiffness < 0.02
    learnt = jax.vmap(fitted.field.friction)(speeds[:, None])[:, 0]
    np.testing.assert_allclose(learnt, drag(speeds), atol=0.015)
    assert len(repr(fitted).splitlines()) == 5 and "of 37 weights" in repr(fitted)


class Rotation(eqx.Module):
    rate: jax.Array

    def __call__(self, t, y, args):
        return self.rate * jnp.stack([y[1], -y[0]])


class Ellipse(eqx.Module):
    ratio: jax.Array

    def __call__(self, y):
        return y[0] ** 2 + self.ratio * y[1] ** 2


@pytest.mark.parametrize("frozen", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_invariants_of_a_projected_field_are_frozen_unless_told_otherwise(frozen):
    true = conserve.ProjectedField(Rotation(1.0), Ellipse(2.0))
    rates = jax.jit(lambda y, t: true(t, y))
    ys = scipy.integrate.odeint(rates, [1.0, 0], TS, rtol=1e-6, atol=1e-6)
    data = conserve.Trajectories(TS, [ys + noise(30, 2, size=1e-3)])
    law = Ellipse(jnp.array(2.0 if frozen else 1.3))
    field = conserve.ProjectedField(Rotation(jnp.array(0.7)), law, scale=jnp.ones(2))
    fitted = conserve.calibrate(
        field, data, key=KEY, **{} if frozen else {"frozen": None}
    )
    assert len(fitted.parameters) == 2 - frozen
    assert fitted.field.field.rate == pytest.approx(1, abs=0.002)
    assert fitted.field.invariants.ratio == pytest.approx(2, abs=0 if frozen else 0.01)
    if not frozen:
        with jax.enable_x64(True):
            levels = jax.vmap(fitted.field.invariants)(
                fitted.predict(9 * TS, [1.0, 0], rtol=1e-3)
            )
            np.testing.assert_allclose(levels, 1, atol=1e-13)


class Root(eqx.Module):
    k: jax.Array

    def __call__(self, t, y, args):
        return -jnp.sqrt(self.k) * y


@pytest.mark.parametrize(
    "field, options, message",
    [
        (
            Root(jnp.array(-1.0)),
            {},
            r"`field` is not finite at the start: it gives \[nan\]",
        ),
        (Root(jnp.array(np.nan)), {}, "parameter k is not a finite"),
        (Root(1.0), {}, "nothing to estimate.*Python numbers"),
        (Root(jnp.ones(2)), {}, r"field returned shape \(2,\)"),
        (Root(jnp.ones(30)), {}, "more unknowns than data: 30 parameters and 1"),
        (Root(jnp.ones(3001)), {}, "too many.*Adam"),
        (
            None,
            {"observe": lambda t, y, u: jnp.append(y, y)},
            r"`observe` returned shape \(2,\)",
        ),
        (None, {"y0": np.ones(2)}, "2 cells.*`observe`"),
        (None, {"y0": [np.ones(1)] * 2}, "list of 2 states.*1 runs"),
        (None, {"y0": [np.nan]}, "`y0` is not finite"),
        (None, {"free_y0": np.ones(3, bool)}, "`free_y0` must be"),
        (None, {"t0": 1.0}, "`t0`.*no later"),
        (None, {"noise": -1}, "`noise` is -1"),
        (None, {"noise": 0}, "`noise` is zero"),
        (None, {"autocorrelation": True}, 'below 1.*"auto"'),
        (None, {"bounds": (2, 3)}, "k starts at 1, outside"),
        (None, {"bounds": {"K": (0, 1)}}, "'K', which is not estimated. Choose from k"),
        (None, {"priors": {"k": (1, 0)}}, "positive standard"),
        (None, {"starts": 0}, "`starts`"),
    ],
)
def test_bad_input_is_refused_with_its_cause(field, options, message):
    with pytest.raises(ValueError, match=message):
        conserve.calibrate(
            field or Root(jnp.array(1.0)), decays(0.5), key=KEY, **options
        )


@pytest.mark.parametrize(
    "name",
    [
        x if x == "methanol" else pytest.param(x, marks=pytest.mark.slow)
        for x in problems.PUBLISHED
    ],
)
def test_a_published_optimum_is_reached_from_the_customary_start(name, data_dir):
    found = suite.published("calibrate", name)["squares"]
    assert found == pytest.approx(problems.PUBLISHED[name].best, rel=3e-6)


@pytest.mark.slow
def test_boehms_optimum_is_reached_from_its_rounded_values(data_dir):
    problem = dataclasses.replace(problems.BOEHM, start=(-2, -5, -2, -2, 5, 4))
    fitted = suite.calibrated(problem, problems.measured("boehm"), False)
    assert -fitted.log_likelihood == pytest.approx(problems.BOEHM_BEST, abs=1e-3)
    np.testing.assert_allclose(fitted.noise, [3.852, 6.589, 3.152], rtol=2e-3)


@pytest.mark.slow
def test_a_mesh_of_two_devices_gives_the_same_network():
    script = """
import jax; jax.config.update("jax_num_cpu_devices", 2)
import warnings, numpy as np, conserve, systems
from experiments.suites.gauss_newton import Network
warnings.simplefilter("ignore")
data, mesh = systems.SYSTEMS["spring"].observe(9)[:25], jax.make_mesh((2,), ("x",))
options = {'key': jax.random.key(0), 'max_steps': 2}
fit = lambda **k: conserve.calibrate(Network(2, 0), data, **options, **k)
np.testing.assert_allclose(fit(mesh=mesh).covariance, fit().covariance, 1e-3, 1e-6)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
