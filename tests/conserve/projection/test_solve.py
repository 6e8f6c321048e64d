import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from conserve import ProjectedField, ProjectedSolver, solve

RESULTS = diffrax.RESULTS


def kepler(t, y, args):
    return jnp.concatenate([y[2:], -y[:2] / jnp.sum(y[:2] ** 2) ** 1.5])


class Laws(eqx.Module):
    """Energy, angular momentum and a Runge–Lenz component, if all `c` are 1."""

    c: jax.Array

    def __call__(self, state):
        (x, y, u, v), c = state, self.c
        r = jnp.sqrt(x**2 + y**2)
        energy = (c[0] * u**2 + c[1] * v**2) / 2 - c[2] / r
        lenz = c[5] * x * v**2 - c[6] * y * u * v - c[7] * x / r
        return jnp.stack([energy, c[3] * x * v - c[4] * y * u, lenz])


def two_laws(y):
    return Laws(np.ones(8))(y)[:2]


def pericentre(e, r, angle=0.0):
    speed, cos, sin = np.sqrt((1 + e) / r), np.cos(angle), np.sin(angle)
    return jnp.array([r * cos, r * sin, -speed * sin, speed * cos])


def rotation(t, y, args):
    return jnp.stack([-y[1], y[0]])


def square(y):
    return jnp.sum(y**2)


@pytest.mark.parametrize("e", [0.6, 1e-3, 1e-7, 0.0])
@pytest.mark.parametrize("orbits", [100, -1])
def test_every_saved_state_is_on_the_level_set_even_of_a_circular_orbit(
    dtype, e, orbits
):
    ts, y0 = np.linspace(0, 2 * np.pi * orbits, 997), pericentre(e, 1 - e)
    rtol, drift, error = (
        (1e-6, 1e-5, 2e-2) if dtype == "float32" else (1e-10, 1e-13, 1e-6)
    )
    ys = solve(kepler, ts, y0, invariants=two_laws, rtol=rtol)
    assert ys.shape == (997, 4) and ys.dtype == dtype
    assert np.abs(jax.vmap(two_laws)(ys) / two_laws(y0)[None] - 1).max() < drift
    np.testing.assert_allclose(ys[-1], y0, atol=error)


def test_tolerances_near_eps_are_met(dtype):
    ts, y0 = np.linspace(0, 2 * np.pi, 997), pericentre(0.6, 0.4)
    eps = float(jnp.finfo(dtype).eps)
    ys = solve(kepler, ts, y0, invariants=two_laws, rtol=eps)
    np.testing.assert_allclose(ys[-1], y0, atol=5000 * eps)


@eqx.filter_jit
def fitted(laws, ts, y0s):
    field = ProjectedField(kepler, laws, damping=1e-4, scale=np.array([1, 1, 3, 3]))
    return jax.vmap(lambda y0: solve(field, ts, y0, return_solution=True))(y0s)


@pytest.mark.parametrize("error", [1e-5, 1e-4, 1e-3])
def test_nearly_dependent_fitted_invariants_neither_stall_nor_fail(dtype, error):
    laws = Laws(jnp.asarray(1 + error * np.random.default_rng(0).normal(size=8)))
    cases = [(e, angle) for e in (0, 1e-3, 0.03, 0.3) for angle in (0, 0.02, 1.5)]
    ts = jnp.linspace(0, 8, 1000)
    y0s = jnp.stack([pericentre(e, 0.1, angle) for e, angle in cases])
    solution = fitted(laws, ts, y0s)
    ys = np.asarray(solution.ys)
    angles = np.unwrap(np.arctan2(ys[..., 1], ys[..., 0]))
    turns = 8 / (2 * np.pi * (0.1 / (1 - np.array(cases)[:, 0])) ** 1.5)
    assert turns.min() > 20
    np.testing.assert_allclose(np.ptp(angles, axis=1) / (2 * np.pi), turns, rtol=0.02)
    assert np.max(solution.stats["num_steps"] / turns) < 400
    # The energy comes first, so it is never let go.
    values, rounding = jax.vmap(jax.vmap(laws))(ys), 1000 * jnp.finfo(dtype).eps
    assert np.ptp(values[..., 0], axis=1).max() < rounding
    # What was let go is reported. The steps between the samples may stray further.
    strayed = np.abs(np.asarray(values) - np.asarray(values[:, :1])).max(axis=1)
    assert strayed.max() > error / 10
    assert np.all(strayed <= solution.stats["drift"] + rounding)
    assert np.all(solution.stats["drift"] <= 2 * strayed + rounding)

    # Far from a circle all three are kept, unless the orbit's axis is along x.
    y0s = jnp.stack([pericentre(0.6, 0.4, angle) for angle in np.linspace(0, 1.5, 12)])
    drift = np.ptp(jax.vmap(jax.vmap(laws))(fitted(laws, ts, y0s).ys), axis=1)
    assert drift[-1].max() < 200 * jnp.finfo(dtype).eps and drift.max() < 10 * error


