"""A known physical field plus a learned correction, projected together.

A rigid body carries a rotor that the known equations leave out. A network learns the
missing torque, and the projection keeps the size of the angular momentum whatever the
network does.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import ArrayLike, PyTree

import conserve


def rigid_body(t: ArrayLike, y: jax.Array, args: None) -> jax.Array:
    return jnp.cross(y, y / jnp.array([2.0, 1.0, 2 / 3]))


def with_rotor(t: ArrayLike, y: jax.Array, args: None) -> jax.Array:
    return rigid_body(t, y, args) + jnp.cross(y, jnp.array([0.0, 0.1, 0.3]))


def momentum(y: jax.Array) -> jax.Array:
    return jnp.sum(y**2)


class Hybrid(eqx.Module):
    correction: eqx.nn.MLP

    def __call__(self, t: ArrayLike, y: jax.Array, args: None) -> jax.Array:
        return rigid_body(t, y, args) + self.correction(y)


@eqx.filter_jit
def train(model: PyTree, ys: jax.Array, dys: jax.Array, steps: int) -> PyTree:
    params, static = eqx.partition(model, eqx.is_inexact_array)
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, steps))

    def loss(params: PyTree) -> jax.Array:
        field = eqx.combine(params, static)
        return jnp.mean((jax.vmap(lambda y: field(0.0, y, None))(ys) - dys) ** 2)

    def step(carry: PyTree, _: None) -> PyTree:
        params, state = carry
        updates, state = optimiser.update(jax.grad(loss)(params), state)
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(step, (params, optimiser.init(params)), length=steps)
    return eqx.combine(params, static)


def main() -> dict[str, float]:
    data_key, model_key = jax.random.split(jax.random.key(0))
    ys = jax.random.uniform(data_key, (256, 3), minval=-1.2, maxval=1.2)
    dys = jax.vmap(lambda y: with_rotor(0.0, y, None))(ys)
    hybrid = Hybrid(eqx.nn.MLP(3, 3, 32, 1, jax.nn.silu, key=model_key))
    model = train(conserve.ProjectedField(hybrid, momentum), ys, dys, 1000)

    ts, y0 = jnp.linspace(0, 10, 101), jnp.array([0.5, 0.2, 0.8])
    truth = conserve.solve(with_rotor, ts, y0)
    predicted = conserve.solve(model, ts, y0)
    errors = {
        "known physics": conserve.solve(rigid_body, ts, y0) - truth,
        "hybrid": predicted - truth,
        "hybrid's momentum": jax.vmap(momentum)(predicted) - momentum(y0),
    }
    largest = {name: float(jnp.max(jnp.abs(x))) for name, x in errors.items()}
    for name, error in largest.items():
        print(f"largest error of the {name}: {error:.1e}")
    return largest


if __name__ == "__main__":
    main()
