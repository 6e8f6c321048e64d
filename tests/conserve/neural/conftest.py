"""Linear fields and a rotation, for which the right weights are known."""

import equinox as eqx
import jax
import numpy as np
import pytest

import conserve


class Linear(eqx.Module):
    matrix: jax.Array

    def __call__(self, t, y, args):
        return self.matrix @ y


@pytest.fixture
def linear():
    return lambda matrix: Linear(jax.numpy.asarray(matrix, float))


@pytest.fixture
def rotation():
    """Makes runs of `y' = [[0, 1], [-1, 0]] y`, with a share of the cells missing."""

    def make(ts, runs=8, *, noise=0.0, missing=0.0, derivatives=False, origin=0.0):
        rng = np.random.default_rng(0)
        angle = ts + rng.uniform(0, 2 * np.pi, (runs, 1))
        radius = rng.uniform(0.5, 1.5, (runs, 1, 1))
        ys = radius * np.stack([np.sin(angle), np.cos(angle)], -1)

        def observe(x):
            x = x + noise * rng.normal(size=x.shape)
            return np.where(rng.random(x.shape) < missing, np.nan, x)

        dys = ys[..., ::-1] * [1, -1]
        return conserve.Trajectories(
            origin + ts, observe(ys), observe(dys) if derivatives else None
        )

    return make
