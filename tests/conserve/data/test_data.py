import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conserve import Trajectories
from conserve._data._trajectories import flatten

TS = np.arange(4.0)
YS = np.arange(24.0).reshape(3, 4, 2)


def changed(array, index, value):
    array = np.array(array)
    array[index] = value
    return array


@pytest.mark.parametrize("ts", [TS, range(4), [TS] * 3, jnp.tile(TS, (3, 1))])
@pytest.mark.parametrize("form", [np.asarray, list, jnp.asarray, np.ndarray.tolist])
def test_arrays_and_lists_give_the_same_runs(ts, form):
    data = Trajectories(ts, form(YS))
    np.testing.assert_array_equal(data.ts, [TS] * 3)
    np.testing.assert_array_equal(data.ys, YS)
    assert (len(data), data.state_size, data.dys) == (3, 2, None)
    assert (data.names, data.labels) == (("y0", "y1"), ("0", "1", "2"))


def test_epoch_seconds_keep_their_precision(dtype):
    ts = 1.7e9 + TS / 1000
    assert Trajectories(ts, YS).ts[0].tolist() == ts.tolist()


def test_the_numbers_are_copied_and_cannot_be_changed():
    ys = YS.copy()
    data = Trajectories(TS, ys)
    ys[:] = -1
    np.testing.assert_array_equal(data.ys, YS)
    with pytest.raises(ValueError, match="read-only"):
        data.ys[0][0, 0] = 1


def test_masked_cells_are_gaps():
    data = Trajectories(TS, np.ma.masked_equal(YS, 9))
    np.testing.assert_array_equal(data.ys, changed(YS, (1, 0, 1), np.nan))


@pytest.mark.parametrize("index", [[0, 2], slice(0, 3, 2), np.array([1, 0, 1], bool)])
def test_selecting_runs_keeps_all_that_belongs_to_them(index):
    data = Trajectories(TS, YS, -YS, ["q", "p"], labels=list("abc"))
    assert (data[index].labels, data[index].names) == (("a", "c"), ("q", "p"))
    np.testing.assert_array_equal(data[index].dys, -YS[[0, 2]])
    assert data[-1].labels == ("c",)


@given(st.lists(st.integers(1, 6), max_size=5))
def test_flattening_ragged_runs_loses_nothing(lengths):
    ts = [np.arange(n) + 0.5 * i for i, n in enumerate([2, *lengths])]
    samples = flatten(Trajectories(ts, [np.outer(t, [1, 2]) for t in ts]))
    for i, t in enumerate(ts):
        rows = slice(*samples.starts[i : i + 2])
        assert samples.ts[rows].tolist() == t.tolist()
        assert samples.ys[samples.run == i, 1].tolist() == (2 * t).tolist()


def test_map_follows_the_chain_rule_and_keeps_gaps(dtype):
    ys = changed(YS, (1, 2, 0), np.nan)
    data = Trajectories(TS, ys, np.ones_like(ys)).map(lambda y: y[:1] * y[1:])
    np.testing.assert_allclose(data.ys, ys.prod(-1, keepdims=True))
    np.testing.assert_allclose(data.dys, ys.sum(-1, keepdims=True))
    with pytest.raises(ValueError, match="not finite"):
        Trajectories(TS, YS).map(jnp.log)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ys": []}, "no runs"),
        ({"ys": YS[0]}, r"single run as `\[ys\]`"),
        ({"ys": [YS[0], YS[1, :, :1]]}, "Run 1.*1 columns"),
        ({"ys": [YS[0], YS[1, :0]]}, "Run 1.*no samples"),
        ({"ys": changed(YS, (2, 1, 0), np.inf)}, "Run 2.*infinite at sample 1"),
        ({"ys": changed(YS, (..., 1), np.nan)}, "'y1' is NaN in every run"),
        ({"ys": 1j * YS}, "Run 0.*real numbers"),
        ({"ys": [[["a"]] * 4]}, "Run 0.*real numbers"),
        ({"ts": TS[:3]}, "Run 0.*4 samples"),
        ({"ts": [TS, TS]}, "2 runs"),
        ({"ts": [TS, changed(TS, 2, 0.5), TS]}, "Run 1.*do not increase"),
        ({"ts": 0 * TS}, "Too little data"),
        ({"errors": np.ones((3, 4))}, "Run 0.*`errors` has shape"),
        ({"errors": changed(1 + 0 * YS, (1, 2, 0), 0)}, "Run 1.*0.0 at sample 2"),
        ({"ts": changed(TS, 3, np.nan)}, "Run 0.*finite"),
        ({"ts": np.arange(4).astype("datetime64[s]")}, "Run 0.*real numbers"),
        ({"ts": TS[:1], "ys": YS[:, :1]}, "Too little data"),
        ({"dys": YS[:, :3]}, "Run 0.*`dys` has shape"),
        ({"names": ["q"]}, "1 entries for 2 columns"),
        ({"names": ["q", "q"]}, "repeats"),
        ({"ts": -TS, "labels": list("abc")}, "Run a"),
    ],
)
def test_bad_data_is_refused_with_the_run_and_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        Trajectories(**{"ts": TS, "ys": YS} | change)


