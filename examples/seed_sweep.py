"""A research script: a sweep over seeds, on all devices, that resumes if stopped.

    python examples/seed_sweep.py sweep/ --seeds 0 1 2 3 4

`JAX_NUM_CPU_DEVICES=4` tries the sharding without an accelerator. On a cluster that JAX
detects, such as Slurm, start it on every node with `--distributed` and a shared folder.
"""

import argparse
import pathlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import ArrayLike, PyTree

import conserve


class Field(eqx.Module):
    mlp: eqx.nn.MLP

    def __call__(self, t: ArrayLike, y: jax.Array, args: None) -> jax.Array:
        return self.mlp(y)


def observe(runs: int, noise: float, seed: int) -> conserve.Trajectories:
    """A spring. Every process makes the same data, and the library splits the work."""
    rng, ts = np.random.default_rng(seed), np.linspace(0, 10, 100)
    radius, phase = rng.uniform([0.3, 0], [1.2, 2 * np.pi], (runs, 1, 2)).T.mT
    ys = radius[..., None] * np.stack([np.sin(ts + phase), np.cos(ts + phase)], -1)
    return conserve.Trajectories(ts, ys + noise * rng.normal(size=ys.shape))


def train(
    data: conserve.Trajectories, seed: int, folder: pathlib.Path, **options: PyTree
) -> conserve.ProjectedField:
    """An invariant, and then a field that keeps it."""
    keys = jax.random.split(jax.random.key(seed), 4)
    h = conserve.InvariantNet(2, 1, width=32, key=keys[0])
    h, _ = conserve.train_invariant(
        h, data, key=keys[1], checkpoint=folder / "invariant", **options
    )
    f = conserve.ProjectedField(
        Field(eqx.nn.MLP(2, 2, 32, 2, jnp.tanh, key=keys[2])), h
    )
    f, _ = conserve.train_field(
        f, data, key=keys[3], checkpoint=folder / "field", **options
    )
    return f


@eqx.filter_jit
def error(field: conserve.ProjectedField, ts: jax.Array, ys: jax.Array) -> jax.Array:
    predicted = jax.vmap(lambda y0: conserve.solve(field, ts, y0))(ys[:, 0])
    return jnp.mean((predicted - ys) ** 2)


def main(arguments: list[str] | None = None) -> list[float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=pathlib.Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--distributed", action="store_true")
    given = parser.parse_args(arguments)
    if given.distributed:
        jax.distributed.initialize()
    options = {
        "mesh": jax.make_mesh((jax.device_count(),), ("batch",)),
        # One optimiser for all seeds, since a new one would be compiled anew.
        "optimiser": optax.adam(optax.cosine_decay_schedule(1e-2, given.steps)),
        "steps": given.steps,
    }
    say = print if jax.process_index() == 0 else lambda _: None
    say(f"{jax.device_count()} × {jax.devices()[0].device_kind}")
    data, test, errors = observe(50, 0.01, seed=0), observe(10, 0, seed=1), []
    for seed in given.seeds:
        field = train(data, seed, given.folder / f"seed-{seed}", **options)
        errors.append(float(error(field, jnp.array(test.ts[0]), jnp.array(test.ys))))
        say(f"seed {seed}: mean squared error {errors[-1]:.2e}")
    say(f"all seeds: {np.mean(errors):.2e} ± {np.std(errors):.2e}")
    return errors


if __name__ == "__main__":
    main()
