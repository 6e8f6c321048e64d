"""Solves within bounds, and with components left alone."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from conserve import ProjectedField, ProjectedSolver, solve

TS = np.linspace(0, 3, 13)


def leaky(t, y, args):
    return jnp.stack([-y[0], 1.1 * y[0], 0 * y[0]])


def sliding(ts, first, third):
    """The closed form of `leaky` with its sum kept, until and after the third is 0."""
    arrival = -np.log(1 - 31 * third / first) * 30 / 31
    y0 = first * np.exp(-31 / 30 * np.minimum(ts, arrival))
    y2 = third - (first - y0) / 31
    y0 = y0 * np.exp(-1.05 * np.maximum(ts - arrival, 0))
    return np.stack([y0, first + third - y0 - y2, y2], axis=-1)


def test_a_concentration_reaches_zero_and_stays_there_in_few_steps(dtype):
    eps = jnp.finfo(dtype).eps
    for third in (0.0, 0.02):
        y0 = np.array([1, 0, third])
        solution = solve(
            leaky, TS, y0, invariants=jnp.sum, lower=0.0, return_solution=True
        )
        ys = np.asarray(solution.ys)
        assert ys.min() >= 0 and np.abs(ys.sum(axis=1) - y0.sum()).max() < 8 * eps
        np.testing.assert_allclose(ys, sliding(TS, 1, third), atol=eps**0.5 / 2)
        assert solution.stats["num_steps"] < (60 if dtype == "float32" else 200)


def test_the_gradient_includes_the_arrival_at_a_bound(x64):
    def end(p):
        y0 = jnp.stack([p[0], 0.0, p[1]])
        options = dict(lower=0.0, adjoint=diffrax.ForwardMode())
        return solve(leaky, TS[::6], y0, invariants=jnp.sum, **options)[-1]

    p, shifts = np.array([1, 0.02]), 1e-6 * np.eye(2)
    expected = [(sliding(3, *(p + d)) - sliding(3, *(p - d))) / 2e-6 for d in shifts]
    np.testing.assert_allclose(jax.jacfwd(end)(p).T, expected, atol=1e-6)


def test_a_start_outside_is_projected_and_one_that_cannot_be_is_a_named_failure():
    run = lambda y0: solve(leaky, TS, np.array(y0), invariants=jnp.sum, lower=0.0)
    np.testing.assert_allclose(run([1.1, 0, -0.1]), sliding(TS, 1, 0), atol=1e-5)
    with pytest.raises(eqx.EquinoxRuntimeError, match="bounds cannot be met"):
        run([1.0, 0, -2])
    with pytest.raises(ValueError, match="already has bounds"):
        solve(ProjectedField(leaky, jnp.sum, upper=1.0), TS, np.ones(3), lower=0.0)


def test_bounds_need_no_invariants_and_a_state_leaves_them_again():
    ts = np.linspace(0, 2 * np.pi, 25)
    ys = solve(lambda t, y, args: jnp.cos(t), ts, 0.0, lower=-0.5, upper=0.5)
    # It rests on each bound until the field turns.
    falling = np.maximum(np.sin(ts) - 0.5, -0.5)
    rising = np.where(ts < 2, np.minimum(np.sin(ts), 0.5), np.sin(ts) + 0.5)
    expected = np.where(np.cos(ts) < 0, falling, rising)
    np.testing.assert_allclose(ys, expected, atol=1e-4)


def test_the_solver_alone_keeps_bounds_at_and_between_its_steps():
    solver = ProjectedSolver(diffrax.Heun(), jnp.sum, lower=0.0)
    y0, saveat = jnp.array([1, 0, 0.02]), diffrax.SaveAt(ts=TS)
    ys = diffrax.diffeqsolve(
        diffrax.ODETerm(leaky), solver, 0.0, 3.0, 0.007, y0, saveat=saveat
    ).ys
    assert ys.min() >= 0
    np.testing.assert_allclose(ys, sliding(TS, 1, 0.02), atol=1e-4)


def test_a_position_that_is_left_alone_moves_at_its_velocity(dtype):
    guess = lambda t, y, args: jnp.stack([y[1], -0.8 * y[0] - 0.1 * y[1]])
    field = ProjectedField(guess, lambda y: y @ y, scale=np.array([0, 1]))
    y = jnp.array([0.3, 0.7])
    assert field(0.0, y)[0] == y[1] and field(0.0, y)[1] == pytest.approx(-0.3)
    # Every fifth time is a turning point, where no velocity can mend the position.
    ts, eps = np.linspace(0, 6 * np.pi, 31), jnp.finfo(dtype).eps
    solution = solve(
        field, ts, np.array([np.cos(0.2 * np.pi), 0]), return_solution=True
    )
    ys, error = np.asarray(solution.ys) / np.cos(0.2 * np.pi), 100 * eps**0.5
    np.testing.assert_allclose(ys.T, [np.cos(ts), -np.sin(ts)], atol=error)
    missed = np.abs(np.sum(ys**2, axis=1) - 1)
    assert missed[np.arange(31) % 5 > 0].max() < 32 * eps
    assert missed.max() <= 2 * solution.stats["drift"][0] + 32 * eps
