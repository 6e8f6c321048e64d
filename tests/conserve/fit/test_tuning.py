import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import sympy

import conserve
import systems

KEY = jax.random.key(0)
SPRING = dataclasses.replace(systems.SYSTEMS["spring"], n_runs=12)


def small(frequency):
    """A spring's runs, of size 1e-3."""
    data = SPRING.observe(7, noise=1e-3)
    ys, dys = 1e-3 * np.array(data.ys), 1e-3 * frequency * np.array(data.dys)
    return conserve.Trajectories(data.ts[0] / frequency, ys, dys, data.names)


@pytest.fixture(scope="module")
def model():
    return conserve.fit(small(1), key=KEY)


def test_a_fine_tuned_field_keeps_its_units_and_goes_back_into_the_model(
    model, tmp_path
):
    optimiser = optax.adamw(
        optax.cosine_decay_schedule(1e-2, 400), eps=1e-16, weight_decay=1e-3
    )
    field, losses = conserve.train_field(
        model.field, small(1.2), optimiser, key=KEY, steps=400
    )
    assert losses[-1] < losses[0] / 1000
    np.testing.assert_allclose(
        jax.tree.leaves(field.field.units)[2], model._units.time, 1e-6
    )
    conserve.save(tmp_path / "m", model.with_field(field))
    tuned = conserve.load(tmp_path / "m")
    assert float(tuned.equations[0].coeff(sympy.Symbol("p"))) == pytest.approx(
        1.2, 0.02
    )
    assert tuned.held_out_error is None and "fine-tuned" in str(tuned)
    with pytest.raises(ValueError, match="fine-tuned"):
        tuned.sample([0.0, 1.0], [1e-3, 0], key=KEY)


def test_no_derivative_reaches_the_units_or_the_terms(model):
    loss = lambda field: field(0.0, jnp.array([1e-3, 5e-4]), None)[0]
    grads = eqx.filter_grad(loss)(jax.device_put(model.field.field))
    moved = [x for x in jax.tree.leaves(grads) if np.any(x)]
    assert len(moved) == 1 and moved[0] is grads.dynamics.field.parameters


def test_a_model_prints_the_law_that_it_now_has(model):
    assert "p**2 + q**2" in str(model) and model.held_out_error is not None
    assert str(jax.device_put(model)).count("fine-tuned") == 0
    double = lambda c: c * np.array([1, 2])
    tuned = eqx.tree_at(lambda m: m.invariants.coefficients, model, replace_fn=double)
    assert "2*" in str(tuned).split("Enforced")[1] and tuned.held_out_error is None


def test_another_field_is_refused(model):
    with pytest.raises(ValueError, match="not a trained copy"):
        model.with_field(lambda t, y, args: y)
