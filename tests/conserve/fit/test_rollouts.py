"""Predictions in NumPy, and long ones that are compiled in legs."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg

import conserve
from conserve._fit import _rollouts

SPRING = np.array([[0.0, 1], [-1, 0]])
RING = (np.roll(np.eye(36), 1, axis=0) - np.roll(np.eye(36), -1, axis=0)) / 2


def exact(matrix, ts, y0):
    return np.stack([y0 @ scipy.linalg.expm(t * matrix).T for t in ts], axis=-2)


def fitted(matrix, **options):
    """A model of `y' = matrix @ y`, its own matrix, and three starts."""
    ts = np.linspace(0, 3, 30)
    y0 = np.random.default_rng(0).normal(size=(8, len(matrix)))
    data = conserve.Trajectories(ts, exact(matrix, ts, y0))
    model = conserve.fit(data, key=jax.random.key(0), **options)
    assert model.n_invariants > 0
    with jax.enable_x64(True):
        own = jax.jit(jax.jacfwd(lambda y: model.field(0.0, y)))(y0[0])
    return model, np.asarray(own), y0[:3]


@pytest.fixture(scope="module")
def spring():
    return fitted(SPRING)


@pytest.fixture(scope="module")
def ring():
    return fitted(RING, structure=conserve.Grid((36,)), n_invariants=2)


@pytest.mark.parametrize("system", ["spring", "ring"])
def test_a_short_prediction_is_exact_and_compiles_nothing(
    system, dtype, compilations, request
):
    model, matrix, y0 = request.getfixturevalue(system)
    compilations.clear()
    # Each start has times of its own, some of which repeat.
    ts = np.round(np.linspace(0, 1, 12) * np.array([[1], [2], [0.5]]), 1)
    for sign in (1, -1):
        ys = np.asarray(model.predict(sign * ts, y0))
        true = [exact(matrix, sign * t, y) for t, y in zip(ts, y0, strict=True)]
        np.testing.assert_allclose(ys, true, atol=5e-5 if dtype == "float32" else 1e-8)
    assert compilations == []


def test_a_long_prediction_returns_to_python_often_and_a_hopeless_one_says_why(
    spring, monkeypatch
):
    model, matrix, (y0, *_) = spring
    steps, compiled = [], _rollouts._rollouts

    def counted(*arguments):
        out = compiled(*arguments)
        steps.append(int(out[1].max()))
        return out

    monkeypatch.setattr(_rollouts, "_rollouts", counted)
    monkeypatch.setattr(_rollouts, "_LEG", 1000)
    options = dict(max_steps=10_000, atol=1e-6)
    ts = np.linspace(0, 400, 50)
    ys = model.predict(ts, y0, **options)
    np.testing.assert_allclose(ys, exact(matrix, ts, y0), atol=2e-3)
    assert len(steps) > 2 and max(steps) < 1000
    steps.clear()
    with pytest.raises(eqx.EquinoxRuntimeError, match="horizon is very long") as error:
        model.predict(np.linspace(0, 2e6 * np.pi, 50), y0, **options)
    assert sum(steps) < 2000 and "stiff" not in str(error.value)
