import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy

import conserve
import systems

TS = np.linspace(0, 4, 41)


def response(us, hold):
    """The closed form of x' = -x + 2u from x = 0, for inputs at TS."""
    xs, decay = [0.0], np.exp(-0.1)
    for u, slope in zip(us, np.diff(us) / 0.1 * (not hold), strict=False):
        xs.append(xs[-1] * decay + 2 * (u - slope) * (1 - decay) + 2 * slope * 0.1)
    return np.array(xs)


def observe(hold, seed=0):
    rng = np.random.default_rng(seed)
    us = 5 + rng.normal(size=(8, len(TS)))
    ys = np.array([response(u, hold) for u in us]) + 1e-3 * rng.normal(size=us.shape)
    options = {"inputs": us[..., None], "input_names": "u", "hold_inputs": hold}
    return conserve.Trajectories(TS, ys[..., None], names="x", **options)


@pytest.fixture(scope="module", params=[False, True], ids=["interpolated", "held"])
def fitted(request):
    return conserve.fit(observe(request.param), key=jax.random.key(0)), request.param


def test_a_new_input_gives_the_closed_form_forwards_and_backwards(fitted):
    (model, hold), us = fitted, 5 + np.sign(np.sin(3 * TS))
    x, u = sympy.symbols("x u")
    assert model.equations == [2 * u - x]
    ys = model.predict(TS, [0.0], inputs=us[:, None])
    np.testing.assert_allclose(ys[:, 0], response(us, hold), atol=2e-3)
    back = model.predict(TS[::-1], ys[-1], inputs=us[::-1, None])
    np.testing.assert_allclose(back[::-1], ys, atol=2e-3)


def test_a_forecast_uses_the_inputs_of_the_history_and_then_the_new_ones(fitted):
    (model, hold), data = fitted, observe(fitted[1], seed=1)
    ys, us = np.array(data.ys), np.array(data.inputs)
    history = conserve.Trajectories(
        TS[:20], ys[:, :20], names="x", inputs=us[:, :20], input_names="u"
    )
    future = model.forecast(history, TS[20:], inputs=us[:, 20:])
    np.testing.assert_allclose(
        future[0, :, 0], response(us[0, :, 0], hold)[20:], atol=2e-3
    )
    with pytest.raises(ValueError, match="data have no inputs"):
        model.forecast(conserve.Trajectories(TS, ys, names="x"), TS, inputs=[5.0])


def test_the_field_takes_a_value_or_a_path(fitted):
    field, y = fitted[0].field, jnp.array([1.0])
    path = diffrax.LinearInterpolation(jnp.array([0.0, 2]), jnp.array([[4.0], [6]]))
    np.testing.assert_allclose([field(1.0, y, 5.0), field(1.0, y, path)], 9, atol=5e-3)
    with pytest.raises(ValueError, match=r"1 input\. Pass as `args`"):
        field(0.0, y, None)


@pytest.mark.parametrize(
    "inputs, message",
    [(None, "driven by u"), (np.ones(41), r"not \(41, 1\)"), ([np.nan], "gap")],
)
def test_missing_misshapen_and_gapped_inputs_are_refused(fitted, inputs, message):
    with pytest.raises(ValueError, match=message):
        fitted[0].predict(TS, [0.0], inputs=inputs)


@pytest.mark.parametrize("name", systems.DRIVEN)
def test_the_driven_systems_get_their_true_terms(name):
    system = systems.DRIVEN[name]
    model = conserve.fit(system.observe(7)[:12], key=jax.random.key(0), n_invariants=0)
    terms = lambda e: sympy.expand(e).as_coefficients_dict().keys()
    assert list(map(terms, model.equations)) == [
        terms(sympy.sympify(e)) for e in system.equations
    ]
