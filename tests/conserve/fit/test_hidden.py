import jax
import numpy as np
import pytest
import scipy.integrate

import conserve
from conserve.__main__ import main

KEY = jax.random.key(0)
TS = np.linspace(0, 80, 801)


def measured(field, y0):
    true = scipy.integrate.odeint(field, y0, TS, rtol=1e-10, atol=1e-11)[:, :1]
    return true, true + 0.004 * np.random.default_rng(0).normal(size=true.shape)


def oscillators(friction):
    stiffness = np.array([[2, -1], [-1, 2]])
    field = lambda y, t: [*y[2:], *(-stiffness @ y[:2] - friction * y[2:])]
    true, ys = measured(field, [1, 0.2, 0, 0.3])
    return true, conserve.Trajectories(TS[:600], [ys[:600]], names=["x"])


@pytest.fixture(scope="module")
def undamped():
    true, data = oscillators(0)
    return true, data, conserve.fit(data, key=KEY, hidden="auto")


def test_one_of_two_oscillators_shows_three_hidden_states_and_two_energies(
    undamped, dtype
):
    true, data, model = undamped
    assert model.names == ("x", "hidden1", "hidden2", "hidden3")
    assert model.n_invariants == 2 and "mode of period 3.63" in str(model)
    future = np.asarray(model.forecast(data, TS[600:]))[0]
    np.testing.assert_allclose(future[:, :1], true[600:], atol=0.004)
    energies = np.asarray(model.invariants(future))
    assert np.ptp(energies, axis=0).max() < 1e4 * np.finfo(dtype).eps


def test_a_prediction_starts_from_the_columns_alone(undamped, x64):
    *_, model = undamped
    ys = model.predict(TS[:5], [[0.5], [-0.2]])
    assert ys.shape == (2, 5, 4)
    np.testing.assert_allclose(ys[:, 0, 0], [0.5, -0.2])
    np.testing.assert_allclose(model.predict(TS[:5], ys[:, 0]), ys, atol=1e-9)


def test_hidden_states_survive_saving(undamped, tmp_path, capsys):
    *_, model = undamped
    conserve.save(path := tmp_path / "model", model)
    loaded = conserve.load(path)
    assert str(loaded) == str(model) and loaded.n_hidden == 3
    np.testing.assert_array_equal(
        loaded.predict(TS[:3], [0.5]), model.predict(TS[:3], [0.5])
    )
    assert main(["predict", str(path), "--start", "0.5", "--times", "0,1"]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("0,0.0,0.5")


def test_with_friction_each_mode_has_its_period_and_decay():
    model = conserve.fit(oscillators(0.04)[1], key=KEY, hidden=3)
    assert model.n_invariants == 0
    for period in ("6.28", "3.62"):
        (line,) = (x for x in str(model).splitlines() if f"period of {period}" in x)
        assert float(line.split("decay time of ")[1].split()[0]) == pytest.approx(
            50, 0.02
        )


def test_a_driven_oscillator_gets_its_cubic_term_on_top(x64):
    force = lambda t: 0.5 * np.sin(1.1 * t) + 0.4 * np.sin(0.63 * t + 1)
    field = lambda y, t: [y[1], force(t) - y[0] - y[0] ** 3 - 0.2 * y[1]]
    (true, ys), us = measured(field, [1, 0]), force(TS)[:, None]
    data = conserve.Trajectories(TS[:600], [ys[:600]], names=["x"], inputs=[us[:600]])
    model = conserve.fit(data, key=KEY, hidden="auto")
    assert model.n_hidden == 1
    future = model.forecast(data, TS[599:], inputs=us[599:])[0, :, :1]
    np.testing.assert_allclose(future, true[599:], atol=0.01)


def test_a_whole_state_gains_no_hidden_one():
    ys = np.exp(-TS / 20)[:, None] + 0.01 * np.random.default_rng(0).normal(
        size=(801, 1)
    )
    assert (
        conserve.fit(conserve.Trajectories(TS, [ys]), key=KEY, hidden="auto").n_hidden
        == 0
    )


@pytest.mark.filterwarnings("ignore:The next step", "ignore:Do not trust")
def test_without_the_keyword_fit_names_it():
    model = conserve.fit(oscillators(0.04)[1], key=KEY)
    assert model.names == ("x",) and 'hidden="auto"' in str(model)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"hidden": -1}, "a count"),
        ({"hidden": "many"}, "a count"),
        ({"hidden": 1, "latent_size": 1}, "cannot be combined with `latent_size`"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        conserve.fit(oscillators(0)[1], key=KEY, **options)
