import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize

import conserve

KEY = jax.random.key(0)
ADAM = optax.adam(optax.cosine_decay_schedule(0.03, 500))
SGD = optax.sgd(1.0)
ROTATION = np.array([[0, 1], [-1, 0]])
NEWTON = diffrax.VeryChord(rtol=1e-4, atol=1e-4)
GUESS = np.array([[0.1, 0.7], [-0.6, -0.2]])


def fit(field, data, **options):
    options = {"check": False} | options
    return conserve.train_through_solver(
        field, data, ADAM, key=KEY, steps=500, **options
    )


def loss_and_gradient(field, data, **options):
    options = {"check": False} | options
    after, [loss] = conserve.train_through_solver(
        field, data, SGD, key=KEY, steps=1, batch_size=1000, **options
    )
    return loss, jax.tree.leaves(field)[0] - jax.tree.leaves(after)[0]


def exact_loss(matrix, data, window, free_starts):
    squares = []
    for ts, ys in zip(data.ts, data.ys, strict=True):
        for i in np.flatnonzero(~np.isnan(ys).any(1)):
            t, y = ts[i : i + window] - ts[i], ys[i : i + window].ravel()
            flow = scipy.linalg.expm(t[:, None, None] * matrix).reshape(-1, 2)
            flow, y = flow[~np.isnan(y)], y[~np.isnan(y)]
            if len(y) > 2 and free_starts:
                squares.extend((flow @ np.linalg.lstsq(flow, y)[0] - y) ** 2)
            elif len(y) > 2:
                squares.extend((flow @ y[:2] - y)[2:] ** 2)
    return np.mean(squares)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"free_starts": True, "solver": diffrax.Bosh3(), "substeps": 8},
        {"adjoint": diffrax.BacksolveAdjoint(), "substeps": 3},
        pytest.param(
            {
                "free_starts": True,
                "stepsize_controller": diffrax.PIDController(1e-8, 1e-8),
            },
            marks=pytest.mark.slow,
        ),
    ],
    ids=["plain", "free starts", "backsolve", "adaptive"],
)
def test_loss_and_gradient_match_the_matrix_exponential(options, rotation, linear, x64):
    ts = np.random.default_rng(0).uniform(0.05, 0.4, (4, 7)).cumsum(1)
    data = rotation(ts, 4, noise=0.1, missing=0.2)
    free = options.get("free_starts", False)
    exact = lambda matrix: exact_loss(matrix.reshape(2, 2), data, 4, free)
    loss, gradient = loss_and_gradient(linear(GUESS), data, window=4, **options)
    assert loss == pytest.approx(exact(GUESS), rel=1e-4)
    expected = scipy.optimize.approx_fprime(GUESS.ravel(), exact)
    np.testing.assert_allclose(gradient.ravel(), expected, atol=1e-5)


def test_short_irregular_runs_with_gaps_at_epoch_times_in_float32(rotation, linear):
    ts = np.random.default_rng(0).uniform(0.05, 0.5, (100, 7)).cumsum(1)
    data = rotation(ts, 100, missing=0.3, origin=1.7e9)
    field, _ = fit(linear(GUESS), data, free_starts=True)
    assert field.matrix.dtype == jnp.float32
    np.testing.assert_allclose(field.matrix, ROTATION, atol=1e-4)


def test_free_starts_remove_the_damping_that_noise_feigns(rotation, linear):
    data = rotation(np.arange(100) / 10, 50, noise=0.2)
    damping = lambda **kw: -np.trace(fit(linear(GUESS), data, **kw)[0].matrix)
    assert damping() > 0.15
    assert abs(damping(free_starts=True)) < 0.02


def test_free_starts_under_a_robust_loss_resist_outliers(rotation, linear):
    clean = rotation(np.arange(100) / 10, 20, noise=0.01)
    ys = np.stack(clean.ys)
    ys[np.random.default_rng(1).random(ys.shape) < 0.02] = 20
    huber = lambda r: jnp.sqrt(r**2 + 0.03**2)
    data = conserve.Trajectories(clean.ts, ys)
    field, _ = fit(linear(GUESS), data, free_starts=True, loss=huber)
    np.testing.assert_allclose(field.matrix, ROTATION, atol=0.01)


class Explosive(eqx.Module):
    rate: jax.Array

    def __call__(self, t, y, args):
        return self.rate * y * jnp.sqrt(y) ** 2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"free_starts": True},
        pytest.param(
            {"solver": diffrax.Kvaerno3(root_finder=NEWTON)}, marks=pytest.mark.slow
        ),
    ],
    ids=["plain", "free starts", "implicit"],
)
def test_windows_that_diverge_leave_the_gradient_of_the_others(options):
    ts, field = np.arange(4) / 10, Explosive(jnp.array(1.0))
    ys = np.array([1, 0.5, 1e3, -1])[:, None, None] * (1 + ts[:, None])
    log, data = [], conserve.Trajectories(ts, ys, labels=["a", "b", "c", "d"])
    with pytest.warns(UserWarning, match="6 of the 12 .* all of those in runs c, d"):
        callback = lambda step, field, metrics: log.append(metrics["aux"])
        result = loss_and_gradient(
            field, data, callback=callback, check=True, **options
        )
    assert log == [{"left_out": 0.5}]
    expected = loss_and_gradient(field, data[:2], **options)
    np.testing.assert_allclose(result, expected, rtol=1e-3)
    with pytest.raises(FloatingPointError, match="shorter `window`"):
        bad = conserve.Trajectories(ts, ys[2:])
        loss_and_gradient(field, bad, **options)


