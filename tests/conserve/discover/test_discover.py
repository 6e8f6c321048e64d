import dataclasses
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
import tqdm
from hypothesis import given, settings
from hypothesis import strategies as st

import conserve
import systems
from systems.unseen import UNSEEN

KEY = jax.random.key(0)


def observe(name, noise=0.01, **changes):
    system = dataclasses.replace(systems.SYSTEMS[name], **changes)
    return system.observe(7, noise=noise, derivatives=False)


def discover(data, **options):
    return conserve.discover(data, key=KEY, **options)


def assert_same_law(formula, expected, rtol=0.01):
    """The same terms, and coefficients in the same ratios."""
    ours, theirs = (sympy.expand(f).as_coefficients_dict() for f in (formula, expected))
    assert set(ours) == set(theirs)
    ratios = np.array([float(ours[term] / theirs[term]) for term in theirs])
    np.testing.assert_allclose(ratios, ratios[0], rtol=rtol)


@pytest.mark.parametrize("name", [n for n in systems.COUNTING if n != "kepler-wide"])
def test_the_count_is_right_and_every_law_lies_at_the_noise(name):
    found = discover(observe(name))
    assert found.n_invariants == systems.COUNTING[name].n_invariants
    for evidence in found.evidence:
        assert evidence.verdict == "conserved" and evidence.scatter < 1.2
    assert found.refused is None or found.refused.scatter > 1.2


@pytest.mark.parametrize(
    "name, laws",
    [
        ("chemical", ["x1 + x2"]),
        ("pendulum", ["omega**2/2 - cos(theta)"]),
        ("lotka-volterra", ["x + y - log(x) - log(y)"]),
        ("kepler", ["x*vy - y*vx", "(vx**2 + vy**2)/2 - 1/sqrt(x**2 + y**2)"]),
    ],
)
def test_formulas_have_the_true_terms_and_are_what_invariants_computes(name, laws, x64):
    data = observe(name)
    found = discover(data, n_invariants=len(laws))
    for i, law in enumerate(laws):
        assert_same_law(found.formulas[i], sympy.sympify(law))
        value = sympy.lambdify(data.names, found.formulas[i])(*data.ys[0].T)
        np.testing.assert_allclose(found.invariants(data.ys[0])[:, i], value, rtol=1e-9)


def test_a_formula_keeps_the_users_zero_when_a_fitted_one_is_no_better():
    data = systems.SYSTEMS["kepler-wide"].observe(0)
    energy = sympy.sympify("(vx**2 + vy**2)/2 - 1/sqrt(x**2 + y**2)")
    assert_same_law(discover(data, n_invariants=2).formulas[1], energy)


def test_mixed_laws_come_in_their_sparsest_basis():
    formulas = discover(observe("rigid-body")).formulas
    assert [len(formula.args) for formula in formulas] == [2, 2]


def test_a_coefficient_is_not_rounded_when_the_data_can_tell():
    data = observe("spring")
    found = discover(conserve.Trajectories(data.ts, np.array(data.ys) * [1, 1.002]))
    assert_same_law(found.formulas[0], sympy.sympify("y0**2 + (y1/1.002)**2"), 1.5e-3)


def test_constraints_are_marked_and_the_gradients_have_full_rank():
    data = observe("cartesian-pendulum")
    found = discover(data)
    assert sorted(e.constraint for e in found.evidence) == [False, True, True]
    gradients = jax.vmap(jax.jacobian(found.invariants))(np.concatenate(data.ys))
    unit = gradients / np.linalg.norm(gradients, axis=-1, keepdims=True)
    assert np.quantile(np.linalg.svd(unit, compute_uv=False)[:, -1], 0.05) > 0.05


def test_a_flexible_invariant_has_no_formula_and_does_not_fold():
    speed = lambda p: np.tanh(p) + 0.5 * np.tanh(3 * p - 2) + 0.5 * np.tanh(2)
    system = dataclasses.replace(
        systems.SYSTEMS["spring"],
        field=lambda y: np.stack([speed(y[..., 1]), -y[..., 0]], -1),
        initial=lambda rng, n: rng.uniform(-2.5, 2.5, (n, 2)),
    )
    data = system.observe(10)
    found = discover(data)
    assert found.formulas == [None]
    ys = np.concatenate(data.ys)
    ys = ys[np.linalg.norm(ys, axis=1) > 0.4]
    ours = np.asarray(jax.vmap(jax.jacobian(found.invariants))(ys))[:, 0]
    true = np.stack([ys[:, 0], speed(ys[:, 1])], -1)
    cosine = np.sum(ours * true, 1) / np.hypot(*ours.T) / np.hypot(*true.T)
    # It may fold at the tip of the outermost run, where no other run constrains it.
    assert np.quantile(cosine * np.sign(cosine[0]), 0.01) > 0.95


