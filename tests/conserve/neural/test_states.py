"""Every stage gives a module its states as images or PyTrees."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import conserve

KEY = jax.random.key(0)
SGD = optax.sgd(0.01)
TS = np.arange(5) / 8
YS = np.random.default_rng(0).normal(size=(4, 5, 5))
TREES = {"a": YS[..., :4].reshape(4, 5, 2, 2), "b": YS[..., 4]}
UNRAVEL = ravel_pytree({"a": jnp.zeros((2, 2)), "b": jnp.zeros(())})[1]
SLOW = pytest.mark.slow


class Dense(eqx.Module):
    """Every stage's module at once, on vectors or on dictionaries."""

    matrix: jax.Array
    on_trees: bool

    def encode(self, y):
        if self.on_trees:
            y = jnp.append(y["a"].reshape(4), y["b"].reshape(1))
        return jnp.tanh(self.matrix @ y)

    def decode(self, z):
        return UNRAVEL(z) if self.on_trees else z

    def __call__(self, *arguments):
        return self.decode(self.encode(arguments[len(arguments) // 3]))


def total(y):
    return sum(jnp.sum(x) for x in jax.tree.leaves(y))


PROJECTED = {"solver": conserve.ProjectedSolver(diffrax.Heun(), total), "window": 2}


@pytest.mark.filterwarnings("ignore:The trained module")
@pytest.mark.parametrize(
    "stage, options",
    [
        ("invariant", {}),
        ("field", {}),
        ("autoencoder", {}),
        ("map", {"check": False}),
        pytest.param("through_solver", {"free_starts": True}, marks=SLOW),
        pytest.param("through_solver", PROJECTED, marks=SLOW),
    ],
)
def test_a_pytree_trains_as_its_flat_columns_do(stage, options):
    results = []
    for ys in (YS, TREES):
        module = Dense(jnp.eye(5) + 0.1, ys is TREES)
        module = module.encode if stage == "invariant" else module
        train, data = getattr(conserve, f"train_{stage}"), conserve.Trajectories(TS, ys)
        module, losses = train(module, data, SGD, key=KEY, steps=3, **options)
        results.append(np.append(jax.tree.leaves(module)[0], losses))
    np.testing.assert_allclose(*results, rtol=1e-5)


def test_the_librarys_networks_take_a_pytree():
    flat, tree = (conserve.Trajectories(TS, ys) for ys in (YS, TREES))
    y, state = YS[0, 0], UNRAVEL(jnp.asarray(YS[0, 0]))
    h = conserve.InvariantNet(5, 1, width=2, depth=1, key=KEY)
    assert h(state) == h(y)
    fields = [conserve.FieldNet(x, h, width=2, depth=1, key=KEY) for x in (flat, tree)]
    assert eqx.tree_equal(fields[1](0.0, state), UNRAVEL(fields[0](0.0, y)))
    assert eqx.tree_equal(fields[1].scale, UNRAVEL(fields[0].scale))
    net = conserve.Autoencoder(5, 2, widths=(), key=KEY)
    options = {"optimiser": SGD, "key": KEY, "steps": 2}
    losses = [conserve.train_autoencoder(net, x, **options)[1] for x in (flat, tree)]
    np.testing.assert_allclose(*losses, rtol=1e-6)


def test_an_autoencoder_of_pytrees_is_projected_given_its_latent_size():
    net, state = Dense(jnp.eye(5), True), UNRAVEL(jnp.arange(5.0))
    with pytest.raises(TypeError, match="`latent_size`"):
        conserve.ProjectedAutoencoder(net, total)
    net = conserve.ProjectedAutoencoder(net, total, latent_size=5)
    rebuilt = eqx.filter_jit(lambda y: net.decode(net.encode(y)))(state)
    assert rebuilt["a"].shape == (2, 2) and total(rebuilt) == pytest.approx(10)


class Pooled(eqx.Module):
    conv: eqx.nn.Conv

    def __call__(self, y):
        return self.conv(y).mean()


@pytest.mark.filterwarnings("error")
def test_independent_convolutions_learn_a_total_though_the_sites_differ_in_spread():
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, 8, 5, 6)) * np.arange(1, 7)
    u += rng.normal(size=(8, 1, 1)) - u.mean(-1, keepdims=True)
    data = conserve.Trajectories(TS, ys := np.stack([u, 1e3 * v], 2))
    keys, log = jax.random.split(KEY), []
    nets = [Pooled(eqx.nn.Conv1d(2, 1, 1, key=key)) for key in keys]
    adam = optax.adam(optax.cosine_decay_schedule(0.05, 500))
    options = {"validation": data[:4], "callback": lambda *x: log.append(x[1])}
    nets, _ = conserve.train_invariant(
        nets, data, adam, key=keys, steps=500, independent=True, **options
    )
    for h in (*nets, log[-1][0]):
        values = jax.vmap(h)(jnp.asarray(ys.reshape(-1, 2, 6)))
        assert abs(np.corrcoef(values, u.sum(-1).ravel())[0, 1]) > 0.9999
