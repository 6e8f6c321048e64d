"""`discover` and `fit` on particles and grids."""

import dataclasses
import functools
import json

import equinox as eqx
import jax
import numpy as np
import pytest
import sympy

import conserve
import systems
from conserve._cli import main
from conserve._data._observations import observe
from conserve._data._structure import layouts
from conserve._discover._many import read, recognise
from conserve._discover._many._probes import probe
from conserve._discover._tests import FieldRate
from experiments.suites import many

KEY = jax.random.key(0)


@functools.cache
def observed(name, **changes):
    system = dataclasses.replace(many.SYSTEMS[name], **changes)
    return system.observe(7, derivatives=False)


@functools.cache
def found(name):
    return conserve.discover(observed(name), key=KEY)


@functools.cache
def fitted(name):
    return conserve.fit(observed(name, n_runs=12), key=KEY)


@pytest.mark.parametrize("name", many.SYSTEMS)
def test_every_listed_law_is_found_and_no_false_one(name):
    outcome = many.laws(name, 7)
    assert outcome["false"] == 0
    assert max(outcome["misfits"].values()) < 1e-4


def test_vortices_keep_their_energy_though_trial_states_nearly_collide():
    assert many.laws("vortices", 4)["misfits"]["energy"] < 1e-4


def test_gravity_is_found_with_its_masses():
    result = found("three-bodies")
    assert "Σ m_i |v_i|²/2 − Σ m_i m_j / |r_i − r_j|" in repr(result)
    np.testing.assert_allclose(list(result.masses.values()), [1, 0.7, 0.4], rtol=3e-3)
    y = observed("three-bodies").ys[0][0]
    values = sympy.lambdify(sympy.symbols(result.names), result.formulas)(*y)
    np.testing.assert_allclose(values, result.invariants.values(y[None])[0])
    assert 0 < result.standard_errors[1][sympy.Symbol("vx2")] < 2e-3


def test_a_chains_energy_is_a_sympy_expression():
    q, p = sympy.symbols("q:4"), sympy.symbols("p:4")
    stretches = [q[(i + 1) % 4] - q[i] for i in range(4)]
    energy = sum(x**2 / 2 for x in p) + sum(d**2 / 2 + d**4 / 4 for d in stretches)
    momentum, formula = found("fput-4").formulas
    assert momentum == sum(p) and sympy.expand(formula - energy) == 0
    assert "there may be more" in " ".join(found("fput-4").notes)


def test_a_potential_outside_the_terms_gets_no_formula():
    result = found("molecule")
    assert result.formulas[0] is None and result.standard_errors[0] is None
    np.testing.assert_allclose(list(result.masses.values()), [1, 1.6, 2.5, 1.3], 5e-3)


def test_friction_leaves_a_chain_one_law():
    chain = many.SYSTEMS["fput-4"]
    field = lambda y: chain.field(y) - 0.1 * y * np.repeat([0, 1], 4)
    data = dataclasses.replace(chain, field=field).observe(7, derivatives=False)
    result = conserve.discover(data, key=KEY)
    assert "on a grid of 4 sites" in result.notes[0]
    # With q' = p and Σp' = -Σp / 10, this is Σq + 10 Σp.
    (formula,) = result.formulas
    factors = [float(formula.coeff(x)) for x in sympy.symbols(result.names)]
    np.testing.assert_allclose(factors, np.repeat([1, 10], 4), rtol=0.01)


@pytest.mark.parametrize("part, worst", [("whole", 5e-3), ("positions", 1e-2)])
def test_the_planets_give_their_masses(part, worst, data_dir):
    outcome = many.solar_system(part, 0)
    assert outcome["worst"] < worst and len(outcome["texts"]) == 7
    assert outcome["texts"][0] == "Σ m_i |v_i|²/2 − Σ m_i m_j / |r_i − r_j|"


def test_names_that_mislead_are_checked_against_the_data():
    rng, ts = np.random.default_rng(0), np.linspace(0, 2, 40)
    rates = rng.uniform(0.2, 2, (8, 8)) * (1 - np.eye(8))
    values, vectors = np.linalg.eig(rates - np.diag(rates.sum(axis=0)))
    modes = np.linalg.solve(vectors, rng.uniform(0, 1, (8, 20))).T
    ys = np.real((modes[:, None] * np.exp(values * ts[:, None] / 5)) @ vectors.T)
    ys += 1e-4 * rng.normal(size=ys.shape)
    data = conserve.Trajectories(ts, ys, names=[f"u{i}" for i in range(8)])
    result = conserve.discover(data, key=KEY)
    assert "no field of that form fits" in result.notes[0]
    assert result.formulas == [sum(sympy.symbols("u:8"))]


def test_unnamed_columns_that_do_not_interact_are_no_grid():
    rng, ts = np.random.default_rng(0), np.linspace(0, 2, 40)
    ys = rng.uniform(1, 2, (10, 1, 8)) * np.exp(-ts)[:, None]
    data = conserve.Trajectories(ts, ys + 0.01 * rng.normal(size=ys.shape))
    guesses = layouts("auto", data.names)
    assert guesses and recognise(guesses, False, observe(data), None, rng) == (None, ())


@pytest.mark.parametrize("scattered", [True, False])
def test_gaps_do_not_count_as_measurements(scattered):
    data = observed("fput-4", n_runs=12)
    ys = np.array(data.ys)
    missing = np.random.default_rng(0).random(ys.shape) < 0.15
    ys[missing if scattered else np.s_[:, 40:60, 1]] = np.nan
    data = conserve.Trajectories(data.ts, ys, names=data.names)
    result = conserve.discover(data, key=KEY)
    assert result._texts() == found("fput-4")._texts()
    assert {e.verdict for e in result.evidence} == {"conserved"}


