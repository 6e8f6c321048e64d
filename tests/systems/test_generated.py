import dataclasses

import numpy as np
import pytest

import systems
from systems import generated
from systems.generated import _probes, _reactions
from systems.gradients import gradients

SEEDS = {generated.kind_of(seed): seed for seed in range(1000, 1020)}


@pytest.mark.parametrize("kind", generated.KINDS)
def test_a_draws_laws_are_independent_and_constant_along_its_flow(kind):
    system = generated.draw(SEEDS[kind]).system
    ys = system.initial(np.random.default_rng(0), 20)
    spread = ys.std(0)
    slopes = gradients(system.invariant_values, ys, np.diag(spread))
    flow = system.field(ys) / spread * system.duration
    assert slopes.shape[-1] == system.n_invariants
    np.testing.assert_allclose(np.einsum("si,sik->sk", flow, slopes), 0, atol=1e-4)
    if system.n_invariants:
        assert np.median(np.linalg.svd(slopes)[1][:, -1]) > 0.01


def test_a_seed_always_draws_the_same_system():
    first, again, other = (generated.draw(seed) for seed in (1001, 1001, 1021))
    assert first.description == again.description != other.description


def test_the_probe_sees_a_law_that_was_left_out():
    both = systems.SYSTEMS["rigid-body"]
    name, law = next(iter(both.invariants.items()))
    one, ys = dataclasses.replace(both, invariants={name: law}), both.fresh(0)
    assert _probes.least_further_motion(one, ys) < 1e-3
    assert _probes.least_further_motion(both, ys) > 0.03


@pytest.mark.parametrize(
    "left, right, kept",
    [
        # An epidemic keeps a logarithm, and competing decays keep a ratio of yields.
        ([[1, 1, 0], [0, 1, 0]], [[0, 2, 0], [0, 0, 1]], False),
        ([[1, 0, 0], [1, 0, 0]], [[0, 1, 0], [0, 0, 1]], False),
        ([[1, 0, 0], [0, 1, 0]], [[0, 1, 0], [0, 0, 1]], True),
    ],
)
def test_a_network_with_a_hidden_law_is_rejected(left, right, kept, monkeypatch):
    complexes = np.array(left), np.array(right)
    monkeypatch.setattr(_reactions, "_stoichiometry", lambda rng: complexes)
    made = _reactions.reactions(np.random.default_rng(0), 0.01)
    assert (made is not None) == kept
