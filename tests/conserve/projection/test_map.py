"""`project` and `ProjectedMap`, with bounds and with components left alone."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from conserve import ProjectedField, ProjectedMap, project


def square(y):
    return jnp.sum(y**2)


@jax.jit
@jax.vmap
def linear(rows, y, level, lower, upper, scale):
    return project(lambda y: rows @ y, y, level, lower, upper, scale, throw=False)


def quadratic_program(rows, y, level, lower, upper, scale):
    result = scipy.optimize.minimize(
        lambda s: (s @ s / 2, s),
        np.zeros(len(y)),
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds((lower - y) / scale, (upper - y) / scale),
        constraints=scipy.optimize.LinearConstraint(
            rows * scale, level - rows @ y, level - rows @ y
        ),
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return y + scale * result.x


def problems(count, m, n, seed=0):
    """Feasible, half of them with sparse rows as those of a reaction network are."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(count, m, n))
    rows[::2] = rng.integers(0, 3, rows[::2].shape) * (1 - np.eye(m, n, dtype=int))
    rows[::2, :, :m] = np.eye(m)
    lower = np.where(rng.random((count, n)) < 0.8, 0, -np.inf)
    upper = np.where(rng.random((count, n)) < 0.5, 1, np.inf)
    level = np.einsum("kmn,kn->km", rows, rng.random((count, n)) ** 3)
    y = rng.normal(size=(count, n)) * 10 ** rng.uniform(-1, 1, (count, 1))
    return rows, y, level, lower, upper, 10 ** rng.uniform(-0.5, 0.5, (count, n))


@pytest.mark.parametrize(
    ("m", "n"),
    [(3, 7), *(pytest.param(m, 30, marks=pytest.mark.slow) for m in (1, 20))],
)
def test_it_solves_the_quadratic_program(dtype, m, n):
    given = problems(200, m, n)
    got = np.asarray(linear(*given))
    rows, _, level, lower, upper, _ = given
    assert np.all((lower <= got) & (got <= upper))
    assert np.mean((got == lower) | (got == upper)) > 0.1
    np.testing.assert_allclose(
        np.einsum("kmn,kn->km", rows, got), level, atol=3000 * jnp.finfo(dtype).eps
    )
    expected = [quadratic_program(*problem) for problem in zip(*given, strict=True)]
    np.testing.assert_allclose(got, expected, atol=1e-3 if dtype == "float32" else 1e-5)


def test_it_fails_just_where_a_linear_program_finds_no_state(dtype):
    rows, y, level, lower, upper, scale = problems(200, 3, 7)
    level = level + np.random.default_rng(1).normal(size=level.shape)
    got = np.asarray(linear(rows, y, level, lower, upper, scale))
    feasible = [
        scipy.optimize.linprog(
            0 * a[0], A_eq=a, b_eq=b, bounds=np.c_[low, high]
        ).success
        for a, b, low, high in zip(rows, level, lower, upper, strict=True)
    ]
    assert 10 < sum(feasible) < 190
    assert np.isfinite(got).all(axis=1).tolist() == feasible
    assert not np.isnan(got).any()


def test_a_corner_is_reached_and_a_hair_beyond_it_is_a_named_failure():
    y = jnp.array([0.9, -0.3, 0.2, 0.1])
    assert project(jnp.sum, y, 0.0, 0.0, 0.25).tolist() == [0] * 4
    assert project(jnp.sum, y, 1.0, 0.0, 0.25).tolist() == [0.25] * 4
    with pytest.raises(eqx.EquinoxRuntimeError, match="bounds cannot be met"):
        project(jnp.sum, y, 1.0001, 0.0, 0.25)


def test_derivatives_from_afar_and_on_a_bound_match_finite_differences(x64):
    def end(p):
        invariants = lambda y: (jnp.sum(y**2) + p[4] * y[0] ** 4, y[1] - y[2])
        return project(invariants, p[:4], p[5:7], lower=p[7], throw=False)

    p, shifts = np.array([3, 1.0, 2, -1, 0.5, 1, 0.1, 0.05]), 1e-6 * np.eye(8)
    run = jax.jit(lambda p: (end(p), jax.jacrev(end)(p)))
    y, jacobian = run(p)
    assert y[3] == 0.05 and y[1] - y[2] == pytest.approx(0.1, abs=1e-15)
    expected = [(run(p + d)[0] - run(p - d)[0]) / 2e-6 for d in shifts]
    np.testing.assert_allclose(jacobian.T, expected, atol=1e-7)