def test_nearly_dependent_invariants_are_all_kept_if_they_do_not_obstruct(x64):
    # On these orbits the gradients of energy and angular momentum are always within 3°.
    y0s = jnp.stack([pericentre(e, 0.1, 0.7) for e in np.linspace(1e-3, 1e-2, 12)])
    laws = Laws(jnp.ones(8))
    solution = fitted(laws, jnp.linspace(0, 8, 1000), y0s)
    assert np.ptp(jax.vmap(jax.vmap(laws))(solution.ys), axis=1).max() < 1e-13
    assert solution.stats["drift"].max() < 1e-13


class Spring(eqx.Module):
    rate: jax.Array
    traces: tuple = eqx.field(static=True)

    def __call__(self, t, y, args):
        self.traces[0]()
        return self.rate * rotation(t, y, args) + y


def test_other_values_and_a_rebuilt_module_do_not_compile_again():
    traces, counts = [], []
    note = (lambda: traces.append(None),)
    # Rest at a point where the gradient vanishes, and units far from 1.
    for rate, size in [(1.0, 1.0), (2.0, 0.0), (1e9, 1e-9), (1.0, 1e9)]:
        ts = np.array([0, 1, 1, 3]) / rate
        field = ProjectedField(Spring(jnp.array(rate), note), square)
        ys = solve(field, ts, np.array([size, 0]))
        expected = size * np.stack([np.cos(rate * ts), np.sin(rate * ts)], axis=1)
        np.testing.assert_allclose(ys, expected, atol=2e-5 * size)
        counts.append(len(traces))
    assert counts[0] == counts[-1] > 0


def test_a_level_and_an_event_can_be_given():
    ts = jnp.linspace(0, 3, 7)
    ys = solve(
        rotation,
        ts,
        np.array([1, 0]),
        solver=ProjectedSolver(diffrax.Heun(), square, level=4.0),
        dt0=0.01,
        stepsize_controller=diffrax.ConstantStepSize(),
        event=diffrax.Event(lambda t, y, args, **_: y[0] < 0),
    )
    np.testing.assert_allclose(ys[:4, 0], 2 * np.cos(ts[:4]), atol=1e-4)
    assert np.isposinf(ys[4:]).all()


@pytest.mark.parametrize("y0", [1.0, np.nan, -1.0])
def test_a_hopeless_solve_ends_soon_with_an_error(y0):
    def run(**options):
        return solve(blow_up, np.array([0.0, 5]), np.array(y0), **options)

    solution = run(throw=False, return_solution=True)
    assert solution.result == RESULTS.dt_min_reached
    assert solution.stats["num_steps"] < 1000 and np.isposinf(solution.ys[-1])
    with pytest.raises(eqx.EquinoxRuntimeError, match="solution blows up"):
        run()


def blow_up(t, y, args):
    return jnp.sqrt(y) ** 4


