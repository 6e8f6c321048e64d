"""Runs every stage, `discover` and `fit` on all devices, and saves what they give.

Usage: on_devices.py FOLDER DEVICES [PORT PROCESS]. With a port it is one of two
processes on the loopback address.
"""

import functools
import pathlib
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import conserve
from conserve._neural import train
from conserve._neural._checkpoint import Checkpoint


class Linear(eqx.Module):
    matrix: jax.Array

    def __call__(self, t, y, args):
        return self.matrix @ y


def results(mesh, folder=None):
    rng = np.random.default_rng(0)
    ys = rng.normal(size=(7, 1, 2)) + 0.1 * rng.normal(size=(7, 6, 2)).cumsum(1)
    ys[0, 2, 0] = np.nan
    data = conserve.Trajectories(np.arange(6) / 5, ys)
    # Adam would magnify rounding in the gradients that are zero.
    sgd = optax.sgd(0.1, momentum=0.5)
    # No count of devices from 2 to 4 divides this batch.
    options = {"key": jax.random.key(0), "steps": 20, "batch_size": 5, "mesh": mesh}
    net = eqx.Partial(jnp.matmul, jnp.array([[1, 0.5]]))
    field = Linear(jnp.array([[0, 1.0], [-1, 0]]))
    with jax.transfer_guard("disallow"):
        net, first = conserve.train_invariant(net, data, sgd, **options)
    field = conserve.ProjectedField(field, net)
    with jax.transfer_guard("disallow"):
        field, second = conserve.train_field(field, data, sgd, **options)
        last = conserve.train_through_solver(
            field.field, data, sgd, window=3, free_starts=True, **options
        )
    shards = {
        "validation": data[:3],
        "every": 8,
        "key": jax.random.split(options["key"]),
    }
    several = conserve.train_field([field] * 2, [data, data], sgd, **options | shards)
    if folder:
        again = functools.partial(conserve.train_field, field, data, sgd, **options)
        assert eqx.tree_equal(again(checkpoint=folder), again(checkpoint=folder))
    leaves = jax.tree.leaves((field, first, second, last, several))
    return np.concatenate([np.ravel(x) for x in leaves if eqx.is_array(x)])


def fitted(mesh):
    """The coefficients that `discover` and `fit` find."""
    ts, rng = np.linspace(0, 3, 17), np.random.default_rng(0)
    angles = ts + rng.uniform(0, 6, (7, 1))
    ys = np.stack([1.3 * np.sin(angles), np.cos(angles)], -1)
    ys = ys * rng.uniform(1, 2, (7, 1, 1)) + 0.01 * rng.normal(size=ys.shape)
    data, key = conserve.Trajectories(ts, ys), jax.random.key(0)
    found = conserve.discover(data, key=key, mesh=mesh)
    model = conserve.fit(data, key=key, n_invariants=0, mesh=mesh)
    assert found.n_invariants == 1
    return np.append(found.invariants.coefficients, model._dynamics.field.parameters)


def shard_shapes(mesh, seed=0):
    shapes = []

    def loss(w, batch, key):
        record = lambda sharding: shapes.append(sharding.shard_shape(batch.shape))
        jax.debug.inspect_array_sharding(batch, callback=record)
        return jnp.mean((w - batch) ** 2)

    options = {"key": jax.random.key(seed), "steps": 1, "batch_size": 12, "mesh": mesh}
    train(jnp.zeros(()), loss, np.arange(24.0), optax.sgd(0.1), **options)
    return shapes


if __name__ == "__main__":
    folder, devices, *distributed = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(devices))
    if distributed:
        from jax._src.lib import _jax

        # Gloo would otherwise listen on the address of the machine's name.
        _jax.make_gloo_tcp_collectives = functools.partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        address = f"127.0.0.1:{distributed[0]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(distributed[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    mesh = jax.make_mesh((jax.device_count(),), ("data",))
    folder, index = pathlib.Path(folder), jax.process_index()
    if index > 0:
        Checkpoint.write = None
    if distributed:
        with pytest.raises(ValueError, match="The processes differ"):
            shard_shapes(mesh, seed=index)
        with pytest.raises(ValueError, match="The processes differ"):
            data = conserve.Trajectories([0, 1], [[[0], [1 + index]]])
            conserve.discover(data, key=jax.random.key(0), mesh=mesh)
    else:
        with jax.set_mesh(mesh):
            assert shard_shapes(mesh) == [(12 // int(devices),)]
    trained = results(mesh, folder / "checkpoint")
    np.savez(folder / f"{index}.npz", trained=trained, fitted=fitted(mesh))
