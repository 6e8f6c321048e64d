import equinox as eqx
import jax
import numpy as np
import pytest

import conserve

KEY = jax.random.key(0)


def shapes(module):
    return [x.shape for x in jax.tree.leaves(module) if np.ndim(x) == 2]


def test_the_defaults_are_the_papers():
    net = eqx.filter_eval_shape(conserve.InvariantNet, 4, 1, key=KEY)
    autoencoder = eqx.filter_eval_shape(conserve.Autoencoder, 101, 9, key=KEY)
    assert shapes(net) == [(100, 4), (100, 100), (1, 100)]
    assert shapes(autoencoder.encoder) == [(32, 101), (16, 32), (9, 16)]
    assert shapes(autoencoder.decoder) == [(16, 9), (32, 16), (101, 32)]


def test_the_network_and_its_gradient_match_numpy_under_jit_and_vmap(dtype):
    net = conserve.InvariantNet(3, 2, width=3, depth=1, activation=jax.nn.relu, key=KEY)
    w1, b1, w2, b2 = map(np.asarray, jax.tree.leaves(eqx.filter(net, eqx.is_array)))
    ys = np.random.default_rng(0).normal(size=(5, 3))
    both = eqx.filter_jit(lambda n: jax.vmap(lambda y: (n(y), jax.jacrev(n)(y)))(ys))
    values, jacobians = both(net)
    hidden = np.maximum(ys @ w1.T + b1, 0)
    assert values.dtype == dtype
    np.testing.assert_allclose(values, hidden @ w2.T + b2, atol=1e-6)
    np.testing.assert_allclose(jacobians, w2 * (hidden > 0)[:, None] @ w1, atol=1e-6)


def test_latent_derivatives_match_finite_differences(x64):
    autoencoder = conserve.Autoencoder(3, 2, widths=[3], key=KEY)
    y, dy = np.array([1, 0, 2]), np.array([0.5, -1, 2])
    ahead, behind = autoencoder.encode(y + 1e-6 * dy), autoencoder.encode(y - 1e-6 * dy)
    np.testing.assert_allclose(
        autoencoder.encode_derivative(y, dy), (ahead - behind) / 2e-6, rtol=1e-6
    )


def test_bad_sizes_and_batches_are_refused():
    with pytest.raises(ValueError, match="`n_invariants` must be an integer of at"):
        conserve.InvariantNet(2, 0, key=KEY)
    with pytest.raises(ValueError, match="`widths`"):
        conserve.Autoencoder(3, 2, widths=(3, 0), key=KEY)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        conserve.InvariantNet(3, 2, width=3, depth=1, key=KEY)(np.ones((3, 3)))
