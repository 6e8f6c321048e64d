import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import conserve
from conserve._data._angles import unwrapped
from conserve._data._kinematics import derivative_pairs
from conserve._data._observations import observe
from conserve._data._positions import lacks_velocities
from conserve._data._rest import in_motion
from conserve._data._trajectories import flatten
from systems import COUNTING

TS = np.arange(1000) / 40
_SIZES, _RATES = np.array([[1, 0.5], [0.4, -1]]), np.array([2, 3.3])
POSITIONS = np.sin(TS[:, None] * _RATES) @ _SIZES
VELOCITIES = _RATES * np.cos(TS[:, None] * _RATES) @ _SIZES


def run(ys, noise=0.0):
    ys = ys + noise * np.random.default_rng(0).normal(size=ys.shape)
    return conserve.Trajectories(TS, [ys])


@given(
    st.permutations(range(4)), st.lists(st.floats(0.01, 100), min_size=4, max_size=4)
)
def test_derivatives_are_paired_in_any_order_and_units(order, units):
    ys = (np.hstack([POSITIONS, VELOCITIES]) * units)[:, order]
    samples = flatten(run(ys, noise := 1e-3 * ys.std(axis=0)))
    pairs = derivative_pairs(samples, samples.ys, noise)
    found = {(order[p.position], order[p.velocity]): p.factor for p in pairs}
    expected = {(i, i + 2): units[i] / units[i + 2] for i in range(2)}
    assert found == pytest.approx(expected, rel=0.02)


def test_a_smoothed_velocity_is_paired_but_not_exact():
    smooth = np.convolve(np.pad(VELOCITIES[:, 0], 7, "edge"), np.ones(15) / 15, "valid")
    samples = flatten(run(np.c_[POSITIONS[:, 0], smooth], 1e-4))
    (pair,) = derivative_pairs(samples, samples.ys, np.full(2, 1e-4))
    assert pair[:2] == (0, 1) and not pair.exact


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("noise", [0, 0.03])
def test_positions_lack_their_velocities(columns, noise):
    data = run(POSITIONS[:, :columns], noise)
    assert lacks_velocities(observe(data))
    assert not lacks_velocities(observe(data.with_velocities()))


@pytest.mark.parametrize("name", ["spring", "lotka-volterra", "rigid-body", "lorenz"])
def test_a_whole_state_lacks_nothing(name):
    assert not lacks_velocities(observe(COUNTING[name].observe(7, derivatives=False)))


@pytest.mark.parametrize("ys", [0 * TS, np.exp(-TS / 5)], ids=["noise", "decay"])
def test_noise_does_not_double_back(ys):
    assert not lacks_velocities(observe(run(ys[:, None], 0.02)))


def test_a_short_random_walk_does_not_double_back():
    # Its noise leaves nine steps with a sure direction.
    ys = np.random.default_rng(12).normal(size=(60, 2)).cumsum(0) @ [[1, 0.8], [0, 0.6]]
    assert not lacks_velocities(observe(conserve.Trajectories(TS[:60], ys[None])))


@given(st.sampled_from([2 * np.pi, 360]), st.floats(-1, 0), st.floats(1, 5))
def test_unwrapping_restores_an_angle_up_to_whole_turns(period, low, speed):
    angle = (speed * TS[:, None] + POSITIONS[:, :1]) * period / (2 * np.pi)
    ys, periods = unwrapped(
        flatten(run((angle - low * period) % period + low * period))
    )
    turns = (ys - angle) / period
    assert periods == [period]
    np.testing.assert_allclose(turns, np.round(turns[0, 0]), atol=1e-9)


def test_a_swing_of_one_turn_is_not_taken_for_wrapped():
    assert not unwrapped(flatten(run(np.pi * np.sin(2 * TS[:, None]), 0.01)))[1].any()


def test_the_time_before_a_release_is_not_motion():
    samples = flatten(run(np.cos(3 * np.maximum(TS[:, None] - 5, 0)), 1e-3))
    moves = in_motion(samples, samples.ys, np.array([1e-3]))
    assert not moves[TS < 5].any() and moves[TS > 5.15].all()
