import pathlib
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ellipj

from conserve import ProjectedSolver

RESULTS = diffrax.RESULTS
TOP = diffrax.ODETerm(
    lambda t, y, _: jnp.stack([y[1] * y[2], -y[0] * y[2], -0.5 * y[0] * y[1]])
)


def square(y):
    return jnp.sum(y**2)


def radius(y):
    return square(y[:2])


def exact(t):
    return np.stack(ellipj(t, 0.5)[:3], axis=-1)


@pytest.mark.parametrize(
    ("solver", "order"),
    [
        (diffrax.Heun(), 2),
        (diffrax.Tsit5(), 5),
        (diffrax.Kvaerno3(root_finder=optx.Newton(1e-12, 1e-12)), 3),
    ],
)
def test_the_order_is_kept_forwards_and_backwards(x64, solver, order):
    solver, y0 = ProjectedSolver(solver, radius), jnp.asarray(exact(0.0))
    for end in (3.0, -3.0):
        errors = []
        for steps in (64, 128):
            t1, dt = jnp.array(end), jnp.array(end / steps)
            (y,) = diffrax.diffeqsolve(TOP, solver, 0.0, t1, dt, y0).ys
            assert abs(radius(y) - 1) < 1e-14
            errors.append(np.linalg.norm(y - exact(end)))
        assert order - 0.2 < np.log2(errors[0] / errors[1]) < order + 0.7


def test_an_implicit_solver_takes_the_controllers_tolerances_and_a_huge_first_step():
    solution = diffrax.diffeqsolve(
        TOP,
        ProjectedSolver(diffrax.Kvaerno3(), radius),
        0.0,
        30.0,
        1e6,
        jnp.asarray(exact(0.0)),
        stepsize_controller=diffrax.PIDController(1e-5, 1e-5),
    )
    np.testing.assert_allclose(solution.ys[0], exact(30.0), atol=5e-3)
    assert abs(radius(solution.ys[0]) - 1) < 2e-6


def test_events_and_dense_output_follow_the_projected_steps(x64):
    solution = diffrax.diffeqsolve(
        TOP,
        ProjectedSolver(diffrax.Tsit5(), radius),
        0.0,
        3.0,
        0.25,
        jnp.asarray(exact(0.0)),
        saveat=diffrax.SaveAt(t1=True, dense=True),
        event=diffrax.Event(lambda t, y, args, **_: y[1], optx.Newton(1e-10, 1e-10)),
        max_steps=16,
    )
    assert solution.result == RESULTS.event_occurred
    assert abs(exact(float(solution.ts[0]))[1]) < 1e-5
    ts = np.array([0.6, 1 - 1e-13, 1 + 1e-13])
    ys = jax.jit(jax.vmap(lambda t: solution.evaluate(t)))(ts)
    np.testing.assert_allclose(ys, exact(ts), atol=1e-5)
    np.testing.assert_allclose(ys[1], ys[2], rtol=0, atol=1e-12)


def test_a_failed_fixed_step_ends_in_a_result_code_for_that_member_alone():
    def run(level, y0):
        solver = ProjectedSolver(diffrax.Heun(), radius, level=level)
        return diffrax.diffeqsolve(TOP, solver, 0.0, 1.0, 0.01, y0, throw=False)

    y0s = jnp.asarray(exact(0.0) * np.array([[1], [1], [1], [1e30]]))
    solution = jax.vmap(run)(jnp.array([1.0, 4, -1, 1]), y0s)
    assert (solution.result == RESULTS.successful).tolist() == [1, 1, 0, 0]
    assert (solution.result == RESULTS.nonlinear_divergence).tolist() == [0, 0, 1, 0]
    assert (solution.result == RESULTS.nonfinite).tolist() == [0, 0, 0, 1]
    np.testing.assert_allclose(solution.ys[0, 0], exact(1.0), atol=1e-4)
    assert radius(solution.ys[1, 0]) == pytest.approx(4)
    assert not np.isnan(solution.ys).any()


