"""The right answers on networks, unusual potentials, heavy noise and single runs."""

import dataclasses

import jax
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import conserve
import systems
from experiments.suites import judging, wider
from systems import files
from systems.generated import small
from systems.unseen import UNSEEN

SYSTEMS = systems.SYSTEMS | UNSEEN


def discover(data):
    return conserve.discover(data, key=jax.random.key(0))


def observe(name, noise=0.01, **changes):
    system = dataclasses.replace(SYSTEMS[name], **changes)
    return system.observe(7, noise=noise, derivatives=False)


def terms(formula):
    return {str(t.as_coeff_Mul()[1]) for t in sympy.Add.make_args(formula)}


def run(field, y0, duration, noise, names):
    ts = np.linspace(0, duration, 100)
    ys = solve_ivp(lambda t, y: field(*y), ts[[0, -1]], y0, t_eval=ts, rtol=1e-10).y.T
    ys = ys + noise * np.random.default_rng(7).normal(size=ys.shape)
    return conserve.Trajectories(ts, ys[None], names=names)


def test_the_enzyme_has_its_two_moieties_and_no_more():
    formulas = discover(observe("enzyme")).formulas
    assert set(map(str, formulas)) == {"C + E", "C + P + S"}


def test_the_rod_keeps_its_total_with_the_columns_taken_singly():
    found = conserve.discover(observe("rod"), key=jax.random.key(0), structure=None)
    assert found.formulas == [sum(sympy.symbols(found.names))]


def test_a_total_in_mixed_units_is_found_without_a_formula():
    data, units = observe("rod"), np.where(np.arange(24) % 2, 1000, 1)
    ys = np.array(data.ys)
    found = discover(conserve.Trajectories(data.ts, ys * units))
    values = found.invariants((ys * units).reshape(-1, 24))[:, 0]
    assert found.formulas == [None]
    assert abs(np.corrcoef(values, ys.sum(axis=-1).ravel())[0, 1]) > 0.999


@pytest.mark.parametrize(
    "name", ["lennard-jones", "toda-oscillator", "spherical-pendulum"]
)
def test_an_unusual_law_has_its_true_terms(name):
    outcome = wider.trial(name, 0.01, 7)
    assert judging.complaints(outcome) == []
    assert all(law["formula"] for law in outcome["laws"])


def test_todas_ring_has_its_three_laws_given_its_bonds():
    system, q = wider.SYSTEMS["toda-3"], sympy.symbols("q:3")
    bonds = [sympy.exp(q[i] - q[(i + 1) % 3]) for i in range(3)]
    data, key = system.observe(7, derivatives=False), jax.random.key(0)
    found = conserve.discover(data, key=key, terms=bonds, n_invariants=3)
    assert [e.verdict for e in found.evidence] == ["conserved"] * 3
    assert {str(bond) for bond in bonds} <= terms(found.formulas[1])


def test_a_network_finds_an_energy_without_a_formula_in_six_columns():
    outcome = wider.trial("shapeless-6", 0.01, 7)
    assert judging.complaints(outcome) == []
    assert [law["formula"] for law in outcome["laws"]] == [None]


@pytest.mark.parametrize("seed", [105, 111])
def test_a_cosine_that_must_cancel_a_square_does_not_rival_a_quartic(seed):
    system, law = small.draw(seed)
    (formula,) = discover(system.observe(seed, derivatives=False)).formulas
    assert terms(formula) == terms(law)


def test_an_exponential_well_is_no_quartic():
    field = lambda y: np.stack([y[..., 1], 1 - np.exp(1.3 * y[..., 0])], -1)
    (formula,) = discover(observe("toda-oscillator", field=field)).formulas
    (wall,) = formula.atoms(sympy.exp)
    assert len(formula.args) == 3
    assert float(wall.args[0].as_coeff_Mul()[0]) == pytest.approx(1.3, abs=0.05)


