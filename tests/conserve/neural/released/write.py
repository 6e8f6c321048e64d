"""Writes a checkpoint of each stage. Run it only with a release on the path."""

import pathlib
import shutil
import tempfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import conserve

STAGES = ("invariant", "independent", "field", "through_solver", "autoencoder")


class Linear(eqx.Module):
    matrix: jax.Array

    def __call__(self, t, y, args):
        return self.matrix @ y


def exact(module):
    """With weights that every machine computes alike, since they are hashed."""
    ramp = lambda x: jnp.arange(1, x.size + 1).reshape(x.shape) % 3 / 4
    return jax.tree.map(lambda x: ramp(x) if eqx.is_array(x) else x, module)


def run(stage, steps, folder):
    key, ys = jax.random.key(0), np.arange(48).reshape(4, 4, 3) ** 2 % 11 / 8
    data = conserve.Trajectories(np.arange(4) / 8, ys)
    net = exact(conserve.InvariantNet(3, 1, width=2, depth=1, key=key))
    field = conserve.ProjectedField(Linear(jnp.eye(3)), net, scale=jnp.ones(3))
    latent = exact(conserve.Autoencoder(3, 2, widths=(), key=key))
    name, module, options = {
        "invariant": (stage, net, {}),
        "independent": ("invariant", net, {"independent": True}),
        "field": (stage, field, {}),
        "through_solver": (stage, field, {"window": 3}),
        "autoencoder": (stage, conserve.ProjectedAutoencoder(latent, net), {}),
    }[stage]
    options |= {"key": key, "steps": steps, "batch_size": 3, "checkpoint": folder}
    train = getattr(conserve, f"train_{name}")
    return train(module, data, optax.sgd(1e-2, momentum=0.5), **options)


if __name__ == "__main__":
    for stage in STAGES:
        with tempfile.TemporaryDirectory() as folder:
            run(stage, 3, folder)
            target = pathlib.Path(__file__).with_name(f"{stage}.npz")
            shutil.copy(pathlib.Path(folder) / "checkpoint.npz", target)