@pytest.mark.parametrize("adjoint", [diffrax.ForwardMode(), diffrax.DirectAdjoint()])
def test_derivatives_match_finite_differences_on_a_field_that_is_not_tangent(
    x64, adjoint
):
    def loss(p):
        term = diffrax.ODETerm(lambda t, y, _: p[0] * jnp.stack([y[1], -y[0]]) + y)
        solver = ProjectedSolver(
            diffrax.Bosh3(), lambda y: y[0] ** 2 + p[1] * y[1] ** 2
        )
        return diffrax.diffeqsolve(
            term, solver, 0.0, 1.0, 0.25, p[2:], adjoint=adjoint, max_steps=4
        ).ys[0, 0]

    if isinstance(adjoint, diffrax.ForwardMode):
        run = jax.jit(jax.jacfwd(lambda p: (loss(p),) * 2, has_aux=True))
    else:
        run = jax.jit(jax.grad(lambda p: (loss(p),) * 2, has_aux=True))
    p = np.array([1.0, 2.0, 0.3, 0.8])
    expected = [(run(p + d)[1] - run(p - d)[1]) / 2e-6 for d in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(run(p)[0], expected, rtol=1e-6)


def test_what_cannot_work_is_refused_by_name():
    solver, y0 = ProjectedSolver(diffrax.Heun(), square), jnp.ones(3)
    backsolve = lambda y0: diffrax.diffeqsolve(
        TOP, solver, 0.0, 1.0, 0.1, y0, adjoint=diffrax.BacksolveAdjoint()
    ).ys.sum()
    with pytest.raises(NotImplementedError, match="BacksolveAdjoint"):
        jax.eval_shape(jax.grad(backsolve), y0)
    with pytest.raises(TypeError, match="instance of a diffrax solver"):
        ProjectedSolver(diffrax.Heun, square)
    with pytest.raises(ValueError, match="already a `ProjectedSolver`"):
        ProjectedSolver(solver, square)
    with pytest.raises(ValueError, match="`level` has 2 values"):
        wrong = eqx.tree_at(
            lambda s: s.level, solver, y0[:2], is_leaf=lambda x: x is None
        )
        diffrax.diffeqsolve(TOP, wrong, 0.0, 1.0, 0.1, y0)


SPRING = diffrax.ODETerm(lambda t, y, _: jnp.stack([y[1], -y[0]]))


def test_a_level_inside_a_jump_of_the_invariant_is_not_reached(dtype):
    broken = lambda y, jump: square(y) + jnp.where(square(y) > 1, jump, 0)
    y0 = jnp.array([1.0, 0])
    for jump in jnp.array([0.04, 1000 * jnp.finfo(dtype).eps]):
        level = 1 + jump / 2
        solver = ProjectedSolver(diffrax.Euler(), broken, level=level, with_args=True)
        solution = diffrax.diffeqsolve(
            SPRING, solver, 0, 1, 0.01, y0, jump, throw=False
        )
        assert solution.result == RESULTS.nonlinear_divergence


def test_a_resumed_solve_keeps_the_level_of_the_state_and_args_it_is_given(x64):
    weighted = lambda y, weight: weight * square(y)
    solver, y0 = ProjectedSolver(diffrax.Euler(), weighted, with_args=True), jnp.ones(2)
    saveat = diffrax.SaveAt(t1=True, solver_state=True)
    run = lambda y, weight, state: diffrax.diffeqsolve(
        SPRING,
        solver,
        0.0,
        1.0,
        0.1,
        y,
        weight,
        saveat=saveat,
        solver_state=state,
        adjoint=diffrax.ForwardMode(),
    )
    first = run(y0, 1.0, None)

    @jax.jit
    def resumed(kick, weight):
        end = lambda kick: square(
            run(kick * first.ys[0], weight, first.solver_state).ys
        )
        return jax.jvp(end, [kick], [1.0])

    for kick, weight in [(1.0, 1.0), (2.0, 1.0), (1 + 1e-9, 1.0), (1.0, 3.0)]:
        expected = 2 * kick**2, 4 * kick
        np.testing.assert_allclose(resumed(kick, weight), expected, rtol=1e-13)


def test_a_steady_state_that_conserves_mass_has_implicit_gradients(x64):
    def steady(p, give_level):
        flow = lambda t, y, k: (k * y[0] - y[1]) * jnp.array([-1.0, 1])
        y0 = jnp.stack([p[1], 0.0])
        level = jnp.sum(y0) if give_level else None
        return diffrax.diffeqsolve(
            diffrax.ODETerm(flow),
            ProjectedSolver(diffrax.Heun(), jnp.sum, level=level),
            0.0,
            jnp.inf,
            0.1,
            y0,
            p[0],
            event=diffrax.Event(
                diffrax.steady_state_event(1e-12, 1e-12, optx.max_norm)
            ),
            adjoint=diffrax.ImplicitAdjoint(),
        ).ys[0, 0]

    # The steady state is mass / (1 + k).
    p = jnp.array([3.0, 2.0])
    with jax.numpy_dtype_promotion("standard"):  # `ImplicitAdjoint` itself needs it.
        np.testing.assert_allclose(jax.grad(steady)(p, True), [-2 / 16, 1 / 4])
        with pytest.raises(RuntimeError, match=r"ImplicitAdjoint.*level=invariants"):
            jax.eval_shape(jax.grad(lambda p: steady(p, False)), p)


def test_other_adjoints_may_choose_the_first_step_and_stop_at_a_steady_state():
    def end(y0):
        return diffrax.diffeqsolve(
            SPRING,
            ProjectedSolver(diffrax.Heun(), square),
            0.0,
            1.0,
            None,
            y0,
            stepsize_controller=diffrax.PIDController(1e-3, 1e-3),
            event=diffrax.Event(diffrax.steady_state_event()),
        ).ys[0, 0]

    assert jax.eval_shape(jax.grad(end), jnp.ones(2)).shape == (2,)


def test_a_batch_may_be_sharded_under_an_ambient_mesh():
    script = pathlib.Path(__file__).with_name("on_a_mesh.py")
    subprocess.run([sys.executable, script], check=True, timeout=300)


def robertson(t, y, args):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.stack([-slow, slow - fast, fast])


def react(solver, ts, y0):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(robertson),
        solver,
        ts[0],
        ts[-1],
        None,
        jnp.asarray(y0),
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(1e-4, 1e-8),
    )


