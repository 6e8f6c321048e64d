"""A Hamiltonian neural network (Greydanus et al., 2019), on the paper's recipe."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

import conserve

from ..paper.recipe import Dynamics, Recipe, trained
from ..settings import Settings


class HamiltonianField(eqx.Module):
    """Hamilton's equations, for a state of positions and then their momenta."""

    hamiltonian: conserve.InvariantNet

    def __call__(self, t: Any, y: Array, args: Any) -> Float[Array, " state"]:
        by_q, by_p = jnp.split(jax.grad(lambda y: self.hamiltonian(y)[0])(y), 2)
        return jnp.concatenate([by_p, -by_q])


def hnn(data: conserve.Trajectories, key: PRNGKeyArray, settings: Settings) -> Dynamics:
    """Its one invariant is the Hamiltonian."""
    weights_key, batch_key = jax.random.split(key)
    field = HamiltonianField(conserve.InvariantNet(data.state_size, 1, key=weights_key))
    field = trained(field, data, batch_key, Recipe.of(settings))
    return Dynamics(field, field.hamiltonian)
