import dataclasses
import pathlib
import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conserve
import systems
from conserve._fit import _network
from conserve._fit._checkpoint import Checkpoint
from conserve._neural._networks import MLP

KEY = jax.random.key(0)
SPRING = dataclasses.replace(systems.SYSTEMS["spring"], n_runs=24, horizon=20.0)


def fit(data, **options):
    return conserve.fit(data, key=KEY, **options)


def test_a_network_that_diverges_leaves_the_model_without_it(kinked, monkeypatch):
    monkeypatch.setitem(_network._STAGES, "derivatives", (1e30, 20_000))
    model = fit(kinked.observe(7, noise=0), n_invariants=0, effort=0.02)
    assert "diverged" in str(model) and np.all(model.held_out_error < 0.05)


def test_a_network_is_trained_through_the_projection(kinked, monkeypatch, tmp_path):
    uneven = lambda y: SPRING.field(y) * (1 + np.abs(y[..., :1]))
    data = dataclasses.replace(kinked, field=uneven, n_runs=16).observe(7, noise=0)
    train, fields = _network.train_through_solver, []

    def watched(field, *arguments, **options):
        fields.append(field)
        return train(field, *arguments, **options)

    monkeypatch.setattr(_network, "train_through_solver", watched)
    options = {"invariants": lambda y: y @ y, "effort": 0.02, "checkpoint": tmp_path}
    model = fit(data, **options)
    assert eqx.tree_equal(model, fit(data, **options))
    z, field = jnp.array([0.4, 0.7]), fields[0]
    normal = jax.jacrev(field.invariants)(z)[0]
    assert abs(normal @ field(0.0, z)) < 1e-6 < abs(normal @ field.field(0.0, z))


def test_a_short_noisy_record_gets_no_network(data_dir):
    data = conserve.read_trajectories(data_dir / "lynx_hare.csv")
    short = conserve.Trajectories(data.ts[0][:14], [data.ys[0][:14]])
    assert fit(short).equations is not None


@pytest.mark.slow
def test_a_latent_size_bends_the_components_around_a_curved_sheet():
    lift = lambda y: np.concatenate([y, y + 0.7 * y[..., ::-1] ** 2], -1)
    data, (ts, true) = SPRING.observe(7, noise=1e-3), SPRING.test(7)
    data = conserve.Trajectories(data.ts, lift(np.array(data.ys)))
    model = fit(data, n_invariants=0, latent_size=2, effort=0.3)
    predicted = model.predict(ts[:30], lift(true[:, 0]))
    assert model._dynamics.latent.autoencoder is not None
    assert np.mean((predicted - lift(true[:, :30])) ** 2) < 2e-3


def test_a_fit_resumes_even_if_its_arithmetic_has_changed(
    kinked, tmp_path, monkeypatch
):
    options = {"n_invariants": 0, "effort": 0.02, "checkpoint": tmp_path}
    first = fit(kinked.observe(7, noise=0), **options)
    saved = lambda: {p: p.stat().st_mtime_ns for p in tmp_path.rglob("*.*")}
    before = saved()
    assert {p.parent.name for p in before} >= {"derivatives", "solver"}
    assert eqx.tree_equal(first, fit(kinked.observe(7, noise=0), **options))
    monkeypatch.setattr("conserve._data._coordinates._TYPICAL_SPEED", 0.7)
    monkeypatch.setattr("conserve._estimate._shooting._TOLERANCE", 1e-2)
    monkeypatch.setattr("conserve._estimate._robust._HALF_WEIGHT", 3.1)
    fit(kinked.observe(7, noise=0), **options)
    assert saved() == before
    with pytest.raises(ValueError, match=r"other data.*`checkpoint`"):
        fit(kinked.observe(8, noise=0), **options)


def test_the_checkpoint_of_a_release_resumes_without_training_again(tmp_path):
    old = pathlib.Path(__file__).parents[1] / "models" / "format-2-fitted"
    shutil.copytree(old / "fit", tmp_path, dirs_exist_ok=True)
    saved = lambda: {p: p.stat().st_mtime_ns for p in tmp_path.rglob("*.*")}
    before, expected = saved(), np.load(old / "expected.npz")
    data = conserve.Trajectories(expected["ts"], expected["ys"])
    model = fit(data, n_invariants=0, effort=0.02, checkpoint=tmp_path)
    rates = eqx.filter_jit(model.field)(0.0, jnp.array([0.4, -0.3]))
    np.testing.assert_allclose(rates, expected["network field"], atol=0.01)
    assert saved() == before


def test_a_checkpoint_of_the_first_format_is_read_and_kept(kinked, tmp_path):
    old = pathlib.Path(__file__).with_name("checkpoint-format-1")
    shutil.copytree(old, tmp_path, dirs_exist_ok=True)
    model = fit(
        kinked.observe(7, noise=0), n_invariants=0, effort=0.02, checkpoint=tmp_path
    )
    path = "solver/checkpoint.npz"
    assert np.all(model.held_out_error < 0.05)
    assert (tmp_path / path).read_bytes() == (old / path).read_bytes()
    like = MLP([2, 64, 64, 64, 2], jax.nn.silu, key=KEY)
    weights = Checkpoint(tmp_path, "", None).older_weights(("solver",), like)
    np.testing.assert_array_equal(
        weights.layers[1].weight, np.load(old / path)["state_2"]
    )