def test_a_nan_is_no_success_under_fixed_steps():
    with pytest.raises(eqx.EquinoxRuntimeError, match="not finite"):
        solve(blow_up, [0, 1], -1.0, solver=diffrax.Euler(), dt0=0.1)


@pytest.mark.slow
def test_gradients_survive_overflowing_trial_steps_and_failing_members(x64):
    def member(p, y0):
        field = lambda t, y, _: (
            p[0] * jnp.exp(square(y)) * jnp.stack([-p[1] * y[1], y[0]])
        )
        solver = ProjectedSolver(
            diffrax.Tsit5(), lambda y: y[0] ** 2 + p[1] * y[1] ** 2
        )
        ts = jnp.linspace(0, 3, 4)
        ys = solve(field, ts, p[2] * y0, solver=solver, dt0=3.0, throw=False)
        return jnp.sum(jnp.where(jnp.isfinite(ys).all(), ys, 0))

    @jax.jit
    @jax.value_and_grad
    def run(p, y0s):
        return jnp.sum(jax.vmap(member, (None, 0))(p, y0s))

    p = np.array([1.0, 1.5, 1.1])
    y0s = np.array([[1.0, 0.0], [0.0, 0.0], [100.0, 0.0]])
    value, gradient = run(p, y0s)
    alone = y0s * [[1], [0], [0]]
    assert value == run(p, alone)[0] != 0
    shifts = 1e-5 * np.eye(3)
    expected = [(run(p + d, alone)[0] - run(p - d, alone)[0]) / 2e-5 for d in shifts]
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(ts=np.ones((2, 2))), "`ts` must be a vector"),
        (dict(ts=[0, 2, 1]), "increasing or decreasing"),
        (dict(ts=[0, np.nan]), "`ts` must be finite"),
        (dict(ts=1.7e9 + np.arange(5.0)), "Subtract the first time"),
        (dict(field=diffrax.ODETerm(rotation)), "vector_field"),
        (dict(solver=diffrax.Euler()), "`dt0`"),
        (dict(saveat=diffrax.SaveAt(t1=True)), "saves at `ts`"),
        (dict(rtol=1e-3, stepsize_controller=diffrax.ConstantStepSize()), "not both"),
        (dict(adjoint=diffrax.BacksolveAdjoint()), "BacksolveAdjoint"),
        (dict(adjoint=diffrax.ImplicitAdjoint()), "ImplicitAdjoint"),
        (dict(field=ProjectedField(rotation, jnp.sum)), "already has invariants"),
    ],
)
def test_bad_input_is_named(options, message):
    given = dict(field=rotation, ts=[0, 1], y0=np.ones(2), invariants=square) | options
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        solve(**given)


def test_a_wrapped_solver_an_empty_leaf_and_a_positive_step_backwards():
    field = lambda t, y, args: {"y": rotation(t, y["y"], args), "none": y["none"]}
    solver = diffrax.HalfSolver(
        ProjectedSolver(diffrax.Heun(), lambda y: square(y["y"]))
    )
    ts, y0 = np.linspace(0, -3, 9), {"y": np.array([1.0, 0]), "none": np.zeros(0)}
    ys = solve(field, ts, y0, solver=solver, dt0=0.1)
    assert ys["none"].shape == (9, 0)
    np.testing.assert_allclose(ys["y"].T, [np.cos(ts), np.sin(ts)], atol=1e-3)
    np.testing.assert_allclose(jax.vmap(square)(ys["y"]), 1, atol=5e-7)


def test_a_solve_that_a_kink_traps_says_so():
    # Both sides of the corner at (0, 1) lead into it.
    diamond = lambda y: jnp.sum(jax.nn.relu(y) + jax.nn.relu(-y))
    up = lambda t, y, args: jnp.array([0.0, 1])
    with pytest.raises(eqx.EquinoxRuntimeError, match="kink, as of ReLU"):
        solve(up, [0, 5], np.array([0.5, 0.5]), invariants=diamond, max_steps=500)
