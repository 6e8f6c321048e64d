"""Complex, random and heavily constrained states."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from conserve import ProjectedField, ProjectedSolver, solve
from conserve._projection._level_set import Projection
from conserve._projection._newton import restore

HAMILTONIAN = np.array([[1, 1 - 1j, 0], [1 + 1j, 0, 2j], [0, -2j, -1]])
PSI = np.array([0.6, 0.64j, 0.48])
pytestmark = pytest.mark.filterwarnings("ignore:Complex dtype support")


def schrodinger(t, psi, hamiltonian):
    return -1j * (hamiltonian @ psi)


def norm_and_energy(psi, hamiltonian):
    return jnp.vdot(psi, psi).real, jnp.vdot(psi, hamiltonian @ psi).real


def test_a_schrodinger_equation_keeps_its_norm_and_energy(dtype):
    field = ProjectedField(schrodinger, norm_and_energy, with_args=True, scale=2.0)
    ts = np.linspace(0, 20, 50)
    psis = np.asarray(solve(field, ts, PSI, args=HAMILTONIAN, rtol=1e-5))
    assert psis.dtype == np.result_type(dtype, np.complex64)
    exact = scipy.linalg.expm(-1j * ts[:, None, None] * HAMILTONIAN) @ PSI
    np.testing.assert_allclose(psis, exact, atol=1e-3)
    for operator in (np.eye(3), HAMILTONIAN):
        values = np.einsum("ti,ij,tj->t", psis.conj(), operator, psis).real
        assert np.ptp(values) < 30 * jnp.finfo(dtype).eps


def test_gradients_through_a_complex_state_match_finite_differences(x64):
    @jax.jit
    @jax.value_and_grad
    def run(p):
        solver = ProjectedSolver(diffrax.Euler(), norm_and_energy, with_args=True)
        term, hamiltonian = (
            diffrax.ODETerm(schrodinger),
            p[3] * p[3].conj() * HAMILTONIAN,
        )
        solution = diffrax.diffeqsolve(
            term, solver, 0.0, 0.2, 0.05, p[:3], hamiltonian, max_steps=5
        )
        return solution.ys[0, 0].imag

    p, d = np.append(PSI, 1j), np.array([1 + 2j, -1j, 0.5, 0.3 - 1j])
    expected = float(run(p + 1e-6 * d)[0] - run(p - 1e-6 * d)[0]) / 2e-6
    assert np.sum(np.asarray(run(p)[1]) * d).real == pytest.approx(expected, rel=1e-7)


def test_real_and_complex_leaves_may_share_a_state():
    field = ProjectedField(
        lambda t, y, args: (1.0, 1j), lambda y: y[0] + y[1].real + y[1].imag
    )
    real, mixed = field(0.0, (jnp.array(1.0), jnp.array(1j)))
    assert (real.dtype, mixed.dtype) == ("float32", "complex64")
    np.testing.assert_allclose([real, mixed], [1 / 3, (-2 + 1j) / 3], rtol=1e-6)


def square(y):
    return jnp.sum(y**2)


@pytest.mark.parametrize(
    ("solver", "drift"), [(diffrax.Euler(), -1.0), (diffrax.Heun(), 0.0)]
)
def test_brownian_motion_on_a_sphere_in_ito_and_stratonovich_form(solver, drift):
    noise = lambda t, y, args: jnp.eye(3) - jnp.outer(y, y) / square(y)

    def ends(key):
        path = diffrax.VirtualBrownianTree(0, 0.5, 2**-7, (3,), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, args: drift * y),
            diffrax.ControlTerm(noise, path),
        )
        projected, y0 = ProjectedSolver(solver, square), jnp.array([0.0, 0, 1])
        assert projected.strong_order(terms) == 0.5
        return diffrax.diffeqsolve(terms, projected, 0.0, 0.5, 2**-6, y0).ys[0]

    ys = np.asarray(jax.vmap(ends)(jax.random.split(jax.random.key(0), 4000)))
    assert np.abs(np.sum(ys**2, axis=1) - 1).max() < 1e-6
    # E[z] = exp(-t), to four standard errors.
    assert ys[:, 2].mean() == pytest.approx(np.exp(-0.5), abs=0.025)


@pytest.mark.parametrize(
    "solver",
    [
        pytest.param(diffrax.Euler(), marks=pytest.mark.slow),
        diffrax.StratonovichMilstein(),
    ],
)
def test_the_strong_order_is_kept_with_a_rate(x64, solver):
    # dy = -y dt / 2 + (-y₁, y₀, y₂) ∘ dW: a spiral, beside a geometric Brownian motion.
    correction = np.array([-0.5, -0.5, 0.5]) * isinstance(solver, diffrax.Euler)
    radius = lambda y: square(y[:2])
    projected = ProjectedSolver(solver, radius, rate=lambda t, y, args: -radius(y))

    def error(key, dt):
        path = diffrax.VirtualBrownianTree(0, 1, 2**-8, (), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, args: (correction - 0.5) * y),
            diffrax.ControlTerm(
                lambda t, y, args: jnp.stack([-y[1], y[0], y[2]]), path
            ),
        )
        y0, w = jnp.array([1.0, 0, 1]), path.evaluate(0.0, 1.0)
        exact = np.exp(-0.5) * jnp.stack([jnp.cos(w), jnp.sin(w), jnp.exp(w)])
        [y] = diffrax.diffeqsolve(terms, projected, 0.0, 1.0, dt, y0).ys
        return jnp.linalg.norm(y - exact)

    keys, run = jax.random.split(jax.random.key(0), 300), jax.vmap(error, (0, None))
    coarse, fine = (run(keys, jnp.array(dt)).mean() for dt in (2**-4, 2**-7))
    order = 0.5 if isinstance(solver, diffrax.Euler) else 1
    assert np.log2(coarse / fine) / 3 == pytest.approx(order, abs=0.15)


def bonds(y):
    return jnp.sum(jnp.diff(y.reshape(-1, 3), axis=0) ** 2, axis=1)


@eqx.filter_jit
def many(rows, v):
    project = lambda rows: ProjectedField(lambda *_: v, lambda y: rows @ y)(0.0, v)
    value, pullback = jax.vjp(project, rows)
    return value, pullback(v)[0]


@pytest.mark.parametrize("gap", [1.0, 3e-2, 1e-3, 0.0, None])
def test_many_gradients_may_be_dependent_or_vanish(dtype, gap):
    rng = np.random.default_rng(0)
    basis, v = rng.normal(size=(24, 60)), rng.normal(size=60)
    rows = basis.copy()
    rows[-1] = 0 if gap is None else rows[0] - rows[1] + gap * rows[-1]
    basis = basis if gap else basis[:-1]
    got, gradient = many(jnp.asarray(rows), jnp.asarray(v))
    tolerance = 30 * jnp.finfo(dtype).eps / (gap or 1)
    expected = v - np.linalg.pinv(basis) @ basis @ v
    np.testing.assert_allclose(got, expected, atol=tolerance)
    assert np.isfinite(gradient).all()
    if gap:
        slope = -2 * np.outer(np.linalg.lstsq(rows.T, v)[0], expected)
        np.testing.assert_allclose(gradient, slope, atol=10 * tolerance / gap)


def test_a_chain_returns_to_its_lengths_though_a_bond_is_given_twice(dtype):
    rng = np.random.default_rng(0)
    y = jnp.asarray(rng.normal(size=(31, 3)).cumsum(0).ravel())
    start = y + jnp.asarray(1e-3 * rng.normal(size=93))
    ends = []
    for invariants in (bonds, lambda y: jnp.append(bonds(y), 2 * bonds(y)[3])):
        projection = Projection(
            ProjectedSolver(diffrax.Euler(), invariants), 0, y, None
        )
        end = jax.jit(lambda y, p=projection: restore(p, start, p.values(y), 0.0))(y)
        assert end.ok
        ends.append(end.y)
    tolerance = 200 * jnp.finfo(dtype).eps
    np.testing.assert_allclose(bonds(ends[0]), bonds(y), atol=tolerance)
    np.testing.assert_allclose(*ends, atol=tolerance)
