"""The paper's theorem: a perturbation with zero mean on each level set raises the loss.

The true invariant is the squared radius on a ring, so its level sets are circles.
"""

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np

import conserve

# Even steps in the squared radius and in the angle sample the ring's area evenly.
ENERGY = np.linspace(0.1, 1.4, 64)[:, None] * np.ones(24)
ANGLE = np.linspace(0, 2 * np.pi, 24, endpoint=False)
POINTS = np.sqrt(ENERGY) * np.array([[np.cos(ANGLE)], [np.sin(ANGLE)]])

monotonic = st.sampled_from([lambda g: g, lambda g: -3 * g**2, np.exp, np.log, np.tanh])
seeds = st.integers(0, 2**16)


def perturbation(seed):
    """A random smooth function of unit size, less its mean on each level set."""
    rng = np.random.default_rng(seed)
    waves = np.sin(POINTS.T @ rng.normal(0, 2, (2, 5)) + rng.uniform(0, 6, 5))
    values = (waves @ rng.normal(size=5)).T
    values -= values.mean(1, keepdims=True)
    return values / values.std()


def library_loss(h):
    """Each level set is one trajectory."""
    with jax.enable_x64(True):
        return float(conserve.square_ratio_loss(h[..., None]))


def integral_loss(h, epsilon=0.025):
    """The theorem's own loss, whose neighbourhoods span three level sets."""
    squares = (h.reshape(-1, 1) - h.ravel()) ** 2
    near = np.abs(ENERGY.reshape(-1, 1) - ENERGY.ravel()) <= epsilon
    return np.mean(np.sum(squares * near, 1) / np.sum(squares, 1))


@hypothesis.given(monotonic, seeds)
def test_a_perturbation_raises_the_loss_as_its_square(function, seed):
    h = function(ENERGY)
    direction = h.std() * perturbation(seed)
    for loss in (library_loss, integral_loss):
        rises = [loss(h + d * direction) - loss(h) for d in (1e-4, -1e-4, 1e-2)]
        assert rises[0] > 0
        np.testing.assert_allclose(np.divide(rises, rises[0]), [1, 1, 1e4], rtol=0.02)


def test_a_perturbation_without_zero_mean_can_lower_the_integral_loss():
    h = np.exp(3 * ENERGY)
    losses = [integral_loss(h + d * ENERGY) for d in (-0.01, 0, 0.01)]
    assert min(losses) < losses[1] < max(losses)
