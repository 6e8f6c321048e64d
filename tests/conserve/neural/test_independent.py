import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import conserve
from conserve._neural._stall import stalled

KEY = jax.random.key(0)
ADAM = optax.adam(optax.cosine_decay_schedule(2e-2, 4000), b2=0.99)
TS = np.linspace(0, 6, 16)


def helices(seed):
    """Rotations about the third axis, which keep the radius and the height."""
    rng = np.random.default_rng(seed)
    angle = TS + rng.uniform(0, 6, (24, 1))
    radius, height = rng.uniform(0.5, 1.5, (2, 24, 1)) + 0 * angle
    return np.stack([radius * np.sin(angle), radius * np.cos(angle), height], -1)


def network(outputs):
    return conserve.InvariantNet(
        3, outputs, width=16, depth=1, activation=jax.nn.silu, key=KEY
    )


def train(module, ys, **options):
    options = {"key": KEY, "steps": 4000, "independent": True} | options
    data = conserve.Trajectories(TS, ys)
    return conserve.train_invariant(module, data, ADAM, **options)[0]


def evaluate(h, ys):
    return np.asarray(jax.jit(jax.vmap(jax.vmap(lambda y: h(y))))(ys), float)


def ratios(values):
    return values.var(1).mean(0) / values.var((0, 1))


@pytest.mark.filterwarnings("error")
def test_two_outputs_learn_two_laws_in_any_units():
    rescale = lambda ys: ys * [1e-9, 1e6, 1] + [0, -3e6, 50]
    h, rescaled = (train(network(2), ys) for ys in (helices(0), rescale(helices(0))))
    assert type(rescaled) is conserve.InvariantNet
    ys = helices(1)
    values = evaluate(h, ys)
    assert ratios(values).max() < 1e-3
    gradients = evaluate(jax.jacrev(h), ys)
    units = gradients / np.linalg.norm(gradients, axis=-1, keepdims=True)
    assert np.median(np.linalg.svd(units, compute_uv=False)[..., -1]) > 0.1
    assert ratios(evaluate(rescaled, rescale(ys))).max() < 1e-3


def test_any_module_learns_a_law_other_than_the_known_one(x64, tmp_path):
    mlp = eqx.nn.MLP(3, "scalar", 16, 1, jax.nn.silu, key=KEY)
    ys, new = (helices(seed) * 100 + 7 for seed in (0, 1))
    # The height is the easier law, and is given twice.
    known = lambda y: jnp.stack([y[2], y[2] ** 2])
    h = train(mlp, ys, known=known, checkpoint=tmp_path)
    assert ratios(evaluate(h, new)) < 1e-2
    gradients = evaluate(jax.grad(h), new) * ys.std((0, 1))
    cosines = gradients[..., 2] / np.linalg.norm(gradients, axis=-1)
    assert np.median(np.abs(cosines)) < 0.8
    assert eqx.tree_equal(h, train(mlp, ys, known=known, checkpoint=tmp_path))
    with pytest.raises(ValueError, match="differs in its data"):
        train(mlp, ys, known=lambda y: y[0], checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("outputs", "options", "message"),
    [
        (3, {}, "at most 2 independent"),
        (2, {"known": lambda y: y[2]}, "at most 2 independent"),
        (1, {"known": lambda y: y[2], "independent": False}, "independent=True"),
        (1, {"known": lambda y: jnp.outer(y, y)}, "scalar or a vector"),
        (1, {"known": lambda y: jnp.sqrt(-y[2])}, "zero or not finite"),
        (1, {"frozen": lambda h: h.mlp.layers[0]}, "out of `frozen`"),
    ],
)
def test_an_impossible_request_is_refused(outputs, options, message):
    with pytest.raises(ValueError, match=message):
        train(network(outputs), helices(0), **options)


def test_training_that_stalls_is_reported():
    # A linear law is the height. Nothing linear is left for the second output.
    linear = conserve.InvariantNet(3, 2, depth=0, key=KEY)
    with pytest.warns(UserWarning, match="stalled.*for output"):
        train(linear, helices(0), steps=1000)


def test_noise_is_no_stall_but_slow_and_unresolved_motion_are():
    rng = np.random.default_rng(0)
    level, white = rng.normal(size=(2, 30, 50, 1))
    level, drift = level[:, :1], np.linspace(0, 1, 50)[:, None]
    assert stalled(list(level + 0.5 * white)) is None
    assert stalled(list(level + 0.1 * drift)) is None
    assert "output 0" in stalled(list(level + drift + 0.05 * white))
    assert "output 0" in stalled(list(level + 2 * white))


def test_outputs_that_stay_dependent_are_reported():
    twice = eqx.nn.Sequential(
        [eqx.nn.Linear(3, 1, key=KEY), eqx.nn.Linear(1, 2, key=KEY)]
    )
    with pytest.warns(UserWarning, match="not independent"):
        train(twice, helices(0), steps=0)
