"""Each test of a law: it passes true laws whatever the errors, and rejects its foil."""

import functools

import numpy as np
import pytest
import scipy.signal

import conserve
from conserve._data._coordinates import choose_coordinates
from conserve._data._observations import observe
from conserve._discover import _tests
from conserve._discover._candidate import fit
from conserve._discover._deflation import deflate
from conserve._discover._judge import judge
from conserve._discover._residuals import evaluate
from conserve._discover._sample import prepare
from conserve._discover._trial import Trial, common_drift
from conserve._terms import Atoms, Domain, Terms
from conserve._terms._families import Linear

NOISE, SHAPE, SEEDS = 0.005, (20, 60, 2), range(12)
PHASE = np.linspace(0, 1, SHAPE[1])
LINES, QUADRATICS = (
    Terms.powers(Atoms(Linear(), np.eye(2), np.zeros(2)), degree) for degree in (1, 2)
)
PRODUCT, SQUARES = QUADRATICS[[3]], QUADRATICS[[2, 4]]
# What an instrument adds to white noise. Each is a per cent of the radius or more.
ERRORS = {
    "white": lambda rng: 0,
    "autoregressive": lambda rng: scipy.signal.lfilter(
        [0.01 * np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=(20, 120, 2)), 1
    )[:, 60:],
    "drifting": lambda rng: 0.01 * rng.choice([-1, 1], (20, 1, 2)) * PHASE[:, None],
    "drifting alike": lambda rng: 0.01 * PHASE[:, None],
}


def sample_of(ys, noise=NOISE):
    observations = observe(conserve.Trajectories(PHASE[: ys.shape[1]], ys), noise)
    return prepare(observations, choose_coordinates(observations))


def observed(x, y, seed=0, errors="white"):
    rng = np.random.default_rng(seed)
    ys = np.stack(np.broadcast_arrays(x, y), -1) + NOISE * rng.normal(size=SHAPE)
    return sample_of(ys + ERRORS[errors](rng))


def circles(seed=0, errors="white", *, angle=10.0, width=0.5, factor=1.0, start=7.0):
    """Arcs round the origin, of radii `1 ± width` times `factor`."""
    rng = np.random.default_rng([seed, 1])
    radius = rng.uniform(1 - width, 1 + width, (20, 1)) * factor
    z = radius * np.exp(1j * (angle * PHASE + rng.uniform(0, start, (20, 1))))
    return observed(z.real, z.imag, seed, errors)


def trial(terms, sample, **options):
    return Trial.of(fit(terms, sample, **options), sample)


@functools.cache
def true_laws(errors):
    """Trials of a formula, a flexible fit, a constraint and a total."""
    trials = []
    for seed in SEEDS:
        rng, sample = np.random.default_rng([seed, 2]), circles(seed, errors)
        total = rng.uniform(1, 3, (20, 1))
        part = total * np.exp(-3 * PHASE)
        trials += [
            trial(QUADRATICS, sample),
            trial(QUADRATICS, sample, short=False),
            trial(SQUARES, circles(seed, errors, width=0)),
            trial(LINES, observed(part, total - part, seed, errors)),
        ]
    return trials


@pytest.mark.parametrize("errors", ERRORS)
def test_no_test_rejects_a_true_law_whatever_the_errors(errors):
    trials = true_laws(errors)
    rejected = [test for test in _tests.TESTS if any(map(test.rejects, trials))]
    assert rejected == []


def test_under_white_noise_a_law_is_conserved_and_its_scatter_is_one():
    evidence = [judge(trial).evidence for trial in true_laws("white")]
    assert {e.verdict for e in evidence} == {"conserved"}
    assert [e.constraint for e in evidence] == [False, False, True, False] * len(SEEDS)
    scatters = [e.scatter for e in evidence]
    # That of the root mean square of 1200 standard Gaussians is 1 ± 0.02.
    assert np.mean(scatters) == pytest.approx(1, abs=0.02) and np.std(scatters) < 0.035


@pytest.mark.parametrize("errors", ["white", "autoregressive", "drifting"])
def test_the_statistics_have_their_stated_values_on_true_laws(errors):
    trials = true_laws(errors)
    mean = lambda test: np.mean([test.statistic(trial) for trial in trials[::4]])
    assert mean(_tests.Transient()) == pytest.approx(0.67, abs=0.2)
    assert mean(_tests.Steepening()) == pytest.approx(1, abs=0.1)


