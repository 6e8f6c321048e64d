import io
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from conserve._neural import train

KEY = jax.random.key(0)
SGD = optax.sgd(0.25)
ITEMS = np.arange(6.0)


def distance(w, batch, key):
    return jnp.mean((w - batch) ** 2)


def fit(loss=distance, items=ITEMS, optimiser=SGD, **options):
    options = {"key": KEY, "steps": 300, "batch_size": 6} | options
    return train(jnp.zeros(()), loss, items, optimiser, **options)


def test_it_is_gradient_descent_and_returns_every_loss(dtype):
    w, history = fit()
    assert w == pytest.approx(2.5) and w.dtype == dtype
    np.testing.assert_allclose(
        history, ITEMS.var() + 2.5**2 * 0.25 ** np.arange(300), rtol=1e-6
    )


def test_each_epoch_has_each_item_once_in_an_order_set_by_the_key():
    seen = lambda w, batch, key: 0 * w + batch[0]
    orders = [fit(seen, batch_size=1, key=k)[1] for k in (KEY, KEY, jax.random.key(1))]
    epochs = orders[0].reshape(-1, 6)
    assert (np.sort(epochs) == ITEMS).all() and len(np.unique(epochs, axis=0)) > 40
    assert (orders[0] == orders[1]).all() and (orders[0] != orders[2]).any()


def test_the_loss_gets_a_new_key_at_each_step():
    draw = lambda w, batch, key: 0 * w + jax.random.uniform(key)
    assert len(set(fit(draw, key=jax.random.PRNGKey(0))[1])) == 300


def test_frozen_parts_and_integers_stay():
    module = {"a": jnp.zeros(()), "b": jnp.ones(()), "n": jnp.array(1), "f": jnp.abs}
    loss = lambda m, batch, key: distance(m["a"] + m["f"](m["b"]) * m["n"], batch, key)
    options = {"key": KEY, "steps": 50, "batch_size": 100}
    out, _ = train(module, loss, ITEMS, SGD, frozen=lambda m: m["b"], **options)
    assert out["a"] == pytest.approx(1.5) and out["b"] == out["n"] == 1
    with pytest.raises(ValueError, match="nothing to train"):
        train(module, loss, ITEMS, SGD, frozen=lambda m: m, **options)


def test_a_rare_nan_gradient_is_skipped_and_shown():
    loss = lambda w, x, key: jnp.sum((w - 1) ** 2 + jnp.sqrt(x + 0 * w))
    w, history = fit(loss, batch_size=1)
    assert w == pytest.approx(1) and np.isnan(history).sum() == 50


@pytest.mark.parametrize(
    "rate, steps, reason",
    [
        (10.0, 300, "no longer finite"),
        (10.0, 27, "no longer finite"),
        (1.06, 250, "rose"),
    ],
)
def test_divergence_is_an_error(rate, steps, reason):
    with pytest.raises(FloatingPointError, match=f"diverged.*{reason}"):
        fit(optimiser=optax.sgd(rate), steps=steps)


def test_an_optimiser_may_ask_for_the_loss():
    optimiser = optax.chain(SGD, optax.contrib.reduce_on_plateau())
    assert fit(optimiser=optimiser)[0] == pytest.approx(2.5)


def test_a_failed_step_never_reaches_the_optimiser():
    loss = lambda w, x, key: jnp.sum((w - 1) ** 2 + jnp.sqrt(x + 0 * w))
    # A NaN in a mean of ten losses would count as a plateau, and freeze the weight.
    plateau = optax.contrib.reduce_on_plateau(1e-6, 1, 0, 1e-9, accumulation_size=10)
    optimiser = optax.chain(optax.sgd(0.01), plateau)
    items = np.array([0.0, 1, 1, 1, 1, 1])
    w, history = fit(loss, items, optimiser, batch_size=1, steps=120)
    assert np.isnan(history).sum() == 20 and w == pytest.approx(1 - 0.98**100, 1e-5)


@pytest.mark.parametrize("opaque", [True, False])
def test_sam_descends_from_its_adversarial_point(opaque, tmp_path):
    uphill = optax.chain(optax.contrib.normalize(), optax.sgd(0.1))
    sam = optax.contrib.sam(SGD, uphill, opaque_mode=opaque)
    options = {"steps": 2 - opaque, "checkpoint": tmp_path if opaque else None}
    w, _ = fit(optimiser=optax.chain(optax.clip(10.0), sam), **options)
    assert w == pytest.approx(0.25 * 2 * (2.5 + 0.1))


def test_sophia_gets_the_objective_for_its_hessian():
    assert fit(optimiser=optax.contrib.sophia(0.1))[0] == pytest.approx(2.5, abs=0.1)


def test_other_values_keys_and_step_counts_compile_nothing():
    scaled = eqx.debug.assert_max_traces(
        lambda c, *args: c * distance(*args), max_traces=1
    )
    fit(eqx.Partial(scaled, np.array(1.0)))
    w, _ = fit(
        eqx.Partial(scaled, np.array(2.0)), -ITEMS, steps=7, key=jax.random.key(1)
    )
    assert w == pytest.approx(-2.5)


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.parametrize("progress", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, progress, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    fit(progress=progress)
    assert ("/300" in stream.getvalue()) == (terminal and progress)


def test_no_steps_change_nothing():
    w, history = fit(steps=0)
    assert w == 0 and history.shape == (0,)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"steps": -1}, ValueError, "`steps`"),
        ({"batch_size": 0}, ValueError, "`batch_size`"),
        ({"optimiser": optax.adam}, TypeError, r"optax\.adam\(1e-3\)"),
        ({"items": (ITEMS, ITEMS[1:])}, ValueError, "common leading axis"),
        ({"patience": 2}, ValueError, "Pass `validation`"),
        ({"every": 0}, ValueError, "`every`"),
        ({"validation": iter([ITEMS])}, TypeError, "cannot be an iterator"),
        ({"items": iter([])}, ValueError, "yields no data"),
        ({"has_aux": True}, TypeError, "a pair"),
        ({"key": jax.random.split(KEY)}, ValueError, "list of as many modules"),
        ({"mesh": 2}, TypeError, "make_mesh"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        fit(**options)


def test_complex_weights_descend():
    loss = lambda w, batch, key: jnp.abs(w - (1 + 2j)) ** 2
    w, _ = train(jnp.array(0j), loss, ITEMS, SGD, key=KEY, steps=50, batch_size=6)
    assert w == pytest.approx(1 + 2j)


def test_accumulated_gradients_are_those_of_the_whole_batch(tmp_path):
    options = {"steps": 12, "batch_size": 1, "checkpoint": tmp_path}
    w, _ = fit(optimiser=optax.MultiSteps(SGD, 6), **options)
    assert w == pytest.approx(2.5 * (1 - 0.5**2))
    with pytest.raises(ValueError, match="differs in its optimiser"):
        fit(optimiser=optax.MultiSteps(optax.sgd(0.1), 6), **options)


def test_lbfgs_finds_rosenbrocks_minimum_and_stays_there(dtype, tmp_path):
    loss = lambda w, batch, key: (1 - w[0]) ** 2 + 100 * (w[1] - w[0] ** 2) ** 2
    options = {"key": KEY, "steps": 300, "batch_size": 6}
    options["checkpoint"] = tmp_path if dtype == "float32" else None
    w, history = train(jnp.zeros(2), loss, ITEMS, optax.lbfgs(), **options)
    np.testing.assert_allclose(w, 1, atol=1e-4)
    assert history[40:].max() < 1e-9
