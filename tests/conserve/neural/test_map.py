import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import conserve

KEY = jax.random.key(0)
ADAM = optax.adam(optax.cosine_decay_schedule(0.05, 600))
SGD = optax.sgd(1e-3)
TS = np.arange(8) / 2
TURN = scipy.linalg.expm(np.array([[0, 1], [-1, 0]]) / 2)


def matrix(values):
    return eqx.Partial(jnp.matmul, jnp.asarray(values, float))


def test_the_loss_is_that_of_the_iterates_at_the_observed_cells(rotation, dtype):
    data = rotation(TS, noise=0.1, missing=0.2, origin=1.7e9)
    a, squares = np.array([[0.9, 0.3], [-0.5, 0.7]]), []
    for ys in data.ys:
        for i in np.flatnonzero(~np.isnan(ys).any(1)):
            for k, y in enumerate(ys[i + 1 : i + 3], start=1):
                squares.extend((np.linalg.matrix_power(a, k) @ ys[i] - y) ** 2)
    options = {"key": KEY, "steps": 1, "batch_size": 99, "check": False}
    _, [loss] = conserve.train_map(matrix(a), data, SGD, **options)
    assert loss == pytest.approx(
        np.nanmean(squares), rel=100 * float(jnp.finfo(dtype).eps)
    )


@pytest.mark.filterwarnings("error")
def test_a_projected_map_is_learned_with_its_invariants_frozen(rotation):
    h = eqx.Partial(lambda weights, y: weights @ y**2, jnp.ones(2))
    step = conserve.ProjectedMap(matrix(np.eye(2)), h)
    step, _ = conserve.train_map(step, rotation(TS), ADAM, key=KEY, steps=600)
    assert eqx.tree_equal(step.invariants, h) and step.throw
    np.testing.assert_allclose(step(jnp.array([1.0, 0])), TURN[:, 0], atol=1e-3)


def test_the_map_gets_the_inputs_at_the_start_of_its_step():
    us = np.random.default_rng(0).normal(size=(3, 8, 1))
    data = conserve.Trajectories(TS, 2 * (us.cumsum(1) - us), inputs=us)
    step = eqx.Partial(lambda gain, y, u: y + gain * u, jnp.zeros(()))
    step, _ = conserve.train_map(step, data, ADAM, key=KEY, steps=600, check=False)
    assert step.args[0] == pytest.approx(2, abs=1e-3)


def test_a_failed_window_is_reported_and_counts_against_validation():
    data = conserve.Trajectories(TS, [np.ones((8, 1)), -np.ones((8, 1))])
    step, log = eqx.Partial(lambda a, y: a * jnp.sqrt(y), jnp.ones(())), []
    options = {"validation": data, "callback": lambda *x: log.append(x[2])}
    with pytest.warns(UserWarning, match="7 of the 14 .* all of those in run 1"):
        conserve.train_map(step, data, SGD, key=KEY, steps=1, **options)
    assert (log[0]["loss"], log[0]["validation_loss"]) == (0, pytest.approx(2**2 / 2))


def test_a_failed_projection_leaves_the_gradient_of_the_other_windows():
    good = np.stack([1 + TS, 2 + TS**2], axis=-1)
    root = eqx.Partial(lambda a, y: jnp.sqrt(a * y), jnp.ones(2))
    step = conserve.ProjectedMap(root, jnp.sum)
    data = conserve.Trajectories(TS, [good, -good])
    options = {"key": KEY, "steps": 1, "window": 2, "check": False}
    trained, _ = conserve.train_map(step, data, optax.sgd(1.0), **options)
    # The projection adds the same amount to each component.
    centred = lambda x: x - x.mean(axis=1, keepdims=True)
    before, after = good[:-1], good[1:]
    residuals = before + centred(np.sqrt(before) - before) - after
    gradient = np.mean(centred(residuals) * np.sqrt(before), axis=0) / 2
    np.testing.assert_allclose(trained.step.args[0], 1 - gradient, rtol=1e-5)


@pytest.mark.slow
def test_a_convolution_of_images_takes_the_same_steps_outside_loops():
    ys = np.random.default_rng(0).uniform(0.5, 1, (2, 8, 1, 4, 4))
    data = conserve.Trajectories(TS, ys * np.array([1, -1]).reshape(2, 1, 1, 1, 1))
    conv = eqx.nn.Conv2d(1, 1, 3, padding=1, key=KEY)
    step = eqx.Partial(lambda conv, y: 1 + conv(jnp.sqrt(y)) / 4, conv)
    flat = jax.tree.map(jnp.ravel, conv)
    like = lambda x: x.reshape((1, 1, 3, 3) if x.size > 1 else (1, 1, 1))
    looped = eqx.Partial(lambda conv, y: step.func(jax.tree.map(like, conv), y), flat)
    options = {"key": KEY, "steps": 5, "check": False}
    losses = [conserve.train_map(f, data, ADAM, **options)[1] for f in (step, looped)]
    np.testing.assert_allclose(*losses, rtol=1e-4, equal_nan=False)


def test_uneven_times_and_a_wrong_shape_are_refused(rotation):
    step, options = matrix(TURN), {"optimiser": SGD, "key": KEY}
    with pytest.raises(ValueError, match=r"run 0 steps by 1 at t = 0\.5"):
        conserve.train_map(step, rotation(np.delete(TS, 2)), **options)
    with pytest.raises(ValueError, match="run 2 steps by 1 "):
        conserve.train_map(step, rotation(np.outer([1, 1, 2], TS), 3), **options)
    with pytest.raises(ValueError, match="evenly spaced"):
        conserve.train_map(step, rotation(TS), validation=rotation(2 * TS), **options)
    with pytest.raises(ValueError, match=r"map returned shape \(1,\)"):
        conserve.train_map(matrix(TURN[:1]), rotation(TS), **options)