def test_own_terms_enter_the_formula():
    x, v = sympy.symbols("x v")
    well = sympy.log(sympy.cosh(x))
    field = lambda y: np.stack([y[..., 1], -np.tanh(y[..., 0])], -1)
    data = dataclasses.replace(UNSEEN["toda-oscillator"], field=field).observe(7)
    assert_same_law(discover(data, terms=[well]).formulas[0], v**2 / 2 + well)


@settings(max_examples=4)
@given(st.integers(0, 2**31), st.sampled_from(["rigid-body", "damped-pendulum"]))
def test_the_count_ignores_units_offsets_and_order(seed, name):
    rng, data = np.random.default_rng(seed), observe(name, n_runs=30)
    size = data.state_size
    ys = (np.array(data.ys) + rng.normal(0, 50, size)) * 10 ** rng.uniform(-5, 5, size)
    changed = conserve.Trajectories(
        1e9 + 60 * data.ts[0], ys[..., rng.permutation(size)]
    )
    assert discover(changed).n_invariants == systems.SYSTEMS[name].n_invariants


def test_the_result_does_not_depend_on_x64():
    data = observe("lotka-volterra")
    with jax.enable_x64(True):
        wide = discover(data)
    narrow = discover(data)
    assert wide.evidence == narrow.evidence and wide.formulas == narrow.formulas


def test_invariants_serve_in_a_projected_solve(dtype):
    found = discover(observe("pendulum"))
    damped = lambda t, y, args: jnp.stack([y[1], -jnp.sin(y[0]) - 0.1 * y[1]])
    y0 = jnp.array([1.0, 0.0])
    ys = conserve.solve(damped, jnp.linspace(0, 30, 9), y0, invariants=found.invariants)
    assert ys.dtype == dtype
    np.testing.assert_allclose(ys[:, 1] ** 2 / 2 - np.cos(ys[:, 0]), -np.cos(1), 2e-3)


@pytest.mark.parametrize("name", ["pendulum", "damped-pendulum"])
def test_noise_free_data_are_counted(name):
    found = discover(observe(name, noise=0))
    assert found.n_invariants == systems.SYSTEMS[name].n_invariants and found.conclusive


def circles(noise):
    rng, ts = np.random.default_rng(0), np.linspace(0, 10, 100)
    z = rng.uniform(0.5, 1.5, (8, 1)) * np.exp(1j * (ts + rng.uniform(0, 7, (8, 1))))
    return ts, np.stack([z.real, z.imag], -1) + noise * rng.normal(size=(8, 100, 2))


def test_a_law_that_holds_to_rounding_error_has_its_formula():
    found = discover(conserve.Trajectories(*circles(0)))
    assert found.formulas == [sympy.sympify("y0**2 + y1**2")]


@pytest.mark.parametrize("units", [(1e80, 1e80), (1e-80, 1e-80), (1e80, 1e-80)])
def test_a_law_is_found_in_extreme_units(units):
    ts, ys = circles(0.01)
    found = discover(conserve.Trajectories(ts, ys * units))
    (formula,), (evidence,) = found.formulas, found.evidence
    factors = [
        formula.coeff(sympy.Symbol(f"y{i}") ** 2) * units[i] ** 2 for i in (0, 1)
    ]
    assert evidence.verdict == "conserved" and abs(factors[0] / factors[1] - 1) < 0.01


def test_a_total_is_not_lost_to_terms_that_follow_a_drifting_zero():
    data = observe("chemical", noise=0.003)
    ys = np.array(data.ys)
    ys += 0.01 * ys.std() * np.linspace(0, 1, ys.shape[1])[:, None]
    found = discover(conserve.Trajectories(data.ts, ys))
    assert found.formulas == [sympy.sympify("y0 + y1")]


def test_a_search_counts_its_laws_on_a_terminal_unless_told_not_to(monkeypatch):
    monkeypatch.setattr("sys.stderr", terminal := io.StringIO())
    monkeypatch.setattr(terminal, "isatty", lambda: True)
    at_once = lambda **options: tqdm.tqdm(**options | {"delay": 0, "mininterval": 0})
    monkeypatch.setattr("conserve._discover._discover.tqdm", at_once)
    discover(data := observe("chemical"), progress=False)
    assert terminal.getvalue() == ""
    discover(data)
    assert "1 laws" in terminal.getvalue()