@pytest.mark.filterwarnings("error")
def test_a_field_that_is_fitted_to_its_steps_error_is_reported(rotation, linear):
    data, options = rotation(2.5 * np.arange(12)), {"window": 3, "check": True}
    with pytest.warns(UserWarning, match="error of the solver's step.*`substeps`"):
        field, losses = fit(linear(ROTATION), data, **options)
    assert losses[-1] < 1e-8 and abs(np.trace(field.matrix)) > 0.03
    field, _ = fit(linear(ROTATION), data, substeps=4, **options)
    np.testing.assert_allclose(field.matrix, ROTATION, atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_the_check_of_the_step_follows_the_inputs():
    fit(Driven(jnp.zeros(2)), driven(False), window=3, substeps=2, check=True)


class Forced(eqx.Module):
    gain: jax.Array

    def __call__(self, t, y, args):
        return self.gain * jnp.cos(t)[None]


def test_the_field_sees_the_datas_own_time():
    ts = 5 + np.arange(20) / 4
    data = conserve.Trajectories(ts, [2 * np.sin(ts)[:, None]])
    field, _ = fit(Forced(jnp.array(1.0)), data, substeps=2)
    assert field.gain == pytest.approx(2, rel=1e-4)


def test_bad_options_are_named(rotation, linear):
    field, ts = linear(GUESS), np.arange(4.0)
    with pytest.raises(ValueError, match="`window`"):
        fit(field, rotation(ts), window=1)
    with pytest.raises(ValueError, match="reverse mode"):
        fit(field, rotation(ts), adjoint=diffrax.ForwardMode())
    with pytest.raises(ValueError, match="`step_ts`"):
        fit(field, rotation(ts), stepsize_controller=diffrax.StepTo(ts))
    with pytest.raises(ValueError, match=r"columns \[2, 3\] were never measured"):
        fit(field, rotation(ts).with_velocities())
    ys = np.array([[1, np.nan, np.nan, 1]] * 2).T
    with pytest.raises(ValueError, match="Lengthen `window`"):
        fit(field, conserve.Trajectories(ts, [ys]), window=3)


class Pulse(eqx.Module):
    gain: jax.Array

    def __call__(self, t, y, args):
        return jnp.where((t > 1.4) & (t < 1.45) | (t >= 1.8), self.gain, 0)[None]


def test_a_controllers_times_are_those_of_the_data(dtype):
    ts = np.array([0.3, 1.0, 1.8, 2.1])
    ys = 20 * (np.clip(ts - 1.4, 0, 0.05) + np.maximum(ts - 1.8, 0))
    data = conserve.Trajectories(ts, [ys[:, None]])
    pid = diffrax.PIDController(1e-6, 1e-6, jump_ts=[1.4, 1.8])
    controller = diffrax.ClipStepSizeController(pid, step_ts=[2], jump_ts=[1.45])
    # So few steps suffice only if no stage falls on the wrong side of a jump.
    options = {"stepsize_controller": controller, "max_steps": 5, "window": 2}
    loss, gradient = loss_and_gradient(Pulse(jnp.array(21.0)), data, **options)
    expected = (0.05**2 + 0.3**2) / 3
    assert (loss, gradient) == pytest.approx((expected, 2 * expected), rel=1e-4)


class Driven(eqx.Module):
    gains: jax.Array

    def __call__(self, t, y, u):
        return (self.gains @ u)[None]


def driven(hold):
    """Runs of `y' = 2 u₀ - u₁` at epoch times, in which a state is missing."""
    rng = np.random.default_rng(0)
    ts, us = rng.integers(1, 4, 12).cumsum() / 8, rng.normal(size=(3, 12, 2))
    means = us[:, :-1] if hold else (us[:, :-1] + us[:, 1:]) / 2
    ys = np.pad(np.cumsum(means @ [2, -1] * np.diff(ts), 1), ((0, 0), (1, 0)))
    ys[:, 5] = np.nan
    return conserve.Trajectories(1.7e9 + ts, ys[..., None], inputs=us, hold_inputs=hold)


@pytest.mark.parametrize(
    "options",
    [{"substeps": 2}, {"adjoint": diffrax.RecursiveCheckpointAdjoint()}],
    ids=["plain", "diffeqsolve"],
)
def test_the_field_gets_the_inputs_held_or_interpolated(options):
    for hold in (True, False):
        field, losses = fit(Driven(jnp.zeros(2)), driven(hold), window=3, **options)
        np.testing.assert_allclose(field.gains, [2, -1], atol=1e-3)
        assert losses[-1] < 1e-6


def test_derivatives_and_differences_are_matched_with_their_inputs():
    data = driven(False)
    dys = [us @ [[2], [-1]] for us in data.inputs]
    observed = conserve.Trajectories(data.ts, data.ys, dys, inputs=data.inputs)
    for each in (driven(True), data, observed):
        field = Driven(jnp.zeros(2))
        field, _ = conserve.train_field(field, each, ADAM, key=KEY, steps=500)
        np.testing.assert_allclose(field.gains, [2, -1], atol=1e-3)


def test_a_projected_solver_sees_the_datas_time_and_inputs():
    # y - t² / 2 changes at the rate u - t, whatever the field says.
    ts = 5 + np.arange(3.0)
    data = conserve.Trajectories(ts, [ts[:, None] ** 2], inputs=[2 * ts[:, None]])
    solver = conserve.ProjectedSolver(
        diffrax.Heun(),
        lambda t, y: y - t**2 / 2,
        rate=lambda t, y, u: u - t,
        with_time=True,
    )
    loss, _ = loss_and_gradient(Driven(jnp.zeros(1)), data, solver=solver, window=2)
    assert loss < 1e-9