def radau(ts, y0):
    field = jax.jit(robertson)
    with jax.enable_x64(True):
        options = dict(args=(None,), rtol=1e-8, atol=1e-14)
        return solve_ivp(field, ts[[0, -1]], y0, "Radau", ts, **options).y.T


def test_a_stiff_problem_takes_about_the_steps_of_the_plain_solver():
    ts, y0 = np.linspace(0, 1e5, 41), [1.0, 0, 0]
    plain = react(diffrax.Kvaerno5(), ts, y0)
    kept = react(ProjectedSolver(diffrax.Kvaerno5(), jnp.sum, level=1.0), ts, y0)
    assert kept.stats["num_steps"] <= 1.3 * plain.stats["num_steps"]
    np.testing.assert_allclose(kept.ys, radau(ts, y0), rtol=2e-3)


def test_rounding_error_in_a_total_is_not_passed_to_its_scarce_species():
    ts = np.linspace(6e4, 1e5, 41)
    true = radau(np.append(0, ts), [1.0, 0, 0])[1:]
    # A third of this is twice the second species.
    level = 1 + 6 * float(jnp.finfo(jnp.float32).eps)
    kept = react(ProjectedSolver(diffrax.Kvaerno5(), jnp.sum, level=level), ts, true[0])
    np.testing.assert_allclose(kept.ys, true, rtol=2e-3)
    np.testing.assert_allclose(kept.ys.sum(axis=1), level, rtol=3e-7)


SOLVERS = [
    cls
    for name, cls in vars(diffrax).items()
    if isinstance(cls, type)
    and issubclass(cls, diffrax.AbstractSolver)
    and not name.startswith("Abstract")
]


def circling(cls):
    """A solver, and terms that it takes, whose solution from (1, 0) nearly circles."""
    half = diffrax.ODETerm(lambda t, y, _: (y[1] / 2, -y[0] / 2))
    whole = diffrax.ODETerm(lambda t, y, _: (y[1], -y[0]))
    path = lambda shape: diffrax.VirtualBrownianTree(
        0, 1, 1e-3, shape, jax.random.key(0), diffrax.SpaceTimeTimeLevyArea
    )
    pair = (jax.ShapeDtypeStruct((), "float32"),) * 2
    noise = diffrax.ControlTerm(lambda t, y, _: (jnp.array(1e-4),) * 2, path(pair))
    options = {}
    if issubclass(cls, diffrax.AbstractImplicitSolver):
        options["root_finder"] = optx.Newton(1e-5, 1e-5)
    solver = cls(diffrax.Bosh3()) if cls is diffrax.HalfSolver else cls(**options)
    if issubclass(cls, diffrax.AbstractFosterLangevinSRK):
        drift = diffrax.UnderdampedLangevinDriftTerm(1e-6, 1.0, lambda x, _: x)
        noise = diffrax.UnderdampedLangevinDiffusionTerm(1e-6, 1.0, path(()))
        return solver, diffrax.MultiTerm(drift, noise)
    if cls is diffrax.SemiImplicitEuler:
        return solver, tuple(
            diffrax.ODETerm(lambda t, x, _, s=s: s * x) for s in (1, -1)
        )
    if isinstance(getattr(cls, "tableau", None), diffrax.MultiButcherTableau):
        return solver, diffrax.MultiTerm(half, half)
    ordinary = cls is diffrax.HalfSolver or cls.term_structure is diffrax.AbstractTerm
    return solver, whole if ordinary else diffrax.MultiTerm(whole, noise)


