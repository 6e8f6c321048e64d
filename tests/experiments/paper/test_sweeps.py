import argparse
import pkgutil

import numpy as np
import pytest

from experiments import metrics, reproduce
from experiments.methods import METHODS, SWEEPS
from experiments.paper import efficiency, figures, noise, two_laws
from experiments.paper.published import PAPER
from experiments.run import run
from experiments.settings import Settings
from experiments.tables import Result


def test_every_method_exists():
    pytest.importorskip("pysindy")
    assert all(callable(pkgutil.resolve_name(m.function)) for m in METHODS.values())


def test_no_two_methods_share_a_colour():
    assert len({figures.colour(method) for method in METHODS}) == len(METHODS)


def test_every_figure_of_the_paper_is_in_some_sweep():
    options = argparse.Namespace(quick=False, systems=None, methods=None, seeds=[0])
    planned = {(s.case, m) for name in SWEEPS for m, s in reproduce.plan(name, options)}
    missing = {(case, method) for case in PAPER for method in PAPER[case]} - planned
    assert all("-small" in case and m in ("hnn", "sindy") for case, m in missing)


def test_a_quarter_of_the_data_is_held_to_the_larger_cell():
    # The paper has 0.547 at 5 × 5, 0.995 at 10 × 10 and 0.987 at 20 × 20.
    cell = lambda n, seed: Settings("spring", seed, n_runs=n, n_times=n)
    results = [
        Result("discover", cell(5, 0), {"r2": np.array([0.99])}),
        Result("discover", cell(10, 0), {"r2": np.array([0.99])}),
        Result("discover", cell(20, 0), {"r2": np.array([1.0])}),
        Result("discover", cell(20, 1), {}),
    ]
    row = efficiency.markdown(results).splitlines()[4]
    assert [x.strip() for x in row.split("|")[2:4]] == ["1 of 3", "1 of 3"]
    drawn = efficiency.figure(results).axes[1].images[0].get_array()
    np.testing.assert_allclose(drawn.diagonal()[:3], [0.01, 0.01, 0.5])


def test_the_noise_figure_survives_a_failed_rollout():
    errors = np.array([[1.0], [2], [np.inf]])
    results = [
        Result(
            "default", Settings("spring", 0, noise=level), {"error": x, "violation": x}
        )
        for level, x in ((0.0, errors), (0.1, 5 * errors))
    ]
    assert list(noise.figure(results).axes[0].lines[0].get_ydata()) == [2, 10]


def test_the_angle_ignores_length_and_sign():
    v = np.array([[-5.0, 0], [1, 1], [0, 1e-9], [0, 0]])
    np.testing.assert_allclose(metrics.angle(np.array([2.0, 0]), v), [0, 45, 90, 0])


def test_discover_finds_two_laws_at_an_angle():
    settings = Settings("rigid-body", seed=7, n_runs=20, n_times=40, n_invariants=2)
    results = [
        Result("told", settings, run(METHODS["discover-told"].function, settings))
    ]
    assert min(results[0].record["r2"]) > 0.999
    found, true = two_laws.angles(results).values()
    ys = results[0].record["true"]
    np.testing.assert_allclose(true[0], metrics.angle(ys, ys * [1, 2, 3]), atol=1e-3)
    assert np.median(found) > 5
    assert f"{np.median(true):.1f}" in two_laws.markdown(results)
    assert len(two_laws.figure(results).axes[0].lines) == 2
