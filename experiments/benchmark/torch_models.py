"""The paper's networks, loss and projection in PyTorch, and weights across to JAX."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

import conserve

from ..paper.recipe import Field

ACTIVATIONS: dict[Callable, type[nn.Module]] = {jnp.tanh: nn.Tanh, jax.nn.relu: nn.ReLU}


def device() -> str:
    return f"{torch.get_default_device()}, {torch.get_num_threads()} thread(s)"


def tensor(x: Any) -> Tensor:
    return torch.tensor(np.asarray(x), dtype=torch.float32)


def network(inputs: int, outputs: int, activation: Callable) -> nn.Sequential:
    """Two hidden layers of 100."""
    return nn.Sequential(
        nn.Linear(inputs, 100),
        ACTIVATIONS[activation](),
        nn.Linear(100, 100),
        ACTIVATIONS[activation](),
        nn.Linear(100, outputs),
    )


def pairwise_loss(h: Float[Tensor, "runs times invariants"]) -> Float[Tensor, ""]:
    """The square ratio loss as the paper writes it, over all pairs of samples."""
    differences = h[:, :, None, None] - h
    # A product differentiates faster than a power.
    to_each_run = (differences * differences).sum((3, 4))
    return (to_each_run.diagonal(dim1=0, dim2=2).T / to_each_run.sum(2)).mean()


class Projected(nn.Module):
    """A field without its part along the gradient of one frozen invariant."""

    def __init__(self, field: nn.Module, invariant: nn.Module) -> None:
        super().__init__()
        self.field = field
        self.invariant = invariant.requires_grad_(False)

    def forward(self, y: Float[Tensor, "batch state"]) -> Float[Tensor, "batch state"]:
        # Only states that came out of a solver need the second derivative.
        through = y.requires_grad and torch.is_grad_enabled()
        with torch.enable_grad():
            x = y if through else y.detach().requires_grad_()
            [g] = torch.autograd.grad(self.invariant(x).sum(), x, create_graph=through)
        g, f = nn.functional.normalize(g, dim=-1), self.field(y)
        return f - (f * g).sum(-1, keepdim=True) * g


def to_torch(model: Any) -> nn.Module:
    """A copy of a `Field`, an `InvariantNet`, or a `ProjectedField` of the two."""
    if isinstance(model, conserve.ProjectedField):
        return Projected(to_torch(model.field), to_torch(model.invariants))
    weights = _weights(model)
    copy = network(weights[0].shape[1], len(weights[-1]), model.mlp.activation)
    copy.load_state_dict(
        dict(zip(copy.state_dict(), map(tensor, weights), strict=True))
    )
    return copy


def to_jax(model: Projected, activation: Callable) -> conserve.ProjectedField:
    """The inverse of `to_torch`."""
    size, key = next(model.parameters()).shape[1], jax.random.key(0)

    def fill(blank: Any, source: nn.Module) -> Any:
        weights = [jnp.asarray(x.numpy()) for x in source.state_dict().values()]
        return eqx.tree_at(_weights, blank, weights)

    invariant = conserve.InvariantNet(size, 1, activation=activation, key=key)
    return conserve.ProjectedField(
        fill(Field(size, activation, key), model.field),
        fill(invariant, model.invariant),
    )


def _weights(model: Any) -> list[Any]:
    return [x for layer in model.mlp.layers for x in (layer.weight, layer.bias)]
