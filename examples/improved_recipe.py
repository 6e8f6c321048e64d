"""ConCerNet with networks alone, from the public stages. It learns a rigid body."""

import pathlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray
from scipy.integrate import odeint

import conserve


# --8<-- [start:recipe]
def recipe(
    data: conserve.Trajectories,
    n_invariants: int,
    key: PRNGKeyArray,
    *,
    latent_size: int | None = None,
    project: bool = True,
    effort: float = 1.0,
    mesh: jax.sharding.Mesh | None = None,
    folder: pathlib.Path | None = None,
) -> tuple[Callable[[Any, Array], Array], Callable]:
    """Returns `predict(ts, y0)`, and the invariants."""
    keys, size = iter(jax.random.split(key, 10)), data.state_size

    def stage(name: str, rate: float, steps: int) -> dict[str, Any]:
        steps = int(steps * effort)
        schedule = optax.warmup_cosine_decay_schedule(0, rate, steps // 30, steps)
        saving = {"checkpoint": folder and folder / name, "mesh": mesh}
        optimiser = optax.adam(schedule, b2=0.99)
        return {"optimiser": optimiser, "steps": steps, "key": next(keys), **saving}

    # Linear laws extrapolate. They will do if they vary along a run only as noise does.
    for depth, samples in ((0, 64), (2, 16)):
        shape = {"width": 64, "depth": depth, "activation": jax.nn.silu}
        h = conserve.InvariantNet(size, n_invariants, **shape, key=next(keys))
        options = stage(f"invariants-{depth}", 1e-2, 4000)
        options |= {"independent": True, "batch_size": 32, "samples_per_run": samples}
        with warnings.catch_warnings(action=None if depth else "ignore"):
            laws = h = conserve.train_invariant(h, data, **options)[0]
        runs = data.map(h).ys
        if np.all(sum(y.var(0) - 0.6 * np.diff(y, axis=0).var(0) for y in runs) < 0):
            break
    encode = decode = lambda y: y
    if latent_size is not None:
        net = conserve.Autoencoder(size, latent_size, widths=(), key=next(keys))
        net = conserve.ProjectedAutoencoder(net, laws)
        net, _ = conserve.train_autoencoder(net, data, **stage("latent", 1e-2, 10_000))
        encode, decode, h = net.encode, net.decode, lambda z: z[latent_size:]
        data = data.map(encode)

    f = network = conserve.FieldNet(data, h, key=next(keys))
    if project:
        f = conserve.ProjectedField(network, h, scale=network.scale, damping=1e-4)
    huber = lambda r: jnp.sqrt(1 + (r / network.gain) ** 2)
    f, _ = conserve.train_field(f, data, loss=huber, **stage("field", 5e-3, 10_000))
    # Cauchy's loss leaves out windows that one step to a sample cannot follow.
    step = network.gain * np.median(np.diff(data.ts[0])) + network.scale / 30
    cauchy = lambda r: jnp.log1p((r / step) ** 2)
    f, _ = conserve.train_through_solver(
        f, data, loss=cauchy, window=8, **stage("solver", 1e-4, 300)
    )
    predict = lambda ts, y0: jax.vmap(decode)(
        conserve.solve(f, ts, encode(y0), throw=False)
    )
    return predict, laws
    # --8<-- [end:recipe]


def main(effort: float = 1.0) -> dict[str, float]:
    """The RMS error of a long prediction, and the drift of the true momentum."""
    rng, ts = np.random.default_rng(0), np.linspace(0, 10, 100)
    euler = lambda y, t: [y[1] * y[2] / 2, -y[0] * y[2], y[0] * y[1] / 2]
    ys = np.stack([odeint(euler, y0, ts) for y0 in rng.uniform(-1, 1, (80, 3))])
    data = conserve.Trajectories(ts, ys + 0.003 * rng.normal(size=ys.shape))
    predict, _ = recipe(data, 2, jax.random.key(0), effort=effort)
    y0 = jnp.array([0.7, 0.4, 0.3])
    predicted = np.asarray(predict(2 * ts, y0))
    return {
        "error": float(np.sqrt(np.mean((predicted - odeint(euler, y0, 2 * ts)) ** 2))),
        "drift": float(np.ptp(np.linalg.norm(predicted, axis=1))),
    }


if __name__ == "__main__":
    print(main())
