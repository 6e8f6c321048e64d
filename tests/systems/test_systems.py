import dataclasses

import numpy as np
import pytest
import scipy.fft
import scipy.special

import systems
from systems import files
from systems.many import FURTHER, SHAPELESS
from systems.unseen import UNSEEN

ALL = systems.SYSTEMS | UNSEEN | FURTHER | SHAPELESS


@pytest.mark.parametrize("name", [name for name in ALL if ALL[name].invariants])
def test_the_true_invariants_are_conserved(name):
    system = ALL[name]
    if name in systems.WIDER or name in FURTHER | SHAPELESS:
        system = dataclasses.replace(system, horizon=system.horizon / 10)
    values = system.invariant_values(system.test(0)[1])
    assert np.ptp(values, axis=1).max() < 1e-8


def test_the_spring_rotates():
    ts, ys = ALL["spring"].test(0)
    z = ys @ [1, 1j]
    np.testing.assert_allclose(z, z[:, :1] * np.exp(-1j * ts), atol=1e-9)


def test_the_reaction_relaxes_exponentially():
    ts, ys = ALL["chemical"].test(0)
    k1, k2 = 10 * np.exp(-5740 / 2077.5), 10 * np.exp(-7470 / 2077.5)
    rest = ys[:, :1].sum(-1) * k2 / (k1 + k2)
    expected = rest + (ys[:, :1, 0] - rest) * np.exp(-(k1 + k2) * ts)
    np.testing.assert_allclose(ys[..., 0], expected, atol=1e-8)


def test_an_orbit_closes_after_keplers_period():
    y0 = ALL["kepler"].initial(np.random.default_rng(0), 1)
    period = 2 * np.pi * (-2 * ALL["kepler"].invariants["energy"](y0)[0]) ** -1.5
    end = ALL["kepler"].integrate(np.array([0, period]), y0)[:, -1]
    np.testing.assert_allclose(end, y0, atol=1e-9)


def test_heat_decays_in_cosine_modes():
    ts, ys = ALL["heat"].test(0)
    rates = 400 * np.sin(np.pi * np.arange(101) / 202) ** 2
    modes = scipy.fft.dct(ys[:, :1]) * np.exp(-rates * ts[:, None])
    np.testing.assert_allclose(ys, scipy.fft.idct(modes), atol=1e-7)


def test_both_pendulums_swing_with_the_elliptic_period():
    half = np.array([0, 2 * scipy.special.ellipk(np.sin(0.5) ** 2)])
    angle = ALL["pendulum"].integrate(half, np.array([[1.0, 0]]))[0, -1]
    start = np.array([[np.sin(1), -np.cos(1), 0, 0]])
    plane = ALL["cartesian-pendulum"].integrate(half, start)[0, -1]
    np.testing.assert_allclose(angle, [-1, 0], atol=1e-9)
    np.testing.assert_allclose(plane, start[0] * [-1, 1, 1, 1], atol=1e-9)


def test_observations_are_seeded_and_have_the_stated_noise():
    system = dataclasses.replace(ALL["spring"], n_runs=100)
    noisy, clean = system.observe(1), system.observe(1, noise=0)
    np.testing.assert_array_equal(noisy.ys, system.observe(1, derivatives=False).ys)
    assert not np.allclose(noisy.ys, system.observe(2).ys, atol=0.1)
    for ours, true in ((noisy.ys, clean.ys), (noisy.dys, clean.dys)):
        assert np.std(np.subtract(ours, true)) == pytest.approx(0.01, rel=0.02)


def test_relative_noise_is_a_share_of_each_columns_deviation():
    noisy, clean = (np.array(ALL["enzyme"].observe(1, noise=s).ys) for s in (0.01, 0))
    shares = (noisy - clean).std((0, 1)) / clean.std((0, 1))
    np.testing.assert_allclose(shares, 0.01, rtol=0.06)


def test_the_rods_modes_decay_at_their_squares():
    ts, ys = ALL["rod"].test(0)
    decay = np.exp(-(np.arange(24) ** 2) * ts[:, None])
    modes = scipy.fft.dct(ys[:, :1]) * decay
    np.testing.assert_allclose(ys, scipy.fft.idct(modes), atol=1e-9)


def test_the_three_bodies_start_as_a_pair_and_a_distant_third():
    y0 = ALL["three-bodies"].initial(np.random.default_rng(0), 50)
    z = y0[:, :6:2] + 1j * y0[:, 1:6:2]
    assert np.all(np.abs(np.abs(z[:, 1] - z[:, 0]) - 1) <= 0.2)
    assert np.all(np.abs(np.abs(z[:, 2] - z[:, :2] @ [1, 0.7] / 1.7) - 4.4) <= 0.6)


@pytest.mark.parametrize("name", files.NETWORKS)
def test_the_networks_keep_their_laws(name, data_dir):
    network = files.network(name)
    values = network.invariant_values(network.ys)
    assert np.ptp(values, axis=1).max() < 1e-5 * values.std()
    assert network.observe(0).names == network.names
