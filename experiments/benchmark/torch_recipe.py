"""The paper's recipe in eager PyTorch."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

import conserve

from ..paper.recipe import POINTS_PER_BATCH, RUNS_PER_BATCH, Dynamics, Recipe
from ..settings import Settings
from .timing import Timed, timed
from .torch_models import Projected, network, pairwise_loss, tensor, to_jax


def train(
    module: nn.Module,
    loss: Callable[[Tensor], Tensor],
    size: int,
    batch_size: int,
    epochs: int,
) -> np.ndarray:
    """Adam on `loss(indices)` over shuffled batches. Returns each step's loss."""
    optimiser = torch.optim.Adam(module.parameters())
    history = []
    for _ in range(epochs):
        for batch in torch.randperm(size).split(batch_size):
            optimiser.zero_grad()
            value = loss(batch)
            value.backward()
            optimiser.step()
            history.append(value.item())
    return np.array(history)


def concernet(
    data: conserve.Trajectories, recipe: Recipe, seed: int
) -> tuple[list[Timed], Dynamics]:
    """The time and losses of each stage, and the model, copied to JAX for scoring."""
    torch.manual_seed(seed)
    # The first optimiser imports much of PyTorch, which would be on the clock.
    torch.optim.Adam([torch.zeros(1)]).step()
    size, runs = data.state_size, tensor(data.ys)
    ys, dys = runs.flatten(0, 1), tensor(data.dys).flatten(0, 1)

    invariant = network(size, 1, recipe.activation)
    contrast = lambda batch: pairwise_loss(invariant(runs[batch]))
    first = timed(
        lambda: train(invariant, contrast, len(runs), RUNS_PER_BATCH, recipe.epochs)
    )
    model = Projected(network(size, size, recipe.activation), invariant)
    error = lambda batch: nn.functional.mse_loss(model(ys[batch]), dys[batch])
    second = timed(
        lambda: train(model.field, error, len(ys), POINTS_PER_BATCH, recipe.epochs)
    )
    return [first, second], Dynamics(to_jax(model, recipe.activation))


def run(settings: Settings) -> tuple[list[Timed], Dynamics]:
    """`concernet` on the protocol's data."""
    data = settings.truth.observe(settings.seed)
    return concernet(data, Recipe.of(settings), settings.seed)
