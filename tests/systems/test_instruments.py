import collections

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from systems import effects, instruments, rigs
from systems.mechanisms import Mechanism

SAMPLES, SWINGS, AMPLITUDE, ZERO = 8000, 100, 7.0, 50.0
SPREAD = AMPLITUDE / np.sqrt(2)
TS = np.linspace(0, 2 * np.pi * SWINGS, SAMPLES)
TRUE = ZERO + AMPLITUDE * np.cos(TS)


def recorded(sizes, noise=0.0):
    run = CubicSpline(TS, TRUE[:, None])
    return effects.record(np.random.default_rng(0), [run], SAMPLES, noise, sizes)


def errors(sizes, noise=0.0):
    return (recorded(sizes, noise).ys[0, :, 0] - TRUE) / SPREAD


def lagged(x, lag):
    return np.corrcoef(x[lag:], x[:-lag])[0, 1]


def test_noise_has_its_size_and_its_correlation():
    white = errors({}, 0.01)
    assert white.std() == pytest.approx(0.01, rel=0.05) and abs(lagged(white, 1)) < 0.05
    for name in ("autoregressive", "moving average"):
        error = errors({name: 0.02})
        assert error.std() == pytest.approx(0.02, rel=0.15)
        assert 0.45 < lagged(error, 1) < 0.98
    assert abs(lagged(errors({"moving average": 0.02}), 10)) < 0.1


def test_drift_and_ripple_have_their_sizes_and_frequencies():
    line = errors({"linear drift": 0.02})
    np.testing.assert_allclose(np.abs(line), np.linspace(0, 0.02, SAMPLES), atol=1e-5)
    slow = errors({"sine drift": 0.02})
    assert 0.014 < np.abs(slow).max() < 0.0201
    assert np.count_nonzero(np.diff(slow > 0)) <= 2
    ripple = errors({"ripple": 0.03})
    assert np.abs(ripple).max() == pytest.approx(0.03, rel=0.01)
    assert 3 <= np.count_nonzero(np.diff(ripple > 0)) / (2 * SWINGS) <= 12


def test_rounding_clipping_and_the_clock_have_their_sizes():
    levels = np.unique(recorded({"rounding": 0.05}).ys)
    np.testing.assert_allclose(np.diff(levels), 0.05 * SPREAD, rtol=1e-3)
    assert recorded({"rounding": 0.05}).error == pytest.approx(
        errors({"rounding": 0.05}).std(), rel=0.05
    )
    clipped = recorded({"clipping": 0.9}).ys
    assert np.ptp(clipped) == pytest.approx(2 * 0.9 * AMPLITUDE, rel=1e-3)
    late = np.abs(errors({"clock": 0.1})).max() * SPREAD / AMPLITUDE / TS[1]
    assert late == pytest.approx(0.1, rel=0.03)
    np.testing.assert_allclose(recorded({"clock": 0.1}).ts, TS)


def test_bad_values_are_where_the_recording_says():
    bad, error = recorded({"outliers": 0.02}).bad[0, :, 0], errors({"outliers": 0.02})
    assert bad.mean() == pytest.approx(0.02, rel=0.2)
    np.testing.assert_allclose(np.abs(error), bad, atol=1e-3)
    _, ys, bad, *_ = recorded({"sentinels": 5})
    rows = np.flatnonzero(ys == -9999)
    assert np.diff(rows).tolist() == [1] * 4 and (np.flatnonzero(bad) == rows).all()


@pytest.mark.parametrize("side, first", [("before", SAMPLES // 2), ("after", 0)])
def test_a_rest_holds_the_nearest_position(side, first):
    _, ys, _, moving, _ = recorded({f"rest {side}": 0.5})
    assert moving == slice(first, first + SAMPLES) and ys.size == 1.5 * SAMPLES
    np.testing.assert_allclose(ys[0, moving, 0], TRUE)
    np.testing.assert_allclose(np.delete(ys[0, :, 0], moving), TRUE[0])


def test_each_imperfection_comes_one_time_in_three():
    rng = np.random.default_rng(0)
    drawn = [effects.draw_effects(rng).keys() for _ in range(2000)]
    for variants in effects.IMPERFECTIONS:
        share = np.mean([len(names & variants.keys()) for names in drawn])
        assert share == pytest.approx(1 / 3, abs=0.04)


def test_a_fifth_are_no_rig_and_half_the_pendulums_are_filmed():
    counts = collections.Counter(map(instruments.kind_of, range(100)))
    assert [counts[kind] for kind in instruments.KINDS] == [8, 16, 16, 16, 8, 8, 8] + [
        5
    ] * 4


def test_lagranges_equations_agree_with_the_chain_of_rods():
    chain = rigs.Rig(
        masses=(0.4, 0.6),
        lengths=(1.0, 0.7),
        viscous=0,
        release=(0.9, 0.9),
        duration=2,
        rate=20,
        window=1,
        instrument=lambda rng, ts, q: (ts, q, ["a", "b"]),
    )
    data, coefficients = chain.observe(0), np.array([*chain.energy.values()])
    ours = Mechanism("double-pendulum", coefficients)
    states = ours.integrate(data.ts[0], np.array([0.9, 0.9, 0, 0]))
    np.testing.assert_allclose(states[:, :2], data.ys[0], atol=1e-7)


@pytest.mark.parametrize("seed", [0, 2, 3, 6])
def test_a_rig_is_as_described(seed):
    draw = instruments.rig(seed)
    mechanism, ts, states, swings, *_ = draw.truth
    energy = mechanism.energy(states)
    assert 0.05 <= 1 - energy[-1] / energy[0] <= 0.99
    lost = mechanism.decay(states) * energy.mean() * ts[-1]
    assert lost == pytest.approx(energy[0] - energy[-1], rel=0.02)
    if states.shape[1] == 2:
        crossings = np.count_nonzero(np.diff(states[:, 0] > 0))
        assert crossings / 2 == pytest.approx(swings, rel=0.1)
    size = len(draw.truth.zero)
    true = draw.truth.columns(states)[:, :size]
    error = (draw.data.ys[0][draw.recording.moving, :size] - true) / true.std(0)
    assert 0 < np.median(np.abs(error)) < 0.06
    np.testing.assert_array_equal(draw.data.ys[0], instruments.rig(seed).data.ys[0])
