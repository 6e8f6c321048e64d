"""Stencils, potentials and their regression, against independent formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import sympy

import conserve
from conserve._data._observations import observe
from conserve._estimate._bands import Equations, regress
from conserve._estimate._blocks import cut
from conserve._estimate._nudging import nudged
from conserve._fields import ParticleField
from conserve._fields._lattice._library import densities, rate_terms
from conserve._terms._bodies import BodySums, Outer, Potential
from conserve._terms._stencils import Factor, Lattice, SiteSums, Term, site_values

RNG = np.random.default_rng(0)


def applied(u, periodic, *stencils):
    lattice = Lattice(np.arange(u.size).reshape(1, *u.shape), ("u",), periodic, ())
    lattice = lattice.having([Term((Factor(0),), stencils)])
    return next(site_values(lattice, u.reshape(1, -1)))[0]


@pytest.mark.parametrize("ring", [True, False])
def test_second_differences_are_scipys_laplacian(ring):
    u = RNG.normal(size=(5, 7))
    parts = (applied(u, (ring,) * 2, (a, "forward"), (a, "backward")) for a in (0, 1))
    expected = scipy.ndimage.laplace(u, mode="wrap" if ring else "nearest")
    np.testing.assert_allclose(sum(parts), expected, atol=1e-13)


def test_the_wide_stencils_differentiate_a_wave():
    k = 2 * np.pi / 32
    u, x = np.sin(k * np.arange(32)), np.arange(32)
    slope, bend = (applied(u, (True,), (0, name)) for name in ("slope", "curvature"))
    np.testing.assert_allclose(slope, k * np.cos(k * x), atol=1e-9)
    np.testing.assert_allclose(bend, -(k**2) * u, atol=1e-9)


@pytest.mark.parametrize("ring", [True, False])
def test_every_flux_keeps_the_total(ring):
    terms = [
        t for t in rate_terms((2, 16), (ring,)) if t.stencils[-1:] == ((0, "backward"),)
    ]
    lattice = Lattice(np.arange(32).reshape(2, 16), ("u", "v"), (ring,), tuple(terms))
    totals = [u.sum() for u in site_values(lattice, RNG.normal(size=(1, 32)))]
    assert len(totals) > 20 and np.abs(totals).max() < 1e-11


def potential(steps=0):
    columns = RNG.permutation(18).reshape(2, 3, 3)
    outer = Outer(None, 2, True), Outer(None, -1, False), Outer(1, 1, False)
    shape = np.abs(RNG.normal(size=(steps, 2))) + 0.5
    return Potential(*columns, np.asarray(1.7), shape, tuple("abc"), (-1, 0, 3), outer)


def test_the_particles_field_is_hamiltons_for_their_energy(dtype):
    bodies = potential(steps=2)
    parameters = RNG.uniform(0.5, 2, bodies.n_parameters)
    order = np.argsort([bodies.positions, bodies.velocities], axis=None)
    field = ParticleField(bodies, parameters, np.ones(18), np.asarray(1.0), order)
    y = jnp.asarray(RNG.normal(size=18))
    gradient = jax.grad(lambda y: BodySums(bodies, parameters, ("energy",))(y)[0])(y)
    rates, masses = field(y[None], jnp)[0], bodies.split(parameters).masses
    assert rates.dtype == dtype
    r, v, atol = bodies.positions, bodies.velocities, 1e3 * np.finfo(dtype).eps
    np.testing.assert_allclose(rates[r], gradient[v] / masses, atol=atol)
    np.testing.assert_allclose(rates[v], -gradient[r] / masses, atol=atol, rtol=atol)


def sums(kind):
    if kind == "bodies":
        bodies, laws = potential(), ("energy", "momentum y", "angular x", "centre z")
        return BodySums(bodies, RNG.uniform(0.5, 2, bodies.n_parameters), laws)
    terms = tuple(densities(2, (False,), False))
    lattice = Lattice(RNG.permutation(8).reshape(2, 4), ("u", "v"), (False,), terms)
    return SiteSums(lattice, RNG.normal(size=(1, len(terms))))


@pytest.mark.parametrize("kind", ["bodies", "sites"])
def test_sums_compute_what_their_formulas_say(kind, dtype):
    h = sums(kind)
    y, columns = RNG.normal(size=h.state_size), sympy.symbols(f"y:{h.state_size}")
    for i, value in enumerate(h(y)):
        terms = sympy.lambdify(columns, h.summands(i, columns))(*y)
        assert value.dtype == dtype
        size = np.abs(h.amounts(i)) @ np.abs(terms)
        assert abs(value - h.amounts(i) @ terms) < 50 * np.finfo(dtype).eps * size


def test_rates_are_right_at_uneven_times():
    ts = np.cumsum(RNG.uniform(0.02, 0.08, 200))
    data = conserve.Trajectories(ts, np.c_[np.sin(ts), np.exp(ts / 5)][None])
    blocks = cut(observe(data, 1e-9), 1000, RNG)
    t = ts[blocks.rows]
    expected = np.stack([np.cos(t), np.exp(t / 5) / 5], axis=-1)
    np.testing.assert_allclose(blocks.rates[0], expected, atol=1e-9)


def test_noise_on_the_terms_does_not_shrink_their_coefficients():
    rng, count = np.random.default_rng(1), 4000
    true, seen, drawn = rng.normal(size=(3, count, 3)) * [[[1]], [[0.4]], [[0.4]]]
    design = np.stack([true + seen, drawn])[:, :, None]
    rates = np.stack([true @ [2, 0, -1], np.zeros(count)])
    rates += 0.1 * rng.normal(size=rates.shape)
    equations = Equations(rates[..., None], np.zeros(count, int), np.arange(count) % 40)
    fit = regress(
        lambda values: (design @ values, design),
        equations,
        np.zeros(3),
        np.zeros(3, bool),
        np.full(3, 25.0),
    )
    plain = np.linalg.lstsq(design[0, :, 0], rates[0])[0]
    assert plain[0] < 1.8
    assert fit.support.tolist() == [True, False, True] and fit.adequate
    errors = np.sqrt(np.diag(fit.covariance))
    assert np.all(np.abs(fit.values - [2, 0, -1]) <= 3 * errors) and errors.max() < 0.04


def test_nudging_averages_the_noise_away():
    ts = np.tile(np.linspace(0, 3, 31), (50, 1))
    true = np.stack([np.cos(ts), -np.sin(ts)], axis=-1)
    ys = true + 0.1 * np.random.default_rng(2).normal(size=true.shape)
    last = nudged(lambda z: z @ [[0, -1], [1, 0]], ts, ys, 0.1)
    assert np.std(last - true[:, -1]) < 0.03
