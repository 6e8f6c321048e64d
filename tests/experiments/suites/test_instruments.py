import functools

import numpy as np
import pytest
import sympy

from experiments.suites import energies, instruments
from systems import instruments as draws
from systems.mechanisms import FORMS, Mechanism, variables

DOUBT = ["The energy's form is not settled."]
drawn = functools.cache(draws.rig)


def swinging(form, coefficients, amplitude):
    """Ten swings in degrees about 40, seen with errors of 0.3 %."""
    mechanism = Mechanism(form, np.array(coefficients), friction=0.02)
    ts = np.linspace(0, 20 * np.pi, 200)
    states = mechanism.integrate(ts, np.array([amplitude, 0]))
    rig = draws.Rig(
        mechanism, ts, states, 10, None, np.array([40.0]), np.degrees([1]), 3
    )
    recording = drawn(1).recording._replace(error=0.003)
    return drawn(1)._replace(truth=rig, recording=recording)


def report(energy, decay, error=1e-3, notes=()):
    """As the command prints it, with this relative error on all but a kinetic term."""
    pairs = [x.as_coeff_Mul() for x in sympy.Add.make_args(energy) if x.free_symbols]
    errors = {str(term): error * abs(float(c)) for c, term in pairs}
    errors[min(x for x in errors if x.endswith("_dot**2"))] = 0.0
    balance = {"formula": str(energy), "standard_errors": errors, "decay": decay}
    laws = {"n_invariants": 0, "formulas": [], "evidence": []}
    return laws | {"balances": [balance], "notes": notes}


def scored(draw, energy=None, rewrite=lambda x: x, **options):
    """The score of an `energy` in the rig's own variables; by default the true one."""
    rig, form = draw.truth, draw.truth.mechanism.form
    true = sympy.Matrix(rig.mechanism.coefficients).dot(FORMS[form])
    energy = true if energy is None else sympy.sympify(energy, {"E": true})
    columns = list(zip(draw.data.names, rig.zero, rig.unit, strict=True))
    state = [sympy.UnevaluatedExpr(sympy.Symbol(x) - z) / u for x, z, u in columns]
    state += [sympy.Symbol(f"{x}_dot") * rig.time_unit / u for x, _, u in columns]
    energy = 7 * energy.subs(dict(zip(variables(form), state, strict=True))).doit()
    decay = rig.mechanism.decay(rig.states) / rig.time_unit
    return energies.score(draw, report(rewrite(energy), decay, **options))


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5])
@pytest.mark.parametrize("rewrite", [lambda x: x, sympy.expand])
def test_the_truth_is_right_however_it_is_written(seed, rewrite):
    score = scored(drawn(seed), rewrite=rewrite)
    assert score.verdict == "right" and score.decay == pytest.approx(0)
    assert len(score.z) == len(drawn(seed).truth.mechanism.coefficients) - 1
    assert np.abs(score.z).max() < 0.01


@pytest.mark.parametrize(
    "energy, options, verdict",
    [
        ("v1**2/2 - 1.015*cos(q1)", {}, "right"),
        ("v1**2/2 - 1.03*cos(q1)", {}, "wrong"),
        ("v1**2/2 - 1.03*cos(q1)", {"error": 0.011}, "right"),
        ("v1**2/2 - cos(q1 - 0.01)", {}, "right"),
        ("v1**2/2 - cos(q1 - 0.3)", {}, "wrong"),
        ("v1**2/2 - cos(1.1*q1)/1.21", {}, "wrong"),
        ("E + 1e-4*sin(2*q1)", {}, "wrong"),
        ("E + 1e-4*q1*v1**2", {}, "wrong"),
        ("E + 1e-4*q1**2", {"notes": DOUBT}, "warned"),
        ("E + 1e-4*q1**2", {"notes": ["Friction's form is less sure."]}, "wrong"),
        ("v1**2/2 + 0.4*q1**2", {"error": 1.0}, "wrong"),
        ("E", {"notes": DOUBT}, "warned"),
    ],
)
def test_wide_swings_settle_the_form(energy, options, verdict):
    draw = swinging("pendulum", [0.5, -1], 2.5)
    assert scored(draw, energy, **options).verdict == verdict