@pytest.mark.parametrize("name", ["vortices", "fput-4"])
def test_effort_sets_how_many_samples_a_field_is_fitted_to(name):
    data, rng = observed(name, n_runs=12), np.random.default_rng(0)
    layout, observations = layouts("auto", data.names)[0], observe(data)
    low, high = (read(layout, observations, rng, x).blocks.rows for x in (1e-3, 2e-3))
    assert high.size == pytest.approx(2 * low.size, rel=0.2)


def test_the_fields_rate_tells_a_sum_that_it_keeps_from_one_that_it_changes():
    data, rng = observed("vortices", n_runs=12), np.random.default_rng(0)
    observations, x = observe(data), [data.names.index(f"x{i}") for i in (1, 2, 3)]
    reading = read(layouts("auto", data.names)[0], observations, rng)
    sums = lambda y: np.array([[1, 0.8, 1.3], [1, 1, 1]]) @ y[:, x].T
    scramble = lambda moves: moves * rng.choice([-1, 1], moves.shape)
    probes = probe(sums, scramble, reading, observations, rng)
    kept, changed = map(probes.trial, np.eye(2))
    assert kept.rate < 0.01 and FieldRate().rejects(changed)


def test_heavy_noise_gives_no_stencil_that_blows_up():
    data = systems.SYSTEMS["heat"].observe(1, noise=0.1)
    (layout,) = layouts(conserve.Grid(101, periodic=False), data.names)
    field = read(layout, observe(data), np.random.default_rng(1)).field
    assert list(map(field.lattice.text, field.lattice.terms)) == ["δ₋(δ₊u)"]


def test_a_stated_structure_needs_no_names():
    data = observed("vortices")
    data = conserve.Trajectories(data.ts, data.ys, names=list("abcdef"))
    result = conserve.discover(data, key=KEY, structure=conserve.Particles(3, 2))
    masses = np.array(list(result.masses.values()))
    np.testing.assert_allclose(masses, [1, 0.8, 1.3], rtol=3e-3)


def test_velocities_in_other_units_are_no_particles():
    data = observed("three-bodies", n_runs=12)
    ys = np.array(data.ys) * [1000 if "v" in name else 1 for name in data.names]
    data = conserve.Trajectories(data.ts, ys, names=data.names)
    with pytest.raises(ValueError, match="velocities in the positions' units"):
        conserve.discover(data, key=KEY, structure="particles")


@pytest.mark.parametrize("name", ["three-bodies", "vortices", "fput-16"])
def test_a_model_has_the_true_equations_and_is_saved_whole(name, tmp_path):
    model, system = fitted(name), many.SYSTEMS[name]
    y = system.initial(np.random.default_rng(0), 1)[0]
    rates = sympy.lambdify(sympy.symbols(model.names), model.equations)(*y)
    np.testing.assert_allclose(rates, system.field(y), atol=5e-3)
    conserve.save(tmp_path / "m", model)
    assert eqx.tree_equal(conserve.load(tmp_path / "m"), model)


def test_predictions_follow_the_truth_and_keep_the_laws(dtype):
    model, system = fitted("vortices"), many.SYSTEMS["vortices"]
    ts, y0 = np.linspace(0, 1, 9), system.initial(np.random.default_rng(0), 1)
    ys = model.predict(ts, y0[0])
    assert ys.dtype == dtype
    np.testing.assert_allclose(ys, system.integrate(ts, y0)[0], atol=2e-3)
    levels = model.invariants.values(np.asarray(ys, float))
    assert np.ptp(levels, axis=0).max() < 300 * np.finfo(dtype).eps


def test_samples_spread_about_the_prediction():
    system = many.SYSTEMS["vortices"]
    ts, y0 = np.array([0, 3.0]), system.initial(np.random.default_rng(0), 1)
    ends = np.asarray(fitted("vortices").sample(ts, y0[0], key=KEY, n=30))[:, -1]
    error, spread = ends.mean(0) - system.integrate(ts, y0)[0, -1], ends.std(0)
    assert np.all(np.abs(error) < 5 * spread) and spread.max() < 0.01


def test_a_forecast_of_a_grid_beats_its_last_sample_and_is_drawn():
    model, system = fitted("fput-16"), many.SYSTEMS["fput-16"]
    rng, ts = np.random.default_rng(0), np.linspace(0, 3, 31)
    true = system.integrate(ts, system.initial(rng, 1))
    ys = true + 0.01 * rng.normal(size=true.shape)
    history = conserve.Trajectories(ts, ys, names=model.names)
    assert np.std(model.forecast(history, ts[-1:])[:, 0] - true[:, -1]) < 0.006
    figure = conserve.plot_predictions(model, history)
    above, below = (ax.collections[0].get_array() for ax in figure.axes[:2])
    np.testing.assert_array_equal(above, ys[0, :, :16])
    np.testing.assert_allclose(below, true[0, :, :16], atol=0.1)


def test_the_command_gives_masses_and_draws_orbits(tmp_path, capsys):
    data = observed("vortices", n_runs=12)
    rows = [np.c_[np.full(len(y), i), data.ts[i], y] for i, y in enumerate(data.ys)]
    file, header = tmp_path / "runs.csv", ",".join(["run", "t", *data.names])
    np.savetxt(file, np.vstack(rows), "%.6g", ",", header=header, comments="")
    plot = tmp_path / "laws.svg"
    assert main(["discover", str(file), "--json", "--plot", str(plot)]) == 0
    masses = json.loads(capsys.readouterr().out)["masses"]
    assert masses == pytest.approx({"1": 1, "2": 0.8, "3": 1.3}, rel=5e-3)
    assert "Σ m_i x_i" in plot.read_text(encoding="utf-8")
