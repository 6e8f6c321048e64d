import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from conserve import ProjectedField


@eqx.filter_jit
def project(rows, v, **options):
    field = ProjectedField(lambda t, y, args: v, lambda y: rows @ y, **options)
    return field(0.0, jnp.ones_like(v), None)


def orthogonal(rows, v):
    return v - np.linalg.pinv(rows) @ rows @ v


@pytest.mark.parametrize("m", [0, 1, 2, 3, 6])
@hypothesis.settings(suppress_health_check=list(hypothesis.HealthCheck))
@hypothesis.given(seed=st.integers(0, 2**16))
def test_it_is_the_orthogonal_projection_whatever_the_gradients_sizes(dtype, m, seed):
    rng = np.random.default_rng(seed)
    rows, v = rng.normal(size=(m, 12)), rng.normal(size=12)
    sizes = 10 ** rng.uniform(-25, 25, (m, 1))
    got = project(jnp.asarray(sizes * rows), jnp.asarray(v))
    assert got.dtype == dtype
    np.testing.assert_allclose(got, orthogonal(rows, v), atol=50 * jnp.finfo(dtype).eps)


@pytest.mark.parametrize("m", [3, 6])
def test_dependent_and_vanishing_gradients_remove_nothing_more(dtype, m):
    rng = np.random.default_rng(0)
    a, b, v = rng.normal(size=(3, 12))
    rows = np.stack([a, a + 1e-3 * b, b, 0 * a, -7 * a, a - b][:m])
    got = project(jnp.asarray(rows), jnp.asarray(v))
    expected = orthogonal(np.stack([a, b]), v)
    np.testing.assert_allclose(got, expected, atol=50 * jnp.finfo(dtype).eps)


def test_an_invariant_and_its_square_act_as_one(dtype):
    net = eqx.nn.MLP(4, "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))
    ys = jnp.asarray(np.random.default_rng(0).normal(size=(200, 4)))
    run = lambda h: jax.jit(jax.vmap(ProjectedField(lambda t, y, _: y**2, h)))(None, ys)
    both = run(lambda y: jnp.stack([net(y), net(y) ** 2]))
    np.testing.assert_allclose(both, run(net), atol=200 * jnp.finfo(dtype).eps)


def test_damping_is_a_ridge_on_the_unit_gradients(x64):
    rng = np.random.default_rng(0)
    rows, v = rng.normal(size=(3, 5)), rng.normal(size=5)
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    expected = v - unit.T @ np.linalg.solve(unit @ unit.T + 0.1 * np.eye(3), unit @ v)
    np.testing.assert_allclose(project(rows, v, damping=0.1), expected, atol=1e-14)


def test_a_scale_makes_it_independent_of_units(x64):
    rng = np.random.default_rng(0)
    rows, v, units = rng.normal(size=(2, 4)), rng.normal(size=4), np.logspace(-9, 9, 4)
    got = project(rows / units, v * units, scale=units)
    np.testing.assert_allclose(got / units, orthogonal(rows, v), atol=1e-14)


def test_it_and_its_derivatives_are_finite_where_a_gradient_vanishes(dtype):
    field = ProjectedField(lambda t, y, _: y + 1, lambda y: (y @ y, y[0] * y[1]))
    f = lambda y: field(0.0, y, None)
    run = jax.jit(lambda y: (f(y), jax.jacfwd(f)(y), jax.jacrev(f)(y)))
    np.testing.assert_array_equal(run(jnp.zeros(3))[0], 1)
    for size in (0, 1e-37, 1e-30, 1e-20):
        assert all(np.isfinite(x).all() for x in run(size * jnp.arange(1.0, 4)))


def test_a_nan_gradient_is_not_hidden():
    assert np.isnan(project(jnp.array([[jnp.nan, 1]]), jnp.ones(2))).all()


def test_derivatives_reach_the_field_and_the_invariants(x64):
    rng = np.random.default_rng(0)
    rows, v, d_rows, d_v = (rng.normal(size=s) for s in [(3, 5), 5] * 2)
    got = jax.grad(lambda s: project(rows + s * d_rows, v + s * d_v)[0])(0.0)
    f = lambda s: orthogonal(rows + s * d_rows, v + s * d_v)[0]
    assert got == pytest.approx((f(1e-6) - f(-1e-6)) / 2e-6, rel=1e-7)


def test_states_and_scales_may_be_pytrees_and_invariants_may_read_args():
    field = ProjectedField(
        lambda t, y, args: {"a": 1.0, "b": 0.0},
        lambda y, args: jnp.sum(y["a"]) + args * y["b"],
        scale={"a": 1.0, "b": 2.0},
        with_args=True,
    )
    got = field(0.0, {"a": jnp.ones(2), "b": 1.0}, 0.5)
    np.testing.assert_allclose(got["a"], [1 / 3, 1 / 3], rtol=1e-6)
    assert got["b"] == pytest.approx(-4 / 3)


def test_a_long_state_is_projected_as_a_short_one_is(dtype):
    rng = np.random.default_rng(0)
    rows, v = rng.normal(size=(4, 5000)), rng.normal(size=5000)
    got = project(jnp.asarray(rows), jnp.asarray(v))
    expected = v - rows.T @ np.linalg.lstsq(rows.T, v)[0]
    np.testing.assert_allclose(got, expected, atol=50 * jnp.finfo(dtype).eps)


def test_a_large_state_needs_no_square_matrix():
    y = jnp.linspace(1, 2, 300_000)
    field = ProjectedField(lambda t, y, _: jnp.sin(y), lambda y: (y.sum(), y @ y))
    dy = np.asarray(jax.jit(lambda y: field(0.0, y))(y), float)
    assert abs(dy.mean()) < 1e-5 and abs(np.mean(dy * y)) < 1e-5 and dy.std() > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(field=None), "`field` must be a function"),
        (dict(invariants=[jnp.sum]), "one function"),
        (dict(invariants=lambda y, args: y), "with_args=True"),
        (dict(invariants=lambda y: None), "must return a real"),
        (dict(invariants=lambda y: y > 0), "must return a real"),
        (dict(damping=-1.0), "`damping` must be"),
        (dict(scale=np.array([1.0, -1.0])), "finite and positive"),
        (dict(scale=np.ones(3)), "`scale` must have the structure"),
        (dict(field=lambda t, y, args: jnp.ones(3)), "field's value must have"),
        (dict(y=np.array([1j, 1])), "return the `.real` part"),
        (dict(field=lambda t, y, args: np.ones(2) * 1j), "be real where"),
        (dict(invariants=lambda t, y: y), "with_time=True"),
        (dict(rate=-0.1), "`rate` must be a function"),
        (dict(rate=lambda y: y), "`rate` must be a function"),
        (dict(rate=lambda t, y, args: y), "`rate` returns 2 values"),
    ],
)
def test_bad_input_is_named(options, message):
    options = dict(field=lambda t, y, args: y, invariants=jnp.sum) | options
    y = options.pop("y", np.ones(2))
    with pytest.raises((TypeError, ValueError), match=message):
        ProjectedField(**options)(0.0, y, None)
