import dataclasses
import pathlib
import runpy

import jax
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import conserve
from systems import DRIVEN, damped_pendulum
from systems.rigs import RIGS


def discover(data):
    return conserve.discover(data, key=jax.random.key(0))


def pendulum(q, v):
    return -20 * np.sin(q) - 0.1 * v


def record(a=pendulum, start=(2, 0), duration=20, rate=50, noise=2e-3, read=None):
    ts, f = np.arange(int(duration * rate)) / rate, lambda t, y: [y[1], a(*y)]
    q = solve_ivp(f, (0, duration), start, "DOP853", ts, rtol=1e-9, atol=1e-9).y[:1].T
    q = q + noise * np.random.default_rng(6).normal(size=q.shape)
    return conserve.Trajectories(ts, [read(q) if read else q], names=["q"])


def terms(formula):
    return {str(term): float(c) for term, c in formula.as_coefficients_dict().items()}


def test_one_angle_gives_the_energy_and_its_loss(dtype):
    found = discover(record().with_velocities())
    (balance,) = found.balances
    energy = {"q_dot**2": 0.5, "cos(q)": -20}
    assert terms(balance.formula) == pytest.approx(energy, rel=1e-3)
    assert terms(balance.rate) == pytest.approx({"q_dot**2": -0.1}, rel=0.01)
    assert [e.verdict for e in found.evidence] == ["approximate"]
    assert "% per unit of time" in repr(found) and 0.08 < balance.decay < 0.1
    value = jax.jit(balance.function)(np.array([[0.0, 2.0], [np.pi, 0.0]]))
    np.testing.assert_allclose(value, [-18, 20], rtol=1e-3)


def test_positions_alone_get_a_note_and_stay_as_they_are():
    found = discover(record())
    assert found.names == ("q",) and "with_velocities" in found.notes[0]


@pytest.mark.parametrize(
    "options",
    [
        {"start": (0, 13), "read": lambda q: (q + np.pi) % (2 * np.pi) - np.pi},
        {"duration": 5},
        {"rate": 8, "duration": 40},
        {"noise": 0.1},
    ],
    ids=["wrapped", "three swings", "coarse", "noisy"],
)
def test_a_hard_recording_gets_the_true_terms_within_their_errors(options):
    (balance,) = discover(record(**options).with_velocities()).balances
    assert terms(balance.formula).keys() == {"q_dot**2", "cos(q)"}
    error = balance.standard_errors[sympy.sympify("cos(q)")]
    assert abs(terms(balance.formula)["cos(q)"] + 20) < 4 * error < 0.5


def test_degrees_with_an_unknown_zero():
    data = record(read=lambda q: np.degrees(q) + 37).with_velocities()
    h = discover(data).balances[0].function([[37.0, 0], [-3, 0], [77, 0], [217, 0]])
    expected = -20 * np.degrees(1) ** 2 * np.cos(np.radians([0, 40, 40, 180]))
    np.testing.assert_allclose(h, expected, rtol=1e-3)


@pytest.mark.parametrize(
    "friction, rate",
    [
        (lambda v: 0.02 * v * abs(v), {"Abs(q_dot)**3": -0.02}),
        (lambda v: 0.5 * np.tanh(100 * v), {"Abs(q_dot)": -0.5}),
    ],
)
def test_the_laws_of_friction_are_told_apart(friction, rate):
    data = record(lambda q, v: -20 * np.sin(q) - friction(v)).with_velocities()
    assert terms(discover(data).balances[0].rate) == pytest.approx(rate, rel=0.02)


@pytest.mark.parametrize(
    "options, note",
    [
        ({"duration": 1.5}, "too short"),
        ({"rate": 2, "duration": 60}, "too far apart"),
        ({"a": lambda q, v: -20 * np.sin(q)}, "one closed orbit"),
        (
            {"a": lambda q, v: 2 * (1 - q**2) * v - 16 * q, "start": (0.1, 0)},
            "No energy",
        ),
        ({"a": lambda q, v: v / 10 - 20 * np.sin(q), "start": (0.3, 0)}, "No energy"),
    ],
)
def test_without_evidence_there_is_no_law_but_advice(options, note):
    found = discover(record(**options).with_velocities())
    assert not found.balances and found.n_invariants == 0
    assert note in " ".join(found.notes)


def test_small_swings_get_the_simpler_form():
    found = discover(record(start=(0.1, 0), duration=10).with_velocities())
    expected = {"q_dot**2": 0.5, "q**2": 10}
    assert terms(found.balances[0].formula) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("name", ["dropped-frames", "still-before-release"])
def test_a_double_pendulum_gets_its_five_terms(name):
    rig = dataclasses.replace(RIGS[name], duration=12)
    (balance,) = discover(rig.observe(8).with_velocities()).balances
    assert terms(balance.formula) == pytest.approx(rig.energy, rel=0.01)


def test_a_fast_leak_is_a_balance_and_no_invariant():
    found = discover(damped_pendulum.observe(8, derivatives=False)[:15])
    assert found.n_invariants == 0 and found.conclusive
    assert list(terms(found.balances[0].rate).values()) == pytest.approx([-0.3], 0.02)


def test_the_rate_holds_the_power_of_an_input():
    found = discover(DRIVEN["torque"].observe(8)[:6])
    expected = {"omega*u": 1, "omega**2": -0.1}
    assert found.n_invariants == 0
    assert terms(found.balances[0].rate) == pytest.approx(expected, rel=0.02)


def test_an_energy_may_depend_on_a_parameter():
    (balance,) = discover(DRIVEN["lengths"].observe(8)[:15]).balances
    expected = {"omega**2": 0.5, "cos(theta)/l": -1}
    assert terms(balance.formula) == pytest.approx(expected, rel=0.01)
    assert balance.rate == 0 and "is conserved" in repr(balance)
    assert balance.function([0.0, 0.0], inputs=[2.0]) == pytest.approx(-0.5, rel=0.01)
    with pytest.raises(ValueError, match="inputs="):
        balance.function([0.0, 0.0])


def test_a_law_that_holds_whatever_the_input_is_an_invariant():
    found = discover(DRIVEN["converter"].observe(8))
    expected = {"a**2": 1, "b**2": 2, "i**2": 5}
    assert [terms(h) for h in found.formulas] == [pytest.approx(expected, rel=0.01)]


def test_the_measured_double_pendulum_has_its_authors_energy(data_dir):
    data = conserve.read_trajectories(data_dir / "double_pendulum_angles.csv")
    (balance,) = discover(data.with_velocities()).balances
    published = [0.278, 0.491, 0.5, 27.9, 58.96]
    assert sorted(terms(balance.formula).values()) == pytest.approx(published, rel=0.01)


@pytest.mark.slow
def test_the_example_forecasts_the_measured_pendulum(data_dir):
    example = pathlib.Path(__file__).parents[3] / "examples" / "measured_pendulum.py"
    assert runpy.run_path(str(example))["main"](data_dir / "pendulum_angle.csv") < 0.02