@pytest.mark.parametrize(
    "cls",
    [
        pytest.param(cls, marks=() if cls is diffrax.QUICSORT else pytest.mark.slow)
        for cls in SOLVERS
    ],
    ids=lambda cls: cls.__name__,
)
def test_every_solver_of_diffrax_can_be_projected(cls):
    (solver, terms), ts = circling(cls), np.linspace(0, 1, 7)
    solver = ProjectedSolver(solver, lambda y: y[0] ** 2 + y[1] ** 2)
    y0, saveat = (jnp.array(1.0), jnp.array(0.0)), diffrax.SaveAt(ts=ts)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        q, v = diffrax.diffeqsolve(terms, solver, 0.0, 1.0, 0.01, y0, saveat=saveat).ys
    np.testing.assert_allclose(q**2 + v**2, 1, atol=1e-6)
    np.testing.assert_allclose([q, v], [np.cos(ts), -np.sin(ts)], atol=1e-2)


def swing(length, amplitude, **options):
    """A pendulum's states at some times, and where it next passes -0.3."""
    energy = lambda y, length: length * y[1] ** 2 / 2 - jnp.cos(y[0])
    subs = diffrax.SubSaveAt(ts=jnp.linspace(0, 1.5, 6)), diffrax.SubSaveAt(t1=True)
    y0 = jnp.stack([amplitude, 0.0])
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, a: jnp.stack([y[1], -jnp.sin(y[0]) / a])),
        ProjectedSolver(diffrax.Bosh3(), energy, with_args=True),
        0.0,
        5.0,
        0.7,
        y0,
        length,
        saveat=diffrax.SaveAt(subs=subs),
        event=diffrax.Event(
            lambda t, y, args, **_: y[0] + 0.3, optx.Newton(1e-12, 1e-12)
        ),
        max_steps=16,
        **options,
    )
    ys = jnp.concatenate(solution.ys)
    return ys, energy(ys.T, length) - energy(y0, length)


def test_saved_states_and_the_state_at_an_event_are_on_the_level(x64):
    ys, missed = swing(1.0, 2.0, stepsize_controller=diffrax.PIDController(1e-2, 1e-2))
    assert np.abs(missed).max() < 1e-14 and ys[-1, 0] == pytest.approx(-0.3, abs=1e-11)


@pytest.mark.slow
def test_saved_states_and_the_state_at_an_event_have_their_gradients(x64):
    run = jax.jit(jax.value_and_grad(lambda p: jnp.sum(swing(*p)[0])))
    p, shifts = np.array([1.0, 2.0]), 1e-6 * np.eye(2)
    expected = [(run(p + d)[0] - run(p - d)[0]) / 2e-6 for d in shifts]
    np.testing.assert_allclose(run(p)[1], expected, rtol=1e-6)


def test_a_ball_keeps_its_energy_through_a_loop_of_bounces(x64):
    energy = lambda y: y[1] ** 2 / 2 + jnp.exp(y[0])
    fall = diffrax.ODETerm(lambda t, y, _: jnp.stack([y[1], -jnp.exp(y[0])]))
    floor = diffrax.Event(
        lambda t, y, args, **_: y[0], optx.Newton(1e-10, 1e-10), False
    )
    solver, y = ProjectedSolver(diffrax.Bosh3(), energy), jnp.array([1.0, 0])
    for _ in range(20):
        [y] = diffrax.diffeqsolve(fall, solver, 0.0, 9.0, 0.2, y, event=floor).ys
        y = y * jnp.array([1.0, -1])
    assert abs(y[0]) < 1e-9 and energy(y) == pytest.approx(np.e, rel=1e-13)


@pytest.mark.filterwarnings("error")
def test_dense_output_is_on_the_level_backwards_and_outside_its_jit(x64):
    picked = eqx.Partial(
        lambda index, t, y: square(y[index]) * jnp.exp(t), jnp.arange(2)
    )
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack([y[1], -y[0]]) - y / 2)
    solver = ProjectedSolver(diffrax.Heun(), picked, with_time=True)
    solution = diffrax.diffeqsolve(
        term, solver, 0, -2, -0.3, jnp.ones(2), saveat=diffrax.SaveAt(dense=True)
    )
    assert picked(-0.77, solution.evaluate(-0.77)) == pytest.approx(2, rel=1e-14)