@pytest.mark.parametrize(
    "name", ["hoefnagel2002_pyruvate", "markevich2004_mapk", "yamada2003_jakstat"]
)
def test_a_network_has_its_moieties_in_whole_numbers(name, data_dir):
    network = files.network(name)
    found = discover(network.observe(7, noise=0.001))
    factors = np.round(jax.jacrev(found.invariants)(np.ones(len(network.names))), 4)
    assert len(factors) == len(network.laws) and set(factors.ravel().tolist()) <= {
        0,
        1,
        2,
    }
    assert np.linalg.matrix_rank(np.vstack([factors, network.laws]), 1e-6) == len(
        factors
    )


def test_a_species_too_scarce_to_place_is_named(data_dir):
    found = discover(files.network("markevich2004_mapk").observe(7, noise=0.01))
    assert any("Mp_MAPKK" in evidence.doubtful for evidence in found.evidence)
    assert "(in doubt: " in str(found)


def test_a_total_with_a_rival_is_printed_as_a_guess_and_has_no_formula(data_dir):
    found = discover(files.network("yamada2003_jakstat").observe(7, noise=0.001))
    rivalled = [evidence.rivalled for evidence in found.evidence]
    assert rivalled == [formula is None for formula in found.formulas]
    assert str(found).count("perhaps ") == sum(rivalled) == 1


def test_a_slow_mode_beside_totals_is_not_counted(data_dir):
    outcome = wider.trial("huang1996_mapk", 0.01, 7)
    assert len(outcome["laws"]) == len(files.network("huang1996_mapk").laws)


def test_a_fast_equilibrium_is_no_law(data_dir):
    assert judging.complaints(wider.trial("vilar2002_clock", 0.001, 7)) == []


def test_the_dynamics_give_a_law_that_heavy_noise_hides():
    found = discover(observe("lotka-volterra", 0.1))
    assert list(map(terms, found.formulas)) == [{"x", "y", "log(x)", "log(y)"}]
    assert "smoothed" in str(found)
    np.testing.assert_allclose(found.noise, 0.1, rtol=0.1)


def test_smoothing_makes_no_law_of_a_damped_motion():
    assert discover(observe("damped-pendulum", 0.1)).n_invariants == 0


@pytest.mark.parametrize("noise", [0, 5])
def test_one_epidemic_gives_the_population_and_the_fields_law(noise):
    field = lambda s, i, r: [-4e-4 * s * i, 4e-4 * s * i - 0.1 * i, 0.1 * i]
    found = discover(run(field, [990, 10, 0], 60, noise, ["S", "I", "R"]))
    total, other = found.formulas
    assert str(total) == "I + R + S" and terms(other) == {"R", "log(S)"}
    ratio = other.coeff(sympy.log(sympy.Symbol("S"))) / other.coeff(sympy.Symbol("R"))
    assert float(ratio) == pytest.approx(250, rel=0.02) and not found.conclusive


def test_one_closed_orbit_gives_no_law():
    field = lambda x, y: [x - y - x * (x * x + y * y), x + y - y * (x * x + y * y)]
    assert discover(run(field, [1, 0], 15, 0.01, ["x", "y"])).n_invariants == 0


def test_pinene_keeps_its_sum_and_the_relation_that_gave_pyronene(data_dir):
    total, relation = discover(
        conserve.read_trajectories(data_dir / "pinene.csv")
    ).formulas
    assert total == sum(total.free_symbols) and len(total.args) == 5
    pinene, pyronene = sympy.symbols("pinene pyronene")
    assert terms(relation) == {"pinene", "pyronene"}
    ratio = relation.coeff(pinene) / relation.coeff(pyronene)
    assert float(ratio) == pytest.approx(0.03, rel=0.05)


def test_lynx_and_hare_give_no_law(data_dir):
    found = discover(conserve.read_trajectories(data_dir / "lynx_hare.csv"))
    assert found.n_invariants == 0 and not found.conclusive
