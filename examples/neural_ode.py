"""Add conservation to an existing diffrax neural ODE, in two lines."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

import conserve


class Field(eqx.Module):
    mlp: eqx.nn.MLP

    def __call__(self, t: ArrayLike, y: jax.Array, args: None) -> jax.Array:
        return self.mlp(y)


def energy(y: jax.Array) -> jax.Array:
    return jnp.sum(y**2) / 2


def rollout(field: Callable, ts: jax.Array, y0: jax.Array, conserving: bool) -> PyTree:
    solver = diffrax.Tsit5()
    if conserving:
        field = conserve.ProjectedField(field, energy)
        solver = conserve.ProjectedSolver(solver, energy)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        ts[0],
        ts[-1],
        None,
        y0,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.StepTo(ts),
    ).ys


def main() -> dict[str, float]:
    field = Field(eqx.nn.MLP(3, 3, 32, 2, jnp.tanh, key=jax.random.key(0)))
    ts, y0 = jnp.linspace(0, 20, 201), jnp.array([1.0, 0.0, 0.5])
    drifts = {}
    for name, conserving in {"plain": False, "conserving": True}.items():
        energies = jax.vmap(energy)(rollout(field, ts, y0, conserving))
        drifts[name] = float(jnp.max(jnp.abs(energies / energy(y0) - 1)))
        print(f"{name}: the energy changes by a fraction {drifts[name]:.1e}")
    return drifts


if __name__ == "__main__":
    main()
