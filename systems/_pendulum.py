"""A pendulum of unit length and gravity, in its angle and in the plane."""

import numpy as np

from ._system import States, System, columns, shell, stack


def _in_angle(damping: float) -> System:
    def field(y: States) -> States:
        theta, omega = columns(y)
        return stack(omega, -np.sin(theta) - damping * omega)

    energy = {"energy": lambda y: y[..., 1] ** 2 / 2 - np.cos(y[..., 0])}
    return System(
        names=("theta", "omega"),
        field=field,
        initial=shell(2, 0.3, 1.8),
        invariants={} if damping else energy,
        n_invariants=0 if damping else 1,
    )


def _in_plane(damping: float) -> System:
    def field(state: States) -> States:
        x, y, vx, vy = columns(state)
        tension = (vx**2 + vy**2 - y) / (x**2 + y**2)
        ax, ay = -tension * x - damping * vx, -tension * y - 1 - damping * vy
        return stack(vx, vy, ax, ay)

    def initial(rng: np.random.Generator, n: int) -> States:
        theta, omega = rng.uniform(-1, 1, (2, n))
        sin, cos = np.sin(theta), np.cos(theta)
        return stack(sin, -cos, omega * cos, omega * sin)

    invariants = {
        "length": lambda y: (y[..., :2] ** 2).sum(-1),
        "radial speed": lambda y: (y[..., :2] * y[..., 2:]).sum(-1),
    }
    if not damping:
        invariants["energy"] = lambda y: (y[..., 2:] ** 2).sum(-1) / 2 + y[..., 1]
    return System(
        names=("x", "y", "vx", "vy"),
        field=field,
        initial=initial,
        invariants=invariants,
        n_invariants=len(invariants),
    )


pendulum = _in_angle(0.0)
damped_pendulum = _in_angle(0.3)
cartesian_pendulum = _in_plane(0.0)
damped_cartesian_pendulum = _in_plane(1.0)
