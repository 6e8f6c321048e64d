"""Choosing which coefficients of a least-squares problem to keep."""

import numpy as np
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " size"]
Mask = Bool[np.ndarray, " size"]


def stepwise(
    normal: Float[np.ndarray, "size size"], right: Vector, charge: Vector, start: Mask
) -> Mask:
    """The support of `w` that minimises `wᵀ normal w - 2 rightᵀ w + charge · support`.

    Single changes are tried from `start` and from the full set, since each finds a
    different local minimum when features are nearly collinear.
    """
    size = 1 / np.sqrt(np.diag(normal) + 1e-300)
    right = right * size
    table = np.block([[normal * size * size[:, None], right[:, None]], [right, 0.0]])
    results = [_descend(table.copy(), charge, s) for s in (start, np.ones_like(start))]
    return min(results, key=lambda result: result[0])[1]


def _descend(table: np.ndarray, charge: Vector, start: Mask) -> tuple[float, Mask]:
    active = np.zeros_like(start)

    def toggle(j: int | np.integer) -> None:
        # The sweep operator, which adds a variable to a regression or takes it out.
        pivot, row = table[j, j], table[j].copy()
        table[:] -= np.outer(row, row / pivot)
        table[j] = table[:, j] = row / abs(pivot)
        table[j, j] = -1 / pivot
        active[j] ^= True

    independent = lambda: active | (np.diag(table)[:-1] > 1e-9)
    for j in np.flatnonzero(start):
        if independent()[j]:
            toggle(j)
    for _ in range(4 * len(start)):
        effect = table[-1, :-1] ** 2 / (np.abs(np.diag(table)[:-1]) + 1e-300)
        gain = np.where(independent(), np.where(active, -1, 1) * (effect - charge), 0)
        if gain.max() <= 1e-6:
            break
        toggle(int(np.argmax(gain)))
    return float(table[-1, -1] + charge @ active), active


def solve(normal: np.ndarray, right: np.ndarray, damping: float = 1e-12) -> np.ndarray:
    """Solve normal equations, or a batch of them, with a relative ridge."""
    size = 1 / np.sqrt(np.diagonal(normal, axis1=-2, axis2=-1)[..., None] + 1e-300)
    balanced = normal * size * size.swapaxes(-1, -2) + damping * np.eye(size.shape[-2])
    return size * np.linalg.solve(balanced, size * right)
