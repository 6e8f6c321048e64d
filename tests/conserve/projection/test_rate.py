import diffrax
import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from scipy.integrate import solve_ivp

from conserve import ProjectedField, ProjectedSolver, solve


def driven(t, y, friction):
    return jnp.stack([y[1], -y[0] - friction * y[1] + jnp.sin(2 * t)])


def energy(y):
    return (y[0] ** 2 + y[1] ** 2) / 2


def power(t, y, friction):
    return y[1] * (jnp.sin(2 * t) - friction * y[1])


def reference(ts, y0, friction):
    f = lambda t, y: [y[1], -y[0] - friction * y[1] + np.sin(2 * t)]
    span = ts[0], ts[-1]
    return solve_ivp(f, span, y0, "DOP853", ts, rtol=1e-13, atol=1e-13).y.T


@eqx.filter_jit
def velocity(rows, clock, rate, v, damping):
    field = ProjectedField(
        lambda t, y, args: v,
        lambda t, y, args: args @ y + clock * t**2,
        rate=lambda t, y, args: rate,
        damping=damping,
        with_args=True,
        with_time=True,
    )
    return field(0.5, jnp.ones_like(v), rows)


@pytest.mark.parametrize(("m", "damping"), [(3, 0.0), (3, 0.1), (20, 0.1)])
@hypothesis.settings(suppress_health_check=list(hypothesis.HealthCheck))
@hypothesis.given(seed=st.integers(0, 2**16))
def test_the_field_is_the_nearest_with_the_given_rate(dtype, m, damping, seed):
    rng = np.random.default_rng(seed)
    rows, clock, rate, v = (rng.normal(size=s) for s in [(m, 40), m, m, 40])
    gram = rows @ rows.T * (1 + damping * np.eye(m))
    expected = v + rows.T @ np.linalg.solve(gram, rate - clock - rows @ v)
    got = velocity(*map(jnp.asarray, (rows, clock, rate, v)), damping)
    np.testing.assert_allclose(got, expected, atol=100 * jnp.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("solver", "order"),
    [
        (diffrax.Tsit5(), 5),
        (diffrax.Kvaerno3(root_finder=optx.Newton(1e-12, 1e-12)), 3),
    ],
)
def test_the_order_is_kept_forwards_and_backwards(x64, solver, order):
    solver, y0 = ProjectedSolver(solver, energy, rate=power), np.array([2.0, 0.5])
    term = diffrax.ODETerm(driven)
    for end in (3.0, -1.0):
        errors = []
        for steps in (48, 96):
            t1, dt = jnp.array(end), jnp.array((end - 1) / steps)
            (y,) = diffrax.diffeqsolve(term, solver, 1.0, t1, dt, y0, 0.3).ys
            errors.append(np.linalg.norm(y - reference([1, end], y0, 0.3)[-1]))
        assert order - 0.3 < np.log2(errors[0] / errors[1]) < order + 1.1


def test_a_driven_solve_may_start_from_rest_and_a_zero_rate_is_exact(dtype):
    def field(t, y, args):
        return jnp.concatenate([driven(t, y, 0.3), jnp.stack([y[3], -y[2]]) + y[2:]])

    invariants = lambda y: (energy(y), energy(y[2:]))
    rate = lambda t, y, args: (power(t, y, 0.3), 0)
    ts, y0 = np.linspace(0, 30, 200), np.array([0.0, 0, 1, 0])
    ys = np.asarray(solve(field, ts, y0, invariants=invariants, rate=rate))
    tolerance = 1e-4 if dtype == "float32" else 1e-8
    np.testing.assert_allclose(ys[:, :2], reference(ts, y0[:2], 0.3), atol=tolerance)
    assert np.abs(energy(ys.T[2:]) - 0.5).max() < 4 * jnp.finfo(dtype).eps


def test_a_pendulum_comes_to_rest_though_no_digit_of_its_energy_is_left():
    field = lambda t, y, args: jnp.stack([y[1], -jnp.sin(y[0]) - y[1] / 2])
    height = lambda y: y[1] ** 2 / 2 + (1 - jnp.cos(y[0]))
    rate = lambda t, y, args: -(y[1] ** 2) / 2
    ys = solve(field, [0, 200], np.array([2.0, 0]), invariants=height, rate=rate)
    assert np.abs(ys[-1]).max() < 2 * jnp.finfo(ys.dtype).eps ** 0.5


def test_a_leak_below_the_levels_resolution_still_adds_up():
    term = diffrax.ODETerm(lambda t, y, args: jnp.stack([y[1], -y[0]]))
    solver = ProjectedSolver(diffrax.Euler(), energy, rate=lambda t, y, args: -1e-6)
    y0 = jnp.array([2.0, 0])
    solution = diffrax.diffeqsolve(term, solver, 0.0, 100.0, 0.01, y0, max_steps=10_001)
    assert 2 - energy(solution.ys[0]) == pytest.approx(1e-4, rel=0.02)


def test_the_gradient_reaches_a_rate_that_starts_at_zero(x64):
    ts = np.array([0, 0.7, 2])

    def total(c):
        rate = lambda t, y, args: -c * energy(y)
        spring = lambda t, y, args: jnp.stack([y[1], -y[0]])
        ys = solve(spring, ts, np.array([2.0, 0]), invariants=energy, rate=rate)
        return jnp.sum(energy(ys.T))

    run = jax.jit(jax.grad(total))
    for c in (0.0, 0.4):
        assert run(c) == pytest.approx(np.sum(-2 * ts * np.exp(-c * ts)), rel=1e-7)


def test_an_invariant_may_depend_on_time_in_either_direction(x64):
    field = ProjectedField(
        lambda t, y, args: jnp.stack([y[1], -y[0]]),
        lambda t, y: energy(y) * jnp.exp(t),
        with_time=True,
    )
    for ts in (np.linspace(1, 4, 30), np.linspace(1, -2, 30)):
        ys = np.asarray(solve(field, ts, np.array([0.0, 1])))
        exact = np.exp((1 - ts) / 2) * np.stack([np.sin(ts - 1), np.cos(ts - 1)])
        np.testing.assert_allclose(ys.T, exact, atol=1e-8)
        np.testing.assert_allclose(energy(ys.T), np.exp(1 - ts) / 2, rtol=1e-14)


def test_a_rate_that_would_be_ignored_or_misread_is_refused():
    field, y0 = ProjectedField(driven, energy, rate=power), jnp.ones(2)
    with pytest.raises(ValueError, match="`rate` goes with `invariants`"):
        solve(driven, [0, 1], y0, rate=power)
    with pytest.raises(ValueError, match="hold the level fixed"):
        solve(field, [0, 1], y0, solver=ProjectedSolver(diffrax.Tsit5(), energy))
    with pytest.raises(ValueError, match="one-step solver"):
        ProjectedSolver(diffrax.LeapfrogMidpoint(), energy, rate=power)
    split = ProjectedSolver(diffrax.SemiImplicitEuler(), energy, rate=power)
    terms = (diffrax.ODETerm(lambda t, y, args: y),) * 2
    with pytest.raises(NotImplementedError, match="for the whole state"):
        diffrax.diffeqsolve(terms, split, 0.0, 1.0, 0.1, (1.0, 1.0))
