"""Two bodies in orbit: a dictionary as the state, and invariants that read `args`."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

import conserve

State = dict[str, jax.Array]


def gravity(t: ArrayLike, y: State, masses: jax.Array) -> State:
    gap = y["position"][1] - y["position"][0]
    force = jnp.prod(masses) * gap / jnp.linalg.norm(gap) ** 3
    return {
        "position": y["momentum"] / masses[:, None],
        "momentum": jnp.stack([force, -force]),
    }


def invariants(y: State, masses: jax.Array) -> dict[str, jax.Array]:
    q, p = y["position"], y["momentum"]
    kinetic = jnp.sum(p**2 / masses[:, None]) / 2
    return {
        "energy": kinetic - jnp.prod(masses) / jnp.linalg.norm(q[1] - q[0]),
        "angular momentum": jnp.sum(q[:, 0] * p[:, 1] - q[:, 1] * p[:, 0]),
    }


def main() -> dict[str, float]:
    masses = jnp.array([1.0, 0.25])
    y0 = {
        "position": jnp.array([[-0.2, 0.0], [0.8, 0.0]]),
        "momentum": jnp.array([[0.0, -0.15], [0.0, 0.15]]),
    }
    field = conserve.ProjectedField(gravity, invariants, with_args=True)
    ys = conserve.solve(field, jnp.linspace(0, 200, 1000), y0, args=masses)

    drifts = {}
    for name, values in jax.vmap(lambda y: invariants(y, masses))(ys).items():
        drifts[name] = float(jnp.max(jnp.abs(values / values[0] - 1)))
        print(f"the {name} changes by a fraction {drifts[name]:.1e}")
    return drifts


if __name__ == "__main__":
    main()
