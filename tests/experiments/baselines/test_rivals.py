import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conserve
import systems
from experiments.baselines import comet, floor, hnn
from experiments.settings import Settings

KEY = jax.random.key(7)


@pytest.mark.parametrize(
    "name, factors",
    [
        ("spring", [1.01, 0.98]),
        ("chemical", [0.9, 1.1]),
        ("kepler", [1.0001]),
        ("heat", [1.05]),
    ],
)
def test_the_floor_finds_the_constants_of_the_data(name, factors, monkeypatch):
    monkeypatch.setitem(
        systems.SYSTEMS, name, dataclasses.replace(systems.SYSTEMS[name], duration=1.0)
    )
    settings = Settings(name, seed=7, n_runs=3, n_times=10)
    truth = settings.truth
    field = lambda y: floor.EQUATIONS[name].field(truth.field, np.array(factors), y)
    other = dataclasses.replace(truth, field=field)
    model = floor.floor(other.observe(7, noise=0), KEY, settings)
    np.testing.assert_allclose(model.factors, factors, rtol=1e-6)
    ts, ys = other.test(7)
    np.testing.assert_allclose(model.predict(ts[:5], ys[:, 0]), ys[:, :5], atol=1e-4)


def test_the_floor_attains_the_cramer_rao_bound():
    # An error e in the frequency moves a state by e·r·t, and its derivative by that
    # and by e·r. The unknown phase takes up the mean of t.
    scores = []
    for seed in range(10, 50):
        settings = Settings("spring", seed, n_runs=4, n_times=20)
        data = settings.truth.observe(seed)
        frequency = np.sqrt(np.prod(floor.floor(data, KEY, settings).factors))
        information = (
            np.sum(np.square(data.ys)) * (2 * data.ts[0].var() + 0.5) / 0.01**2
        )
        scores.append((frequency - 1) * np.sqrt(information))
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_hamiltons_equations_give_keplers_field():
    energy = lambda y: (y[2:] @ y[2:] / 2 - 1 / jnp.linalg.norm(y[:2]))[None]
    y = np.array([0.3, -0.7, 0.9, 0.4])
    dy = jax.jit(lambda y: hnn.HamiltonianField(energy)(0, y, None))(y)
    np.testing.assert_allclose(dy, systems.kepler.field(y), rtol=1e-5)


def test_comets_loss_is_its_three_mean_squares(x64):
    network = comet.Network(3, 2, KEY)
    ys, dys = np.random.default_rng(0).normal(size=(2, 5, 3))
    nearby = ys + 0.1 * jax.random.normal(KEY, ys.shape)
    both = jax.jit(
        jax.vmap(lambda y: (network(0, y), jax.jacfwd(network.invariants)(y)))
    )
    (free, gradients), (free_nearby, gradients_nearby) = both(ys), both(nearby)
    basis = np.linalg.qr(gradients.mT)[0]
    kept = free - np.einsum("bik,bjk,bj->bi", basis, basis, free)
    rates = np.einsum("bki,bi->bk", gradients_nearby, free_nearby)
    expected = sum(np.mean(x**2) for x in (kept - dys, free - dys, rates))
    found = jax.jit(lambda: comet.loss(network, (ys, dys), KEY))()
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_tuned_comet_predicts_in_the_datas_units():
    settings = Settings("chemical", seed=7, n_runs=10, n_times=20, quick=True)
    model = comet.tuned(settings.truth.observe(7), KEY, settings)
    ts, ys = np.linspace(0, 2, 5), np.array([[50.0, 10.0]])
    true = settings.truth.integrate(ts, ys)
    assert np.abs(model.predict(ts, ys) - true).max() < 0.3 * np.abs(true - ys).max()


def test_comet_asks_for_derivatives():
    data = conserve.Trajectories([0, 1], np.ones((1, 2, 2)))
    with pytest.raises(ValueError, match="derivatives"):
        comet.comet(data, KEY, Settings("spring", 7))


def test_sindy_keeps_exactly_the_terms_of_lotka_volterra():
    pytest.importorskip("pysindy")
    from experiments.baselines.sindy import sindy

    settings = Settings("lotka-volterra", seed=7, n_runs=10, quick=True)
    field = sindy(settings.truth.observe(7), KEY, settings).field
    assert np.count_nonzero(field.coefficients) == 4
    y = np.array([-0.5, 2.0])
    np.testing.assert_allclose(field(0, y, None), settings.truth.field(y), rtol=0.02)