def test_mapping_to_a_scalar_gives_one_column():
    data = Trajectories(np.arange(3.0), np.ones((2, 3, 2)))
    np.testing.assert_array_equal(data.map(lambda y: y.sum()).ys, np.full((2, 3, 1), 2))


def test_derivatives_that_are_all_gaps_are_refused():
    with pytest.raises(ValueError, match="NaN throughout"):
        Trajectories(range(3), np.ones((2, 3, 2)), np.full((2, 3, 2), np.nan))


def test_ragged_times_within_a_run_name_the_run():
    with pytest.raises(ValueError, match="Run 0: `ts`"):
        Trajectories([[0, [1, 2]], [0, 1]], np.ones((2, 2, 2)))


def test_velocities_are_added_as_states_that_were_not_measured():
    ys = np.arange(12.0).reshape(2, 3, 2)
    data = Trajectories([0, 1, 2], ys, names=["a", "b"]).with_velocities()
    assert data.names == ("a", "b", "a_dot", "b_dot")
    assert data[1].measured.tolist() == [True, True, False, False]
    np.testing.assert_array_equal(data.ys, np.concatenate([ys, np.nan * ys], -1))
    with pytest.raises(ValueError, match="already have velocities"):
        data.with_velocities()
    known = Trajectories([0, 1, 2], ys, 2 * ys).with_velocities()
    assert known.measured.all() and np.array_equal(known.ys[1][:, 2:], 2 * ys[1])


def test_inputs_vary_or_are_constant_and_follow_their_runs():
    ys, us = np.zeros((2, 3, 1)), np.arange(6.0).reshape(2, 3, 1)
    driven = Trajectories([0, 1, 3], ys, inputs=us, input_names="force")
    np.testing.assert_array_equal(driven[1].inputs, us[1:])
    assert driven.map(lambda y: y).input_names == ("force",)
    constant = Trajectories([0, 1, 3], ys, inputs=[[1, 2], [3, 4]])
    np.testing.assert_array_equal(constant.inputs[1], [[3, 4]] * 3)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"inputs": np.ones((2, 3))}, "last axis"),
        ({"inputs": np.ones((2, 4, 1))}, r"shape \(4, 1\) for 3 samples"),
        ({"inputs": np.ones((3, 1))}, "3 runs"),
        ({"inputs": [[1.0], [np.nan]]}, "Run 1: `inputs` has a gap"),
        ({"inputs": np.ones((2, 1)), "input_names": ["y0"]}, "repeats a name"),
        ({"input_names": ["force"]}, "without `inputs`"),
    ],
)
def test_bad_inputs_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Trajectories([0, 1, 2], np.zeros((2, 3, 1)), **options)


def test_replicates_are_averaged_and_the_inputs_may_step_there():
    ys = np.array([[1.0, 1], [2, np.nan], [4, 5], [7, 7]])
    inputs = np.array([[0.0], [1], [5], [9]])
    data = Trajectories([0, 1, 1, 3], [ys], inputs=[inputs])
    samples = flatten(data)
    np.testing.assert_array_equal(samples.ts, [0, 1, 3])
    np.testing.assert_array_equal(samples.ys, [[1, 1], [3, 5], [7, 7]])
    np.testing.assert_array_equal(samples.us[:, 0], [0, 5, 9])
    np.testing.assert_array_equal(samples.slopes[:, 0], [1, 2, 0])
    np.testing.assert_array_equal(flatten(data, replicates=True).ys, ys)


def test_stated_errors_follow_their_runs_and_columns():
    errors = 1 + np.arange(YS.size).reshape(YS.shape)
    data = Trajectories(TS, YS, errors=errors)[1].with_velocities()
    np.testing.assert_array_equal(data.errors[0][:, :2], errors[1])
    assert data.errors[0].shape == data.ys[0].shape
