"""Measurements on noise-free runs, which show whether a system's answer is fair."""

import itertools

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.integrate import solve_ivp

from .._system import States, System
from ..gradients import gradients

Runs = Float[np.ndarray, "runs times state"]


def roughly(system: System, ts: Float[np.ndarray, " times"], y0: States) -> Runs:
    """Runs to some six digits, which is quicker than `System.integrate`."""
    field = lambda _, y: system.field(y.reshape(y0.shape)).ravel()
    solution = solve_ivp(
        field, (0, ts[-1]), y0.ravel(), "DOP853", ts, rtol=1e-7, atol=1e-9
    )
    return solution.y.reshape(*y0.shape, len(ts)).transpose(0, 2, 1)


def period(system: System, rng: np.random.Generator) -> float:
    """2π over the RMS frequency of the fastest column."""
    ys = roughly(system, np.linspace(0, 8, 40), system.initial(rng, 20))
    return 2 * np.pi * np.min(ys.std((0, 1)) / system.field(ys).std((0, 1)))


def least_further_motion(system: System, ys: Runs, degree: int = 4) -> float:
    """How far the stillest polynomial that is no function of the true laws moves.

    This is the least ratio of its RMS change within runs to the RMS of its gradient off
    those of the laws. With standardised columns, it is the relative noise that would
    hide the change.
    """
    size, mean, spread = ys.shape[-1], ys.mean((0, 1)), ys.std((0, 1))
    factors = np.array(
        list(itertools.combinations_with_replacement(range(size + 1), degree))[1:]
    )
    monomials = lambda y: np.insert((y - mean) / spread, 0, 1, -1)[..., factors].prod(
        -1
    )
    values = monomials(ys)
    changes = (values - values.mean(1, keepdims=True)).reshape(-1, len(factors))
    states, steps = ys[:, ::3].reshape(-1, size), np.diag(spread)
    slopes = gradients(monomials, states, steps)
    laws = np.linalg.qr(gradients(system.invariant_values, states, steps))[0]
    off = (slopes - laws @ (laws.mT @ slopes)).reshape(-1, len(factors))
    # The ridge keeps the laws themselves, for which the ratio is 0/0, out of the way.
    within = changes.T @ changes / len(changes) + 1e-9 * np.eye(len(factors))
    return scipy.linalg.eigvalsh(off.T @ off / len(states), within)[-1] ** -0.5


def separation(
    system: System, ts: Float[np.ndarray, " times"], y0: States, twins: States
) -> Float[np.ndarray, "runs times"]:
    """The distance between each run and its twin, as a multiple of the first."""
    ys, others = np.split(roughly(system, ts, np.concatenate([y0, twins])), 2)
    distance = np.linalg.norm((ys - others) / ys.std((0, 1)), axis=-1)
    return distance / distance[:, :1]
