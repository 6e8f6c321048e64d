import re

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.signal
import sympy

import conserve
from conserve._data._observations import observe
from conserve._data._positions import lacks_velocities

KEY = jax.random.key(0)
TS = np.arange(600) / 30


def solve(field, y0, ts=TS):
    return scipy.integrate.odeint(
        lambda y, t: field(*y), y0, ts, rtol=1e-10, atol=1e-11
    )


def pendulum(q, v):
    return v, -9.81 * np.sin(q) - 0.15 * v


def noise(size, shape=600, seed=0):
    return size * np.random.default_rng(seed).normal(size=shape)


def recording(columns, ts=TS, names=("q",)):
    return conserve.Trajectories(ts, [np.reshape(columns, (len(ts), -1))], names=names)


def discover(*args, **options):
    return conserve.discover(recording(*args, **options).with_velocities(), key=KEY)


def terms(formula):
    return {str(term): float(c) for term, c in formula.as_coefficients_dict().items()}


SWING = solve(pendulum, [1.5, 0])[:, 0]
INSTRUMENTS = {
    "correlated": SWING + scipy.signal.lfilter([0.19**0.5], [1, -0.9], noise(0.01)),
    "Rounded: q to 0.05": 0.05 * np.round(SWING / 0.05),
    "outliers: ": SWING + noise(0.01) + 0.6 * (np.arange(600) % 47 == 20),
    "clipped: ": np.clip(SWING + noise(0.005), -1.1, 1.1),
    "as clipped: ": np.clip(0.01 * np.round((SWING + noise(0.005)) / 0.01), -1.3, 1.3),
    "outliers: 5": np.where(abs(np.arange(600) - 200) <= 2, -9999, SWING + noise(0.01)),
    "drifting": SWING + noise(0.002) + 0.01 * np.sin(TS / 4) + 0.02 * np.sin(25 * TS),
}


@pytest.mark.parametrize("flaw", INSTRUMENTS)
def test_a_pendulum_has_its_energy_through_any_instrument(flaw):
    found = discover(INSTRUMENTS[flaw])
    (balance,) = found.balances
    assert terms(balance.formula).keys() == {"q_dot**2", "cos(q)"}
    error = balance.standard_errors[sympy.sympify("cos(q)")]
    assert abs(terms(balance.formula)["cos(q)"] + 9.81) < 3 * error < 0.03
    assert terms(balance.rate) == pytest.approx({"q_dot**2": -0.15}, rel=0.02)
    assert balance.periods == pytest.approx([2 * np.pi / 9.8044**0.5], rel=1e-3)
    assert balance.decay_times == pytest.approx([2 / 0.15], rel=0.02)
    assert ":" not in flaw or flaw in str(found)


def test_the_report_leads_with_the_answer_and_keeps_the_rest_behind_a_flag():
    found = discover(SWING + noise(0.003))
    pattern = r"""An energy that loses 13 % per unit of time:
  E     = q_dot\*\*2/2 - 9\.8\d+\(\d\)\*cos\(q\)
  dE/dt = -0\.1\d+\(\d\)\*q_dot\*\*2
Small swings have a period of 2\.006\d+\(\d\), a decay time of 13\.3 and Q = 20\.9\.
The equations follow the recording to 0\.5 % of its spread; the noise is 0\.5 %\."""
    assert re.fullmatch(pattern, str(found))
    assert "Not measured: q_dot." in found.report(full=True)


@pytest.mark.parametrize(
    "error, misfit", [(0.02 * np.sin(31 * TS), 0.0141), (0.02 * TS / TS[-1], 0.0058)]
)
def test_a_ripple_or_a_drift_adds_no_term_and_is_the_misfit(error, misfit):
    ring = np.cos(4.9 * TS) * np.exp(-0.03 * TS)
    (balance,) = discover(ring + error - error.mean() + noise(1e-3)).balances
    assert terms(balance.formula) == pytest.approx(
        {"q_dot**2": 0.5, "q**2": 12.005}, 1e-3
    )
    assert balance.misfit == pytest.approx(misfit / ring.std(), rel=0.1)