def test_small_swings_leave_the_simpler_form_right():
    small = swinging("pendulum", [0.5, -1], 0.1)
    assert scored(small, "v1**2/2 + q1**2/2").verdict == "right"
    assert scored(small, "v1**2/2 + 0.52*q1**2").verdict == "wrong"
    assert scored(small, notes=DOUBT).verdict == "right"
    soft = swinging("duffing", [0.5, 0.5, -1 / 24], 0.5)
    assert scored(soft, "v1**2/2 - cos(q1)").verdict == "wrong"
    assert scored(soft, "v1**2/2 + q1**2/2").verdict == "wrong"
    assert scored(soft, notes=DOUBT).verdict == "right"


def test_a_z_score_is_the_error_over_the_standard_error():
    (z,) = scored(drawn(1), "v1**2/2 + 0.505*q1**2", error=0.005).z
    assert z == pytest.approx(0.005 / (0.505 * 0.005))


@pytest.mark.parametrize(
    "gravity, decay, verdict",
    [(1, 1.08, "right"), (1.03, 1, "wrong"), (1, 1.12, "wrong")],
)
def test_a_film_is_judged_by_its_period_and_its_decay(gravity, decay, verdict):
    rig = drawn(6).truth
    rig = rig._replace(camera=rig.camera._replace(turn=np.zeros(3)))
    x_dot, y_dot, y = sympy.symbols("x_dot y_dot y")
    energy = (x_dot**2 + y_dot**2) / 2 + gravity * rig.unit[1] / rig.time_unit**2 * y
    printed = report(energy, decay * rig.mechanism.decay(rig.states) / rig.time_unit)
    assert energies.score(drawn(6)._replace(truth=rig), printed).verdict == verdict


def test_a_law_where_there_is_none_is_false():
    nothing = {
        "n_invariants": 0,
        "formulas": [],
        "evidence": [],
        "balances": [],
        "notes": [],
    }
    law = {
        "n_invariants": 1,
        "formulas": ["a"],
        "evidence": [{"verdict": "approximate"}],
    }
    balance = report(sympy.sympify("a_dot**2/2 + a**2"), 1.0)
    verdicts = [
        energies.score(drawn(seed), printed).verdict
        for seed in (4, 1)
        for printed in (nothing, nothing | law, balance | law)
    ]
    assert verdicts == ["right", "false", "false", "missed", "false", "false"]
    assert energies.score(drawn(4), balance).verdict == "false"


def test_the_tables_count_a_draw_that_raised_and_list_those_not_right():
    about = {"kind": "spring", "effects": ["ripple"], "description": "noisy"}
    outcomes = {
        1: about | {"verdict": "right", "reason": "", "z": [1.6, 1.7], "seconds": 1.0},
        7: about | {"verdict": "wrong", "reason": "other terms", "seconds": 3.0},
        13: about | {"error": "ValueError"},
    }
    lines = instruments.report("rig", outcomes, verbose=True).splitlines()
    row = next(line for line in lines if line.startswith("| ripple"))
    cells = [cell.strip() for cell in row.split("|")]
    assert cells[2:6] == ["3", "1 (33.3%)", "1 (33.3%)", "0 (0.0%)"]
    assert "1 (50.0%)" in cells and "2.0, 3.0 (1.5×)" in cells
    assert [line.split(",")[0] for line in lines[-2:]] == ["- Draw 7", "- Draw 13"]


@pytest.mark.slow
def test_a_spring_goes_through_the_command():
    outcome = instruments.rig(1)
    assert outcome.get("verdict") == "right", outcome.get("error")
    assert instruments.forecast(1)["conserve"] < 0.5
