import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import conserve

KEY = jax.random.key(0)
TS = np.arange(30.0)


def scattered(field, units=1.0, inputs=None):
    """States anywhere, with their exact derivatives."""
    ys = np.random.default_rng(0).uniform(-2, 2, (4, 30, 2))
    return conserve.Trajectories(TS, ys * units, field(ys) * units, inputs=inputs)


def pendulum(y):
    return np.stack([y[..., 1], -np.sin(y[..., 0])], axis=-1)


def test_the_start_is_exact_where_the_field_is_linear_in_a_gradient(dtype):
    energy = lambda y: y[1] ** 2 / 2 - jnp.cos(y[0])
    field = conserve.FieldNet(scattered(pendulum), energy, width=4, depth=1, key=KEY)
    far = jnp.array([7.0, -30.0])
    assert field(0.0, far).dtype == dtype
    np.testing.assert_allclose(field(0.0, far), pendulum(np.array(far)), atol=1e-4)


def test_inputs_are_features_and_outliers_do_not_bend_the_start():
    us = np.random.default_rng(1).normal(size=(4, 30, 1))
    spikes = 50.0 * (np.arange(30) == 7)[:, None]
    data = scattered(lambda y: us - y + spikes, inputs=us)
    field = conserve.FieldNet(data, width=4, depth=1, key=KEY)
    rates = field(0.0, jnp.array([1.0, 2.0]), jnp.array([3.0]))
    np.testing.assert_allclose(rates, [2, 1], atol=0.02)


def test_training_is_the_same_in_any_units_and_leaves_the_scales_alone():
    adam, rates = optax.adam(2e-2), []
    for units in (np.ones(2), np.array([1e-6, 1e4])):
        data = scattered(pendulum, units)
        start = conserve.FieldNet(data, width=16, depth=1, key=KEY)
        loss = eqx.Partial(lambda gain, r: (r / gain) ** 2, start.gain)
        field, losses = conserve.train_field(
            start, data, adam, key=KEY, steps=500, loss=loss
        )
        assert losses[-20:].mean() < losses[0] / 30
        assert eqx.tree_equal((start.mean, start.gain), (field.mean, field.gain))
        rates.append(field(0.0, jnp.array([1.0, 0.5]) * units) / units)
    np.testing.assert_allclose(rates[0], [0.5, -np.sin(1)], atol=0.03)
    np.testing.assert_allclose(*rates, atol=0.01)


def test_an_invariant_without_a_gradient_is_refused():
    with pytest.raises(ValueError, match="not finite"):
        conserve.FieldNet(scattered(pendulum), lambda y: jnp.sqrt(y[0]), key=KEY)


def test_a_projected_autoencoder_keeps_a_law_that_the_plain_one_loses(dtype):
    h = conserve.InvariantNet(2, 1, width=8, depth=1, key=KEY)
    plain = conserve.Autoencoder(2, 1, widths=(), key=KEY)
    data = scattered(lambda y: y, units=0.2)
    net, _ = conserve.train_autoencoder(
        conserve.ProjectedAutoencoder(plain, h),
        data,
        optax.adam(1e-2),
        key=KEY,
        steps=100,
    )
    assert eqx.tree_equal(net.invariants, h) and net.encode(data.ys[0][0]).shape == (2,)
    change = lambda m: jax.vmap(lambda y: h(m.decode(m.encode(y))) - h(y))(data.ys[0])
    assert (
        np.abs(change(net)).max() < 1e-6 < 1e-3 < np.abs(change(net.autoencoder)).max()
    )