@pytest.mark.parametrize("zero", [0, 0.4])
def test_a_softening_spring_gets_powers_about_its_rest_and_no_sine(zero):
    q = solve(lambda q, v: (v, -9 * q + 13.5 * q**3 - 0.06 * v), [0.15, 0])[:, 0]
    (balance,) = discover(zero + q + noise(2e-4)).balances
    powers = {term.exp: c for term, c in balance.formula.as_coefficients_dict().items()}
    assert powers.keys() == {2, 4} and len(balance.standard_errors) == 3
    assert powers[4] == pytest.approx(-13.5 / 4, rel=0.02)
    assert abs(balance.function([zero, 0.0])) < 1e-6


def test_the_unit_of_an_angle_in_volts_is_estimated():
    found = discover(2.5 + 0.37 * solve(pendulum, [2.4, 0])[:, 0] + noise(1e-3))
    turn = re.search(r"a turn is ([\d.]+)", str(found))
    assert float(turn[1]) == pytest.approx(2 * np.pi * 0.37, rel=2e-3)
    top, bottom = found.balances[0].function([[2.5 + 0.37 * np.pi, 0], [2.5, 0]])
    assert top - bottom == pytest.approx(2 * 9.81 * 0.37**2, rel=5e-3)


@pytest.mark.parametrize("differenced", [False, True])
def test_a_filmed_bob_has_its_period_and_decay(differenced):
    q = solve(lambda q, v: (v, -9.81 / 1.47 * np.sin(q) - 0.03 * v), [0.3, 0])[:, 0]
    depth = 0.03 * np.sin(2.583 * TS + 0.4)
    xy = (1.47 * np.stack([np.sin(q), -np.cos(q)]) * 3 / (3 - depth)).T
    data = recording(
        xy := xy + noise(1e-3, xy.shape), names=["x", "y"]
    ).with_velocities()
    if differenced:
        columns = np.c_[xy, np.gradient(xy, TS, axis=0)]
        data = recording(columns, names=["x", "y", "vx", "vy"])
    (balance,) = conserve.discover(data, key=KEY).balances
    assert balance.periods == pytest.approx(
        [2 * np.pi * (1.47 / 9.81) ** 0.5], rel=2e-3
    )
    assert balance.decay == pytest.approx(0.03, rel=0.05)


def test_a_push_is_set_aside_and_named():
    before = solve(pendulum, [1.5, 0], TS[:301])
    after = solve(pendulum, before[-1] + (0, 2), TS[300:])
    found = discover(np.r_[before[:-1, 0], after[:, 0]] + noise(0.005))
    assert terms(found.balances[0].rate) == pytest.approx({"q_dot**2": -0.15}, rel=0.02)
    start, end = map(
        float, re.search(r"times ([\d.]+) to ([\d.]+\d)", str(found)).groups()
    )
    assert 9 < start < 10 < end < 11


def test_whole_counts_that_come_to_rest_give_the_balance_alone():
    found = discover(np.round(100 * np.cos(4.9 * TS) * np.exp(-0.5 * TS)))
    assert terms(found.balances[0].rate) == pytest.approx({"q_dot**2": -1}, rel=0.01)
    assert found.n_invariants == 0


def test_rounding_is_the_noise_of_runs_without_any_other():
    starts = np.linspace([0.3, -0.5], [1.8, 0.5], 12)
    ys = np.array([solve(lambda q, v: (v, -np.sin(q)), y, TS[:300:3]) for y in starts])
    data = conserve.Trajectories(TS[:300:3], 0.07 * np.round(ys / 0.07))
    found = conserve.discover(data, key=KEY)
    assert found.n_invariants == 1
    np.testing.assert_allclose(found.noise, 0.07 / 12**0.5, rtol=0.15)


