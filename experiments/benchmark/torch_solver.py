"""Rollouts, and training through the solver, with torchdiffeq."""

from typing import Any

import numpy as np
import torch
import torchdiffeq
from torch import Tensor, nn

from .torch_models import tensor, to_torch
from .torch_recipe import train


class Counted(nn.Module):
    """A JAX field's copy, as torchdiffeq calls it, which counts its evaluations."""

    def __init__(self, field: Any) -> None:
        super().__init__()
        self.field = to_torch(field)
        self.calls = [0]  # `nn.Module` makes setting an attribute slow.

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        self.calls[0] += 1
        return self.field(y)


def _odeint(field: Counted, ts: Tensor, y0: Tensor, tolerance: float | None) -> Any:
    """Dopri5, or without a tolerance one midpoint step from each time to the next."""
    if tolerance is None:
        return torchdiffeq.odeint(field, y0, ts, method="midpoint")
    return torchdiffeq.odeint(
        field, y0, ts, method="dopri5", rtol=tolerance, atol=tolerance
    )


def rollouts(
    field: Counted, ts: np.ndarray, y0: np.ndarray, tolerance: float
) -> tuple[np.ndarray, int]:
    """The states of each run, and the evaluations of the field on the batch."""
    field.calls[0] = 0
    with torch.no_grad():
        ys = _odeint(field, tensor(ts), tensor(y0), tolerance)
    return ys.numpy().swapaxes(0, 1), field.calls[0]


def train_through_solver(
    field: Any,
    ts: np.ndarray,
    ys: np.ndarray,
    *,
    window: int,
    steps: int,
    tolerance: float | None,
) -> tuple[np.ndarray, float]:
    """Train on all windows of one evenly sampled run, as one batch.

    Returns:
        Each step's loss, and the mean evaluations of the field in a step.
    """
    model, times = Counted(field), tensor(ts[:window] - ts[0])
    rows = torch.arange(window)[:, None] + torch.arange(len(ys) - 1)
    windows, inside = tensor(ys)[rows.clamp(max=len(ys) - 1)], rows[1:] < len(ys)

    def loss(batch: Tensor) -> Tensor:
        observed = windows[:, batch]
        residuals = _odeint(model, times, observed[0], tolerance) - observed
        return residuals[1:][inside[:, batch]].square().mean()

    history = train(model, loss, len(ys) - 1, len(ys) - 1, steps)
    return history, model.calls[0] / steps
