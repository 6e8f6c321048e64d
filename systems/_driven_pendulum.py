"""A damped pendulum under a torque, and undamped ones of different lengths."""

from collections.abc import Callable

import numpy as np

from ._driven import Driven, Inputs
from ._pendulum import pendulum
from ._system import States, columns, stack


def _under_torque(y: States, u: Inputs) -> States:
    theta, omega = columns(y)
    return stack(omega, -np.sin(theta) - 0.1 * omega + u[..., 0])


def _three_sines(rng: np.random.Generator, n: int) -> Callable[[float], Inputs]:
    draws = rng.uniform((0, 0.3, 0), (0.3, 2.5, 2 * np.pi), (n, 3, 3))
    amplitude, frequency, phase = columns(draws)
    return lambda t: np.sum(amplitude * np.sin(frequency * t + phase), 1, keepdims=True)


def _lengths(rng: np.random.Generator, n: int) -> Callable[[float], Inputs]:
    lengths = rng.uniform(0.5, 2, (n, 1))
    return lambda t: lengths


torque = Driven(
    names=pendulum.names,
    input_names=("u",),
    field=_under_torque,
    equations=("omega", "-sin(theta) - 0.1*omega + u"),
    initial=pendulum.initial,
    drive=_three_sines,
    n_runs=20,
    ts=np.linspace(0, 15, 300),
)

lengths = Driven(
    names=pendulum.names,
    input_names=("l",),
    field=lambda y, u: stack(y[..., 1], -np.sin(y[..., 0]) / u[..., 0]),
    equations=("omega", "-sin(theta)/l"),
    initial=pendulum.initial,
    drive=_lengths,
    n_runs=50,
    ts=np.linspace(0, 10, 100),
)