def test_a_total_that_leaks_holds_across_collisions():
    ts, rng, runs = np.arange(100) / 50, np.random.default_rng(0), []
    for a, b, e, t in rng.uniform([0.3, -0.4, 0.5, 0.7], [0.8, 0.1, 0.95, 1.3], (8, 4)):
        impulse = (ts > t) * (1 + e) / 2 * (a - b)
        runs.append(np.c_[a - impulse, b + impulse] * np.exp(-0.06 * ts)[:, None])
    data = conserve.Trajectories(
        ts, runs + noise(0.003, (8, 100, 2)), names=["v1", "v2"]
    )
    found = conserve.discover(data, key=KEY)
    assert found.formulas == [sympy.sympify("v1 + v2")]
    assert found.evidence[0].verdict == "approximate" and found.evidence[0].drift < -3
    assert not lacks_velocities(observe(data))


def test_a_momentum_does_not_hide_an_energy_that_leaks():
    def field(x1, x2, v1, v2):
        force = 4 * (x2 - x1) + 0.3 * (v2 - v1)
        return v1, v2, force, -force / 2

    starts = noise(1, (8, 4)) * [1, 1, 0.3, 0.3]
    ys = np.array([solve(field, y, TS[:180:3]) for y in starts])
    names = ["x1", "x2", "v1", "v2"]
    data = conserve.Trajectories(TS[:180:3], ys + noise(0.005, ys.shape), names=names)
    found = conserve.discover(data, key=KEY, structure=None)
    assert sympy.sympify("v1 + 2*v2") in found.formulas
    assert terms(found.balances[0].rate) == pytest.approx({"(v1 - v2)**2": -0.3}, 0.01)


def test_thinning_keeps_a_slow_leak():
    ts = np.arange(40_000) / 10
    ys = solve(lambda q, v: (v, -np.sin(q) - 3e-4 * v), [1, 0], ts)
    data = conserve.Trajectories(ts, [ys + noise(0.05, ys.shape)], names=["q", "v"])
    model = conserve.fit(data, key=KEY, effort=0.3)
    damping = model.equations[1].coeff(sympy.Symbol("v"))
    assert model.n_invariants == 0 and float(damping) == pytest.approx(-3e-4, rel=0.05)


def test_a_fall_has_a_constant_force_and_no_spring():
    heights = solve(lambda h, v: (v, -9.81 + 0.01 * v**2), [47, 0], TS[:90:2])[:, 0]
    data = recording(heights + noise(0.005, 45), TS[:90:2])
    assert lacks_velocities(observe(data))
    (balance,) = conserve.discover(data.with_velocities(), key=KEY).balances
    assert terms(balance.formula) == pytest.approx({"q_dot**2": 0.5, "q": 9.81}, 0.02)


@pytest.mark.parametrize("rate", [0.01, 0.1, 0.3])
def test_a_warming_body_is_no_position_and_has_no_energy(rate):
    heat = -np.expm1(-rate * TS) / (1 - np.exp(-rate * 20)) + 0.01 * TS / 20
    data = recording(0.03 * np.round((heat + noise(0.005)) / 0.03))
    assert not lacks_velocities(observe(data))
    assert rate < 0.3 or not conserve.discover(data.with_velocities(), key=KEY).balances


def test_a_position_beside_its_measured_velocity_lacks_none():
    ys = np.c_[solve(pendulum, [1.5, 0]), np.cos(0.9 * TS)]
    assert not lacks_velocities(observe(recording(ys, names=["q", "v", "other"])))


def test_three_noisy_swings_of_a_torsion_balance(data_dir):
    data = conserve.read_trajectories(data_dir / "rigs/torsion.txt")
    assert lacks_velocities(observe(data))
    (balance,) = conserve.discover(data.with_velocities(), key=KEY).balances
    assert balance.periods == pytest.approx([13.1], abs=0.1)


def test_a_pendulum_on_a_motor_has_the_power_of_its_torque(data_dir):
    data = conserve.read_trajectories(data_dir / "rigs/motor.csv", inputs=["torque"])
    (balance,) = conserve.discover(data, key=KEY).balances
    assert terms(balance.formula)["cos(position)"] == pytest.approx(-19, abs=1)
    assert 3.5 < terms(balance.rate)["torque*velocity"] < 5.5
