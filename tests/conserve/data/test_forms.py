from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import conserve
from conserve import Trajectories
from conserve._data._structure import layouts
from conserve._data._trajectories import flatten, state_like

KEY = jax.random.key(0)
TS = np.arange(4.0)


class State(eqx.Module):
    q: np.ndarray
    p: np.ndarray


class Pair(NamedTuple):
    q: np.ndarray
    p: np.ndarray


def cells(*shape):
    return np.random.default_rng(shape).integers(1, 99, (3, 4, *shape)).astype(float)


def assert_same(a, b):
    jax.tree.map(lambda x, y: np.testing.assert_array_equal(x, y, strict=True), a, b)


@pytest.mark.parametrize("kind", [dict, State, Pair])
def test_a_pytree_comes_back_as_it_was_and_its_columns_are_ravelled(kind):
    ys = kind(q=cells(2, 3), p=cells())
    errors = jax.tree.map(lambda x: x / 2, ys)
    data = Trajectories(TS, ys, ys, errors=errors)
    assert_same((data.ys, data.dys, data.errors), (ys, ys, errors))
    assert_same(data[1:].ys, jax.tree.map(lambda x: x[1:], ys))
    assert (len(data), data.state_size, len(data.names)) == (3, 7, 7)
    samples, sample = flatten(data), jax.tree.map(lambda x: x[1, 2], ys)
    np.testing.assert_array_equal(samples.ys[6], ravel_pytree(sample)[0])
    np.testing.assert_array_equal(samples.errors, samples.ys / 2)
    assert_same(state_like(data), jax.tree.map(lambda x: x[0, 0], ys))
    assert not any(x.flags.writeable for x in jax.tree.leaves(data.ys))


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4))
def test_an_array_of_any_shape_keeps_it_and_has_a_name_for_each_cell(shape):
    data = Trajectories(TS, ys := cells(*shape))
    assert_same(data.ys, tuple(ys))
    assert len(set(data.names)) == data.state_size == np.prod(shape)
    np.testing.assert_array_equal(flatten(data).ys, ys.reshape(12, -1))
    assert flatten(data).errors is None


def test_ragged_runs_are_a_list_of_pytrees_or_a_pytree_of_lists():
    q, p = ([x[0], x[1, :2]] for x in (cells(2), cells()))
    runs = [{"q": a, "p": b} for a, b in zip(q, p, strict=True)]
    first, second = (Trajectories([TS, TS[:2]], x) for x in (runs, {"q": q, "p": p}))
    assert_same(first.ys, tuple(runs))
    assert_same(second.ys, {"q": tuple(q), "p": tuple(p)})
    assert_same(flatten(first), flatten(second))
    assert_same(first.map(lambda y: y).ys, first.ys)
    assert first.with_velocities().names == (
        "p",
        "q0",
        "q1",
        "p_dot",
        "q0_dot",
        "q1_dot",
    )


def test_keys_that_clash_with_a_cells_name_still_give_distinct_names():
    data = Trajectories(TS, {"x": cells(2), "x1": cells()})
    assert len(set(data.names)) == 3


@pytest.mark.parametrize(
    "options, message",
    [
        ({"ys": {"q": cells(2), "p": cells(2)[:2]}}, r"\[2, 3\] runs"),
        ({"ys": {"q": cells(2), "p": cells(2)[:, :3]}}, "Run 0.*'p': .3, 2."),
        ({"ys": {"q": cells(2), "mass": 1.0}}, r"ys\['mass'\]` holds no runs"),
        ({"ys": {"q": TS}}, "single run"),
        ({"ys": [cells(2, 3)[0], cells(3, 2)[0]]}, r"Run 1.*shape \(3, 2\)"),
        ({"ys": cells(2, 3), "dys": cells(6)}, "`dys` has shape"),
        ({"ys": {"q": cells(2)}, "errors": {"p": cells(2)}}, "`errors` has shape"),
    ],
)
def test_states_that_do_not_agree_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Trajectories(TS, **options)


def test_map_takes_and_gives_any_state_with_its_derivatives():
    ys, dys = cells(2, 3), cells(2, 3) - 50
    ys[0, 1, 0, 0] = np.nan
    data = Trajectories(TS, ys, dys).map(lambda y: {"square": y**2, "sum": y.sum()})
    ys[0, 1] = np.nan
    assert_same(data.ys, {"square": ys**2, "sum": ys.sum((2, 3))})
    assert_same(data.map(lambda y: y["square"].T).dys, tuple(2 * (ys * dys).mT))
    flat = Trajectories(TS, cells(2)).map(lambda y: jnp.outer(y, y))
    assert flat.ys[0].shape == (4, 4)


def test_map_keeps_float64(dtype):
    ys = 1e8 + cells(2) / 7
    np.testing.assert_array_equal(Trajectories(TS, ys).map(lambda y: y).ys, ys)
    centred = Trajectories(TS, ys).map(lambda y: jnp.sin(y - 1e8))
    np.testing.assert_allclose(centred.ys, np.sin(ys - 1e8), rtol=1e-13)
    assert jnp.zeros(()).dtype == dtype


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("closure", [False, True])
def test_a_float32_network_warns_only_if_it_rounds_the_motion_away(closure):
    net, ys = eqx.nn.Conv1d(1, 1, 1, key=KEY), cells(1, 5) / 7
    fn = (lambda y: net(y)) if closure else net
    expected = ys * net.weight.item() + net.bias.item()
    np.testing.assert_allclose(Trajectories(TS, ys).map(fn).ys, expected, atol=1e-5)
    with pytest.warns(UserWarning, match="float32, which rounds"):
        Trajectories(TS, 1e8 + ys).map(fn)


@pytest.mark.parametrize(
    "ys, expected",
    [
        (cells(5, 6), np.arange(30).reshape(1, 5, 6)),
        (cells(1, 8), np.arange(8).reshape(1, 8)),
        (cells(2, 5, 6), np.arange(60).reshape(2, 5, 6)),
        (cells(5, 6, 2), np.arange(60).reshape(5, 6, 2).transpose(2, 0, 1)),
        ({"u": cells(5, 6), "v": cells(5, 6)}, np.arange(60).reshape(2, 5, 6)),
    ],
)
def test_an_image_is_a_grid_of_its_channels(ys, expected):
    [grid] = layouts("auto", Trajectories(TS, ys).names)
    np.testing.assert_array_equal(grid.columns, expected)


@pytest.mark.parametrize("call", [conserve.discover, conserve.fit])
@pytest.mark.parametrize("shape", [(2, 2), (5, 5, 5)])
def test_an_array_that_is_no_grid_is_refused(call, shape):
    with pytest.raises(ValueError, match=r"take as a grid.*flatten each state"):
        call(Trajectories(TS, cells(*shape)), key=KEY)


@pytest.mark.slow
def test_discover_finds_the_total_of_heat_on_a_plane():
    rng, ts = np.random.default_rng(0), np.linspace(0, 2, 40)
    rates = 2 * np.cos(2 * np.pi * np.arange(5) / 5) - 2
    decay = np.exp(0.3 * ts[:, None, None] * (rates[:, None] + rates))
    ys = np.fft.ifft2(np.fft.fft2(rng.normal(size=(6, 1, 5, 5))) * decay).real
    data = Trajectories(ts, ys + 1e-3 * rng.normal(size=ys.shape))
    found = conserve.discover(data, key=KEY)
    assert found.n_invariants == 1 and "grid of 5 × 5" in str(found)
    gradient = jax.jacrev(found.invariants)(jnp.zeros(25))
    np.testing.assert_allclose(gradient / gradient[0, 0], 1, rtol=1e-3)