def test_a_pytree_has_bounds_and_a_scale_for_each_leaf():
    y = {"c": jnp.array([[-1.0, 1], [2, 3]]), "heat": -1.0, "clock": 5.0}
    total = lambda y: jnp.sum(y["c"]) + y["heat"] + y["clock"]
    lower, scale = dict(c=0, heat=None, clock=None), dict(c=1, heat=1, clock=0)
    got = project(total, y, 8.0, lower=lower, scale=scale)
    np.testing.assert_allclose(got["c"], [[0, 0.5], [1.5, 2.5]], atol=1e-6)
    assert got["heat"] == pytest.approx(-1.5) and got["clock"] == 5


def test_on_a_bound_the_field_is_the_nearest_that_stays_inside(x64):
    rows, v, level, lower, upper, scale = problems(40, 2, 6)
    y = np.random.default_rng(0).choice([0, 0, 0.5, 1], v.shape)

    @jax.jit
    @jax.vmap
    def velocity(rows, v, y, lower, upper, scale):
        options = dict(lower=lower, upper=upper, scale=scale)
        return ProjectedField(lambda *_: v, lambda y: rows @ y, **options)(0.0, y)

    cone = np.where(y == lower, 0, -np.inf), np.where(y == upper, 0, np.inf)
    cases = zip(rows, v, 0 * level, *cone, scale, strict=True)
    expected = list(itertools.starmap(quadratic_program, cases))
    np.testing.assert_allclose(
        velocity(rows, v, y, lower, upper, scale), expected, atol=1e-5
    )


def test_a_map_keeps_the_sum_and_norm_of_an_image_and_passes_its_arguments(dtype):
    laws = lambda y: (jnp.sum(y), square(y))
    step = ProjectedMap(lambda y, a, *, gain: gain * y + a * jnp.roll(y, 1, 0), laws)
    y0 = jnp.asarray(np.random.default_rng(0).random((5, 4)))
    y, _ = jax.lax.scan(lambda y, _: (step(y, -0.1, gain=1.2), None), y0, length=200)
    assert np.abs(y - y0).max() > 0.1
    np.testing.assert_allclose(laws(y), laws(y0), rtol=50 * jnp.finfo(dtype).eps)


def test_a_batch_holds_no_gradient_for_each_member():
    def loss(weights, ys):
        step = ProjectedMap(lambda y: weights @ y, jnp.sum)
        return jnp.sum(jax.vmap(step)(ys) ** 2)

    program = jax.make_jaxpr(jax.grad(loss))(jnp.eye(5), jnp.ones((7, 5)))
    shapes = {x.aval.shape for equation in program.eqns for x in equation.outvars}
    assert (5, 5) in shapes and not any(sorted(x) == [5, 5, 7] for x in shapes)


def test_a_rollout_that_fails_stays_infinite_and_spoils_no_gradient():
    def total(gain, y0s):
        step = ProjectedMap(lambda y: jnp.sqrt(gain + y), square, throw=False)
        roll = lambda y: jax.lax.scan(lambda y, _: (step(y), None), y, length=3)[0]
        ys = jax.vmap(roll)(y0s)
        return jnp.sum(jnp.where(jnp.isfinite(ys), ys, 0)[:, 0]), ys

    run = jax.jit(jax.grad(total, has_aux=True))
    gradient, ys = run(1.0, jnp.array([[1.0, 2], [-5, 1]]))
    assert np.isposinf(ys[1]).all() and gradient != 0
    assert gradient == pytest.approx(run(1.0, jnp.array([[1.0, 2], [1, 2]]))[0] / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(level=[1.0, 2.0]), "`level` has 2 values"),
        (dict(level=-1.0), "did not reach"),
        (dict(level=np.nan), "not finite"),
        (dict(lower=1.0, upper=0.0), "exceeds"),
        (dict(lower=np.nan), "NaN"),
        (dict(lower=np.zeros(3)), "`lower` must have the structure"),
        (dict(scale=0.0), "finite and positive"),
        (dict(y=np.array([1j, 1]), upper=1.0), "complex state has no order"),
    ],
)
def test_bad_input_is_named(options, message):
    given = dict(invariants=square, y=np.ones(2), level=1.0) | options
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        project(**given)


def test_a_step_must_return_a_state():
    with pytest.raises(ValueError, match="`step` must return a state like"):
        ProjectedMap(jnp.sum, square)(jnp.ones(2))
