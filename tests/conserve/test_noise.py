import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import conserve
from conserve._data._noise import measure


def waves(rng, noise):
    ts = np.sort(rng.uniform(0, 10, (30, 150)), axis=1)
    clean = np.sin(ts[..., None] * [1, 2] + rng.uniform(0, 6, (30, 1, 2)))
    return ts, clean + noise * rng.normal(size=clean.shape)


@given(st.integers(0, 2**31), st.floats(-4, -1))
def test_each_columns_noise_is_recovered_at_irregular_times(seed, exponent):
    noise = 10**exponent * np.array([1, 0.3])
    data = conserve.Trajectories(*waves(np.random.default_rng(seed), noise))
    np.testing.assert_allclose(measure(data).noise, noise, rtol=0.1)


def test_spikes_become_gaps_and_hardly_anything_else_does():
    ts, ys = waves(np.random.default_rng(0), 0.01)
    spikes = np.zeros(ys.shape, bool)
    spikes[3, 0, 0] = spikes[4, 70, 1] = spikes[5, -1, 0] = True
    measured = measure(conserve.Trajectories(ts, ys + 50 * spikes))
    gaps = np.isnan(measured.samples.ys).reshape(ys.shape)
    assert gaps[spikes].all() and gaps[~spikes].mean() < 1e-3


def test_a_fast_transient_is_not_an_outlier():
    ts = np.arange(50.0)
    ys = np.random.default_rng(0).uniform(1, 2, (30, 1, 1)) * np.exp(-3 * ts)[:, None]
    assert measure(conserve.Trajectories(ts, ys)).outliers == 0
