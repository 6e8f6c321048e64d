"""Solves a sharded batch under `jax.set_mesh`. It needs a process of its own."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import conserve

jax.config.update("jax_num_cpu_devices", 2)
jax.set_mesh(jax.make_mesh((2,), ("batch",)))
starts = np.arange(1.0, 9).reshape(4, 2)
y0s = jax.device_put(starts, jax.P("batch"))
turn = np.array([[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]])
spring = lambda t, y, args: jnp.stack([y[1], -y[0]])
square = lambda y: jnp.sum(y**2)


def fixed(y0):
    solver = conserve.ProjectedSolver(diffrax.Tsit5(), square)
    term = diffrax.ODETerm(spring)
    solution = diffrax.diffeqsolve(term, solver, 0, 1, 0.1, y0, throw=False)
    return solution.ys[0], solution.result == diffrax.RESULTS.successful


def adaptive(y0):
    ys = conserve.solve(spring, [0, 1], y0, invariants=square, throw=False)
    return ys[1], jnp.isfinite(ys).all()


bad = jax.device_put(starts * [[1], [np.nan], [1], [1]], jax.P("batch"))
for run, expected in ((fixed, [0, 0, 0, 0]), (adaptive, [1, 0, 1, 1])):
    np.testing.assert_array_equal(jax.vmap(run)(bad)[1], expected)
    ys, ok = jax.vmap(run)(y0s)
    assert np.all(ok) and jax.typeof(ys).sharding.spec[0] == "batch"
    np.testing.assert_allclose(ys, starts @ turn, atol=1e-4)
