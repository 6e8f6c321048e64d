import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import conserve
import systems
from conserve._data._observations import observe


def waves(rng, noise):
    ts = np.sort(rng.uniform(0, 10, (30, 150)), axis=1)
    clean = np.sin(ts[..., None] * [1, 2] + rng.uniform(0, 6, (30, 1, 2)))
    return ts, clean + noise * rng.normal(size=clean.shape)


@given(st.integers(0, 2**31), st.floats(-4, -1))
def test_each_columns_noise_is_recovered_at_irregular_times(seed, exponent):
    noise = 10**exponent * np.array([1, 0.3])
    data = conserve.Trajectories(*waves(np.random.default_rng(seed), noise))
    np.testing.assert_allclose(observe(data).typical_noise, noise, rtol=0.1)


def test_spikes_become_gaps_and_hardly_anything_else_does():
    ts, ys = waves(np.random.default_rng(0), 0.01)
    spikes = np.zeros(ys.shape, bool)
    spikes[3, 0, 0] = spikes[4, 70, 1] = spikes[5, -1, 0] = True
    measured = observe(conserve.Trajectories(ts, ys + 50 * spikes))
    gaps = np.isnan(measured.samples.ys).reshape(ys.shape)
    assert gaps[spikes].all() and gaps[~spikes].mean() < 1e-3


def test_a_fast_transient_is_not_an_outlier():
    ts = np.arange(50.0)
    ys = np.random.default_rng(0).uniform(1, 2, (30, 1, 1)) * np.exp(-3 * ts)[:, None]
    assert observe(conserve.Trajectories(ts, ys)).outliers == 0


@given(st.integers(0, 2**31))
def test_a_part_proportional_to_the_value_is_found_only_where_there_is_one(seed):
    rng = np.random.default_rng(seed)
    ts, ys = waves(rng, 0)
    ys += np.hypot(0.005, [0.05, 0] * ys) * rng.normal(size=ys.shape)
    noise = observe(conserve.Trajectories(ts, ys)).noise
    np.testing.assert_allclose(noise.relative, [0.05, 0], rtol=0.15)
    np.testing.assert_allclose(noise.floor, 0.005, rtol=0.6)


def test_fast_motion_at_large_values_is_not_taken_for_proportional_noise():
    data = systems.SYSTEMS["kepler"].observe(7)
    assert not observe(data).noise.relative.any()


def test_a_stated_noise_is_kept_however_small():
    data = conserve.Trajectories(*waves(np.random.default_rng(0), 0.01))
    np.testing.assert_array_equal(observe(data, 1e-6).typical_noise, 1e-6)


def test_a_run_of_four_samples_a_swing_has_no_outliers():
    ts, ys = np.arange(100.0), np.zeros((10, 100, 1))
    ys[1:, :, 0] = np.sin(ts / 10 + np.arange(9)[:, None])
    ys[0, :, 0] = np.tile([1.6, 1.7, -0.9, -2.27], 25)
    ys += 0.01 * np.random.default_rng(0).normal(size=ys.shape)
    assert observe(conserve.Trajectories(ts, ys)).outliers == 0
