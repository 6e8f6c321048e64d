import dataclasses
import functools

import jax
import numpy as np
import pytest

import conserve
import systems
from experiments.suites import ablation

DATA = dataclasses.replace(systems.SYSTEMS["duffing"], n_runs=12).observe(7)


@functools.cache
def without(part, data=DATA):
    with ablation.patched(ablation.PARTS[part]):
        return conserve.fit(data, key=jax.random.key(0))


def counts(model):
    return [len(e.as_ordered_terms()) for e in model.equations]


def test_without_the_choice_of_terms_every_cubic_stays():
    assert counts(without("nothing")) == [1, 2]
    assert len(without("choice_of_terms")._dynamics.field.parameters) == 2 * 10


def test_without_shooting_the_regression_stands():
    assert without("nothing")._uncertainty is not None
    assert without("shooting_and_network")._uncertainty is None


def test_without_the_laws_in_its_coefficients_the_field_leaks():
    def leak(model, y=np.array([0.7, 0.4], "float32")):
        return abs(jax.jvp(model.invariants, (y,), (model.field.field(0, y),))[1][0])

    assert leak(without("nothing")) < 1e-6 < leak(without("laws_in_the_coefficients"))


def test_without_the_projection_a_loose_solve_drifts():
    model = without("nothing")
    with ablation.patched(ablation.PARTS["projection"]):
        ys = model.predict(np.linspace(0, 100, 9), [1.0, 0.9], rtol=1e-3)
    assert np.ptp(model.invariants(ys)) > 1e-4


@pytest.mark.parametrize("part, used", [("nothing", True), ("gradient_terms", False)])
def test_only_with_gradient_terms_is_the_field_offered_the_laws_gradients(part, used):
    data = dataclasses.replace(systems.SYSTEMS["pendulum"], n_runs=12).observe(7)
    with ablation.patched(ablation.PARTS[part]), pytest.MonkeyPatch.context() as patch:
        library, offered = conserve._fields._sparse._search.library, []
        patch.setattr(
            "conserve._fields._sparse._search.library",
            lambda *given: offered.append(library(*given)) or offered[-1],
        )
        conserve.fit(data, key=jax.random.key(0))
    assert (offered[0].field.potentials is not None) == used
