import jax
import numpy as np
import pytest

from experiments.suites import steppers


@pytest.mark.parametrize("name", steppers.SYSTEMS)
def test_the_simulations_move_and_keep_their_invariants(name, x64):
    ys = steppers.simulate(name, 1, 10, 0)[0]
    values = jax.jit(jax.vmap(steppers.SYSTEMS[name].invariants))(ys)
    assert np.ptp(values, axis=0).max() < 1e-6 and np.std(ys[-1] - ys[0]) > ys.std() / 4


def test_a_soliton_of_kdv_travels_at_its_speed():
    phase = (np.arange(64) / 2 - 16) / 2
    u = 1 / np.cosh(phase) ** 2 / 2
    np.testing.assert_allclose(steppers.kdv(u), u * np.tanh(phase), atol=2e-3)


@pytest.mark.slow
def test_a_projected_stepper_keeps_the_invariants_that_a_penalised_one_loses():
    drift = lambda method: np.median(steppers.trial(method, "kdv", 0, 0.05)[method], 0)[
        1
    ]
    assert drift("projected") < 1e-3 < drift("penalty-1")