def test_the_test_of_drift_keeps_its_level_under_correlated_errors():
    rng, (trial, *_) = np.random.default_rng(0), true_laws("white")
    walks = 3 * rng.normal(size=(400, 20, 60)).cumsum(axis=-1)
    fits = (trial.fitted._replace(distance=walk.ravel()) for walk in walks)
    rate = np.mean([common_drift(fit, trial.sample, 0.1)[1] for fit in fits])
    assert rate == pytest.approx(0.1, abs=0.045)


def _wobble(size):
    return 1 + size * np.sin(17 * PHASE + np.arange(20)[:, None])


def _saddle():
    x, y = np.random.default_rng(0).uniform(0.5, 1.5, (2, 20, 1))
    growth = np.exp(3 * PHASE)
    return trial(QUADRATICS, observed(x * growth, y / growth), short=False)


def _on_either_axis():
    wave, first = np.sin(10 * PHASE), np.arange(20)[:, None] % 2
    return trial(PRODUCT, observed(wave * first, wave * (1 - first)))


def _nearly_an_earlier_law():
    law = fit(QUADRATICS, sample := circles())
    rest = deflate(sample, [law], Domain(sample.x, np.eye(2), np.zeros(2)))
    tilted = law.coefficients + 0.05 * np.abs(law.coefficients).max() * np.eye(5)[0]
    function = evaluate(QUADRATICS, tilted, rest)
    return Trial.of(law._replace(function=function, short=False), sample)


def _two_slow_modes():
    x, y = np.random.default_rng(0).uniform(0.5, 1.5, (2, 20, 1))
    return trial(LINES, observed(x * _wobble(0.02), y * _wobble(0.1)[::-1]))


FOILS = {
    "DegreesOfFreedom": lambda: trial(LINES, sample_of(np.eye(2)[None])),
    "Transient": lambda: trial(SQUARES, circles(factor=1 + 0.05 * (PHASE == 0))),
    "Decay": lambda: trial(SQUARES, circles(factor=np.exp(-PHASE / 5))),
    "Misfit": lambda: trial(SQUARES, circles(factor=_wobble(0.1))),
    "Recurrence": lambda: trial(SQUARES, circles(angle=1, factor=_wobble(0.02))),
    "Steepening": _saddle,
    "Contrast": lambda: trial(QUADRATICS, circles(width=0, factor=_wobble(0.02))),
    "SignalToNoise": _on_either_axis,
    "Collinearity": _nearly_an_earlier_law,
    "SpectralGap": _two_slow_modes,
    "Straightness": lambda: trial(
        QUADRATICS, circles(angle=0.1, start=0.01, width=0.1)
    ),
}


@pytest.mark.parametrize("name", FOILS)
def test_each_test_rejects_what_it_is_for(name):
    foil = FOILS[name]()
    assert getattr(_tests, name)().rejects(foil) and judge(foil).objection


@pytest.mark.parametrize("samples, columns", [(2, 2), (2, 3), (3, 2), (4, 3)])
def test_a_few_random_samples_give_no_law(samples, columns):
    rng = np.random.default_rng(0)
    lines = Terms.powers(Atoms(Linear(), np.eye(columns), np.zeros(columns)))
    for ys in rng.normal(size=(10, 1, samples, columns)):
        assert judge(trial(lines, sample_of(ys, None))).objection


@pytest.mark.parametrize(
    "decay, verdict", [(0.05, "approximate"), (1, "not conserved")]
)
def test_a_leak_is_graded_and_its_drift_is_the_lost_radius(decay, verdict):
    evidence = judge(trial(SQUARES, circles(factor=np.exp(-decay * PHASE)))).evidence
    assert evidence.verdict == verdict
    assert abs(evidence.drift) == pytest.approx(-np.expm1(-decay) / NOISE, rel=0.2)


def test_a_misfit_far_above_the_noise_is_put_down_to_few_runs():
    sample = circles(factor=_wobble(0.1))
    judgement = judge(trial(SQUARES, sample.take(sample.run < 5)))
    assert judgement.objection == "the runs are too few to rule it out"


def test_what_merely_moves_is_refuted():
    assert judge(trial(LINES, circles())).evidence.verdict == "not conserved"
