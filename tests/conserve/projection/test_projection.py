import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from conserve import ProjectedSolver
from conserve._projection import _newton
from conserve._projection._level_set import Projection


@eqx.filter_jit
def restore(invariants, ys, levels, allowance=0.0, **options):
    owner = ProjectedSolver(diffrax.Euler(), invariants, **options)
    projection = Projection(owner, 0.0, ys[0], None)
    one = lambda y, level: _newton.restore(projection, y, level, allowance)[:2]
    return jax.vmap(one)(ys, levels)


def test_dependent_and_badly_scaled_invariants_give_the_nearest_point(dtype):
    ys = jnp.asarray(np.random.default_rng(0).normal(size=(100, 3)))
    invariants = lambda y: (1e-9 * (y @ y), 1e9 * (y @ y) ** 2)
    levels = jnp.tile(jnp.array([1e-9, 1e9]), (100, 1))
    got, ok = restore(invariants, ys, levels)
    assert ok.all()
    expected = ys / np.linalg.norm(ys, axis=1, keepdims=True)
    np.testing.assert_allclose(got, expected, atol=20 * jnp.finfo(dtype).eps)
    assert not restore(invariants, ys, levels * jnp.array([[1.0, 2]]))[1].any()


def test_a_level_that_cannot_be_reached_is_a_failure():
    ys = jnp.array([[1.0, 2], [0, 0], [1, 2], [jnp.nan, 1], [1e30, 1], [0, 0]])
    levels = jnp.array([[-1.0], [1], [jnp.nan], [1], [1], [0]])
    _, ok = restore(lambda y: y @ y, ys, levels)
    assert ok.tolist() == [False] * 5 + [True]


def test_cancellation_inside_an_invariant_is_not_a_failure(dtype):
    energy = lambda y: y[1] ** 2 / 2 + (1 - jnp.cos(y[0]))
    angles = jnp.linspace(0, 6, 200)
    ys = 0.0101 * jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
    got, ok = restore(energy, ys, jnp.full((200, 1), 0.01**2 / 2))
    assert ok.all()
    assert np.abs(jax.vmap(energy)(got) - 0.01**2 / 2).max() < 2 * jnp.finfo(dtype).eps


def test_rounding_error_is_told_from_a_level_that_is_out_of_reach(dtype):
    eps, energy = jnp.finfo(dtype).eps, lambda y: y[1] ** 2 / 2 + (1 - jnp.cos(y[0]))
    rng = np.random.default_rng(0)
    # Down to swings whose height has no correct digit.
    sizes, angles = 10 ** rng.uniform(-9, 0, 3000), rng.uniform(0, 7, (2, 3000))
    ys, others = jnp.asarray(sizes * np.stack([np.cos(angles), np.sin(angles)], 1)).mT
    levels = jax.vmap(energy)(others)[:, None]
    got, ok = restore(energy, ys, levels)
    assert ok.all() and np.abs(jax.vmap(energy)(got) - levels[:, 0]).max() < 64 * eps
    below = jnp.asarray(-1000 * eps * 10 ** rng.uniform(0, 4, (3000, 1)))
    assert not restore(energy, ys[sizes > 1e-3], below[sizes > 1e-3])[1].any()


def test_cancellation_may_hide_in_a_loop(dtype):
    add = lambda y: jax.lax.scan(lambda s, x: (s + x * x, None), 1000 + 0 * y[0], y)[0]
    ys = jnp.asarray(np.random.default_rng(0).normal(size=(200, 3)))
    got, ok = restore(lambda y: add(y) - 1000, ys, jnp.full((200, 1), 1.2345))
    assert ok.all()
    assert np.abs(np.sum(got**2, 1) - 1.2345).max() < 4000 * jnp.finfo(dtype).eps


def test_the_correction_is_shortest_in_the_scaled_state():
    got, _ = restore(
        jnp.sum, jnp.zeros((1, 2)), jnp.ones((1, 1)), scale=np.array([1, 3])
    )
    assert got[0].tolist() == pytest.approx([0.1, 0.9])


def test_damping_lets_go_of_a_nearly_dependent_invariant_only():
    invariants = lambda y: (y[0], y[0] + y[2] * y[1])
    ys = jnp.array([[0.1, 0.0, 0.01], [0.1, 0.0, 1.0]])
    got, ok = restore(invariants, ys, jnp.array([[0, 1e-3]] * 2), damping=1e-4)
    assert ok.all()
    np.testing.assert_allclose(got[:, :2], [[0, 0], [0, 1e-3]], atol=1e-7)


def test_a_nearly_dependent_invariant_is_kept_within_the_allowance():
    invariants = lambda y: (y[0], y[0] + 0.01 * y[1])
    levels = jnp.array([[0, 1e-3], [0, 1e-2]])
    got, ok = restore(invariants, jnp.zeros((2, 2)), levels, 0.5, damping=1e-4)
    assert ok.all()
    np.testing.assert_allclose(got, [[0, 0.1], [0, 0]], atol=1e-7)


def test_an_invariant_on_the_verge_of_being_let_go_leaves_the_first_exact(x64):
    # The gradients' angle passes the threshold for letting go during the first step.
    invariants = lambda y: (
        1 + jnp.stack([y[0] + 0.01 * y[0] ** 2, y[0] + (0.0549 - y[0]) * y[1]])
    )
    ys = jnp.array([[1e-3, 2e-3]])
    got, ok = restore(invariants, ys, jnp.ones((1, 2)), damping=1e-4)
    assert ok.all() and abs(got[0, 0]) < 1e-14
