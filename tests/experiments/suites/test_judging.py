import functools

import numpy as np
import pytest
import sympy

import systems
from experiments.suites import generated, judging, trials
from systems import files
from systems.unseen import UNSEEN

ALL = systems.SYSTEMS | UNSEEN


@functools.cache
def truth(name):
    return judging.Truth(ALL[name].fresh(5), ALL[name].invariant_values)


def parse(name, text):
    return sympy.sympify(text, {n: sympy.Symbol(n) for n in ALL[name].names})


@pytest.mark.parametrize(
    "name, laws, false",
    [
        ("enzyme", ["E + 1.002*C", "S + C + P"], []),
        ("enzyme", ["E + C", "S + C + P", "(E + C)*(S + C + P)"], [2]),
        ("enzyme", ["E + C", "(E + C)**2 + 0.001*S", "S + P - E"], [1]),
        ("enzyme", ["S + P", "E*S - 1.25*C"], [0, 1]),
        ("damped-pendulum", ["omega**2/2 - cos(theta)"], [0]),
        ("spring", ["log(-1 - q**2)", "q**2 + p**2"], [0]),
    ],
)
def test_false_laws_are_told_from_true_ones(name, laws, false):
    symbols = sympy.symbols(ALL[name].names)
    function = sympy.lambdify(symbols, [parse(name, law) for law in laws])
    faults = truth(name).faults(
        lambda y: np.stack(function(*np.moveaxis(y, -1, 0)), -1)
    )
    assert [i for i, fault in enumerate(faults) if fault] == false


@pytest.mark.parametrize(
    "name, formula, right",
    [
        ("toda-oscillator", "v**2 + 2.01*exp(0.997*x) - 1.99*x", True),
        ("toda-oscillator", "v**2 + x**2 + 0.36*x**3 + 0.08*x**4", False),
        ("lennard-jones", "v**2 + 8.02/r**12 - 7.99/r**6", True),
        ("lennard-jones", "v**2 + 8.02/r**11.98 - 7.99/r**6.01", True),
        ("lennard-jones", "v**2 + 8/r**10 - 9/r**6", False),
        ("duffing", "v**2 + 0.501*(x**2 - 1.002)**2", True),
        ("duffing", "v**2 - x**2 + 0.501*x**4 + 0.002*x*v", False),
        ("pendulum", "omega**2 - 2*cos(theta + 0.001)", True),
        ("enzyme", "1.3*E + 2.301*C + S + 0.999*P", True),
        ("enzyme", "E + C + 0.003*S", False),
        ("enzyme", "E + C", True),
    ],
)
def test_a_formula_is_right_if_only_its_numbers_are_off(name, formula, right):
    fault = truth(name).formula_fault(parse(name, formula), ALL[name].names)
    assert (fault is None) == right, fault


@pytest.mark.parametrize("name", files.NETWORKS)
def test_any_basis_of_a_networks_laws_is_true(name, data_dir):
    network = files.network(name)
    judge = judging.Truth(network.ys, network.invariant_values)
    sparse = np.array(
        sympy.Matrix(network.laws).rref(lambda x: abs(x) < 1e-7)[0], float
    )
    for laws in (network.laws, sparse):
        assert not any(judge.faults(lambda y, laws=laws: y @ laws.T))


@pytest.mark.parametrize("seed", [1000, 1001, 1002])
def test_discover_is_right_on_random_systems(seed):
    assert judging.complaints(generated.trial(seed)) == []


def test_a_constant_that_the_data_leave_open_does_not_break_a_formula():
    assert judging.right(generated.trial(66))


def test_a_trial_is_kept_and_one_that_raises_is_counted(tmp_path, monkeypatch):
    calls = []

    def serially(function, arguments, jobs):
        calls.extend(arguments)
        return ((call, function(*call)) for call in arguments)

    monkeypatch.setattr(trials, "in_parallel", serially)
    options = trials.parser("any", None).parse_args(["--out", str(tmp_path)])
    good, bad = (trials.Trial("json:loads", (text,)) for text in ("{}", "{"))
    assert set(trials.outcomes([], options, also=[good])) == set()
    done = trials.outcomes([good, bad], options)
    assert "error" not in done[good] and not judging.right(done[bad])
    assert trials.outcomes([bad], options, also=[good])[good] == done[good]
    assert calls == [(good,), (bad,), (bad,)]
