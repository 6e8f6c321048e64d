"""Three point vortices in the plane: `z' = i Σ Γ_j / conj(z - z_j)`."""

import numpy as np
from jaxtyping import Complex, Float

from ._system import States, System, stack

STRENGTHS = np.array([1.0, 0.8, 1.3])
LEAST_DISTANCE = 0.9


def _positions(y: States) -> Complex[np.ndarray, "*batch 3"]:
    return y[..., ::2] + 1j * y[..., 1::2]


def _distances(y: States) -> Float[np.ndarray, "*batch 3"]:
    """From each vortex to the one before it."""
    return np.abs(_positions(y) - np.roll(_positions(y), 1, -1))


def _field(y: States) -> States:
    z = _positions(y)
    dz = 1j * np.sum(
        [np.roll(STRENGTHS, k) / np.conj(z - np.roll(z, k, -1)) for k in (1, 2)], 0
    )
    return stack(dz.real, dz.imag).reshape(y.shape)


def _initial(rng: np.random.Generator, n: int) -> States:
    y = rng.normal(size=(n, 6))
    while (close := _distances(y).min(-1) < LEAST_DISTANCE).any():
        y[close] = rng.normal(size=(close.sum(), 6))
    return y


vortices = System(
    names=("x1", "y1", "x2", "y2", "x3", "y3"),
    field=_field,
    initial=_initial,
    invariants={
        "x moment": lambda y: y[..., ::2] @ STRENGTHS,
        "y moment": lambda y: y[..., 1::2] @ STRENGTHS,
        "angular momentum": lambda y: np.abs(_positions(y)) ** 2 @ STRENGTHS,
        "energy": lambda y: (
            -np.log(_distances(y)) @ (STRENGTHS * np.roll(STRENGTHS, 1))
        ),
    },
    n_invariants=4,
    n_runs=40,
    n_times=150,
    horizon=10.0,
    relative_noise=True,
)
