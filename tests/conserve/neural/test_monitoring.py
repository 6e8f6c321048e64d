"""Validation, callbacks, iterators and ensembles, on a descent with a closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import conserve
from conserve._neural._validation import partition

KEY = jax.random.key(0)
SGD = optax.sgd(0.05)
ITEMS = np.arange(6.0)
HELD_OUT = np.linspace(0, 3, 13)


def distance(w, batch, key):
    return jnp.mean((w - batch) ** 2), {"w": w, "pair": jnp.array([1, 2])}


def fit(module=np.float32(0), items=ITEMS, loss=distance, **options):
    options = {"key": KEY, "steps": 60, "batch_size": 6, "has_aux": True} | options
    return conserve.train(module, loss, items, SGD, **options)


def weight(step, start=0):
    return 2.5 + (start - 2.5) * 0.9**step


def test_the_best_weights_are_returned_and_patience_stops_the_descent(dtype):
    start = jnp.zeros(())
    w, losses = fit(start, validation=HELD_OUT, every=3)
    assert w == pytest.approx(weight(9)) and w.dtype == dtype and len(losses) == 60
    w, losses = fit(start, validation=HELD_OUT, every=3, patience=2)
    assert w == pytest.approx(weight(9)) and len(losses) == 15
    assert fit(start, validation=-HELD_OUT)[0] == 0


def test_a_validation_loss_that_is_never_finite_is_an_error():
    with pytest.raises(FloatingPointError, match="never finite"):
        fit(validation=np.nan * HELD_OUT)


def test_the_callback_gets_the_module_and_the_means_since_its_last_call():
    log = []
    record = lambda *arguments: log.append(arguments)
    _, losses = fit(validation=HELD_OUT, callback=record, steps=600, every=280)
    assert [step for step, _, _ in log] == [280, 560, 600]
    _, w, metrics = log[0]
    assert w == pytest.approx(2.5)
    assert metrics["loss"] == pytest.approx(losses[:280].mean())
    assert metrics["aux"]["w"] == pytest.approx(weight(np.arange(280)).mean(), 1e-5)
    assert metrics["validation_loss"] == pytest.approx(np.mean((HELD_OUT - w) ** 2))
    for aux in (log[2][2]["aux"], metrics["validation_aux"]):
        np.testing.assert_allclose(aux["pair"], [1, 2], rtol=1e-6)


def test_the_callback_may_end_the_training():
    def stop(step, w, metrics):
        if w > 1:
            raise StopIteration

    w, losses = fit(callback=stop, every=1)
    assert w == pytest.approx(weight(5)) and len(losses) == 5


@given(st.integers(1, 200), st.integers(1, 40))
def test_validation_takes_each_item_once_in_batches_near_the_size(size, batch_size):
    groups = partition(size, batch_size)
    assert np.concatenate(groups, axis=None).tolist() == list(range(size))
    assert all(min(size, batch_size) <= x.shape[1] < 2 * batch_size for x in groups)


def test_an_iterator_is_read_no_further_than_the_steps_need():
    batches = (ITEMS + i for i in range(100))
    w, _ = fit(items=batches, steps=20)
    expected = 0.0
    for i in range(20):
        expected += 0.1 * (2.5 + i - expected)
    assert w == pytest.approx(expected) and next(batches)[0] == 20
    with pytest.warns(UserWarning, match="ran out after 79 of 100 steps"):
        assert len(fit(items=batches, steps=100)[1]) == 79


def test_a_loader_starts_anew_and_may_end_with_a_short_batch():
    class Loader:
        def __iter__(self):
            return iter([ITEMS, ITEMS[:1]])

    _, losses = fit(items=Loader(), steps=5)
    assert len(losses) == 5 and losses[1] == pytest.approx(0.25**2)


def test_several_seeds_give_what_each_gives_alone(tmp_path):
    starts, keys = [np.float32(0), np.float32(-20)], jax.random.split(KEY)
    options = {"validation": HELD_OUT, "every": 2, "patience": 2, "batch_size": 2}
    fit(starts, key=keys, checkpoint=tmp_path, **options | {"steps": 10})
    ws, losses = fit(starts, key=keys, checkpoint=tmp_path, **options)
    alone = [fit(w, key=key, **options) for w, key in zip(starts, keys, strict=True)]
    assert len(alone[0][1]) < len(alone[1][1]) == losses.shape[1] < 60
    for w, row, (expected, history) in zip(ws, losses, alone, strict=True):
        assert w == pytest.approx(float(expected), 1e-5)
        np.testing.assert_allclose(row[: len(history)], history, rtol=1e-4)


def test_a_seed_that_diverges_or_differs_in_structure_is_named():
    keys = jax.random.split(KEY)
    with pytest.raises(FloatingPointError, match="of module 1 diverged"):
        fit([np.float32(0), np.float32(1e30)], key=keys)
    with pytest.raises(ValueError, match="modules differ"):
        fit([np.zeros(1), np.zeros(6)], key=keys)


class Dropped(eqx.Module):
    """Every stage's module at once: the state, with some of it dropped."""

    gain: jax.Array
    dropout: eqx.nn.Dropout = eqx.nn.Dropout(0.3)

    def __call__(self, *arguments, key):
        y = arguments[len(arguments) // 3]
        return self.gain * self.dropout(y, key=key)

    def encode(self, y, *, key):
        return self(y, key=key)

    def decode(self, z, *, key):
        return z


@pytest.mark.parametrize(
    "stage",
    ["field", "map"]
    + [
        pytest.param(stage, marks=pytest.mark.slow)
        for stage in ("through_solver", "autoencoder", "invariant")
    ],
)
def test_a_stage_drops_out_in_training_but_not_in_validation(stage, rotation):
    data, log = rotation(np.arange(4) / 4, 4), []
    module, train = Dropped(jnp.ones(())), getattr(conserve, f"train_{stage}")
    if stage == "field":
        module = conserve.ProjectedField(module, lambda y: y[0])
    options = {"key": KEY, "steps": 9, "batch_size": 99, "with_key": True}
    record = lambda step, module, metrics: log.append(metrics["validation_loss"])
    still = optax.sgd(0.0)
    _, losses = train(module, data, still, validation=data, callback=record, **options)
    _, plain = train(eqx.nn.inference_mode(module), data, still, **options)
    assert len(set(losses.round(5))) > 1
    np.testing.assert_allclose(plain, log[0], rtol=1e-5, atol=1e-7)


def test_a_stage_takes_its_data_in_pieces(rotation, linear):
    data, start = rotation(np.arange(9) / 4, derivatives=True), linear(np.zeros((2, 2)))
    options = {"optimiser": optax.sgd(0.5), "key": KEY, "steps": 200, "batch_size": 6}
    pieces = (data[i % 8] for i in range(999))
    field, _ = conserve.train_field(start, pieces, **options)
    np.testing.assert_allclose(field.matrix, [[0, 1], [-1, 0]], atol=1e-4)
    with pytest.raises(ValueError, match="in one form"):
        conserve.train_field(start, [data[0], data.map(lambda y: y[0])], **options)