def test_samples_too_far_apart_for_differences_still_give_the_law_and_the_noise():
    found = discover(observe("pendulum", n_times=20, duration=40.0))
    assert_same_law(found.formulas[0], sympy.sympify("omega**2/2 - cos(theta)"))
    np.testing.assert_allclose(found.noise, 0.01, rtol=0.3)


def test_light_friction_is_approximate_and_drifts_down():
    field = lambda y: np.stack([y[..., 1], -y[..., 0] - 0.01 * y[..., 1]], -1)
    (evidence,) = discover(observe("spring", field=field)).evidence
    # The amplitude, about 0.75, loses 5 %.
    assert evidence.verdict == "approximate" and -5 < evidence.drift < -3


def test_a_stated_noise_sets_the_unit_of_scatter():
    found = discover(observe("spring"), noise=0.02)
    assert found.evidence[0].scatter == pytest.approx(0.5, abs=0.03)


def test_a_given_count_is_returned_whatever_the_verdict():
    found = discover(observe("damped-pendulum"), n_invariants=1)
    assert found.n_invariants == 1 and found.evidence[0].verdict == "not conserved"


@pytest.mark.parametrize(
    "n_runs, count, advice", [(1, 0, "One run"), (3, 1, "too few")]
)
def test_too_few_runs_cannot_tell(n_runs, count, advice):
    found = discover(observe("spring", n_runs=n_runs))
    assert found.n_invariants == count and not found.conclusive
    assert "cannot tell" in str(found) and advice in str(found)


def test_outliers_gaps_and_a_constant_column_change_nothing():
    rng, data = np.random.default_rng(0), observe("pendulum")
    ys = np.array(data.ys)
    ys += (rng.random(ys.shape) < 0.01) * rng.normal(0, 10, ys.shape)
    ys[rng.random(ys.shape) < 0.05] = np.nan
    ys = np.concatenate([ys, np.full_like(ys[..., :1], 3.0)], -1)
    found = discover(conserve.Trajectories(data.ts, ys, names=[*data.names, "mass"]))
    assert found.n_invariants == 1 and "not counted: mass" in str(found)
    assert_same_law(found.formulas[0], sympy.sympify("omega**2/2 - cos(theta)"))


def test_column_names_stay_text():
    data, names = observe("spring"), ["E", "__import__('os') x, y"]
    (formula,) = discover(conserve.Trajectories(data.ts, data.ys, names=names)).formulas
    assert {symbol.name for symbol in formula.free_symbols} == set(names)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"n_invariants": 2}, ValueError, "room for 0 to 1"),
        ({"noise": -1.0}, ValueError, "standard deviation"),
        ({"noise": [1.0, 1.0, 1.0]}, ValueError, "each of the 2 columns"),
        ({"terms": ["exp(q)"]}, TypeError, "SymPy expression"),
        ({"terms": [sympy.exp(sympy.Symbol("z"))]}, ValueError, "none of the columns"),
        ({"terms": [sympy.gamma(sympy.Symbol("q"))]}, ValueError, "`gamma`"),
        ({"terms": [sympy.log(sympy.Symbol("q"))]}, ValueError, "not finite"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        discover(observe("spring"), **options)


def test_the_real_pendulum_has_an_approximate_energy(data_dir):
    found = discover(conserve.read_trajectories(data_dir / "pendulum.csv"))
    assert [e.verdict for e in found.evidence] == ["approximate"]
    assert_same_law(
        found.formulas[0], sympy.sympify("omega**2/2 + 64*cos(theta)"), 0.02
    )


def test_the_satellites_keep_their_angular_momentum(data_dir):
    data = conserve.read_trajectories(data_dir / "satellites.csv")
    ys = np.concatenate(data.ys)
    h = np.asarray(discover(data, n_invariants=3).invariants(ys), float)
    true = np.cross(ys[:, :3], ys[:, 3:])
    assert np.all(np.linalg.lstsq(h, true)[1] < 1e-4 * len(ys) * true.var(axis=0))


@pytest.mark.parametrize("seed, n_runs", [(5, 10), (5, 20), (7, 10)])
def test_a_linear_law_is_not_replaced_by_a_function_of_it_on_few_samples(seed, n_runs):
    system = dataclasses.replace(systems.SYSTEMS["chemical"], n_runs=n_runs, n_times=5)
    found = conserve.discover(system.observe(seed), key=jax.random.key(seed))
    assert found.formulas == [sum(sympy.symbols("x1 x2"))]


def test_few_runs_refute_nothing_however_large_the_scatter():
    found = discover(observe("lorenz", n_runs=5))
    assert found.refused.verdict == "cannot tell" and found.refused.scatter > 3
