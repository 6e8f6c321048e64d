"""Simulated recordings of pendulums: one run, positions alone, with friction."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp

import conserve

Times = Float[np.ndarray, " times"]
Angles = Float[np.ndarray, "times links"]
# Gives the times, the columns and their names, from the true angles.
Instrument = Callable[
    [np.random.Generator, Times, Angles], tuple[np.ndarray, np.ndarray, list[str]]
]

GRAVITY = 9.81
# The camera's pixels in a metre, and the pixel of the pivot.
_PIXELS, _PIVOT = 400.0, (318.6, 41.3)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rig:
    """Point masses on light rods, released from rest, with angles from the vertical.

    Attributes:
        viscous: The torque of each joint, for each unit of its speed.
        drag: The torque of the air on each rod, for each unit of its squared speed.
        release: The range of the first angles.
        rate: The samples in a second.
        window: The length in time of a forecast.
    """

    masses: tuple[float, ...]
    lengths: tuple[float, ...]
    viscous: float
    drag: float = 0.0
    release: tuple[float, float]
    duration: float
    rate: float
    window: float
    instrument: Instrument

    @property
    def energy(self) -> dict[str, float]:
        """The true energy in the recorded columns, with `v² / 2` as its first term."""
        inertia, weight = (
            x / self._inertia[0, 0] for x in (self._inertia, self._weight)
        )
        if self.instrument is _camera:
            return {"x_dot**2": 0.5, "y_dot**2": 0.5, "y": -GRAVITY * _PIXELS}
        terms, names = {}, _names(len(weight))
        for i, j in itertools.combinations_with_replacement(range(len(names)), 2):
            a, b = names[i], names[j]
            term = f"{a}_dot**2" if i == j else f"{a}_dot*{b}_dot*cos({a} - {b})"
            terms[term] = float(inertia[i, j] / (1 + (i == j)))
        return terms | {
            f"cos({a})": -float(w) for a, w in zip(names, weight, strict=True)
        }

    def observe(self, seed: int) -> conserve.Trajectories:
        """One recording."""
        rng, size = np.random.default_rng([seed, 0]), len(self.masses)
        ts = np.arange(round(self.duration * self.rate)) / self.rate
        start = np.append(rng.uniform(*self.release, size), np.zeros(size))
        solution = solve_ivp(
            self._field, ts[[0, -1]], start, "DOP853", ts, rtol=1e-10, atol=1e-10
        )
        ts, ys, names = self.instrument(rng, ts, solution.y[:size].T)
        return conserve.Trajectories(ts, [ys], names=names)

    @property
    def _carried(self) -> Float[np.ndarray, " links"]:
        return np.cumsum(self.masses[::-1])[::-1]

    @property
    def _inertia(self) -> Float[np.ndarray, "links links"]:
        carried = np.minimum.outer(self._carried, self._carried)
        return carried * np.outer(self.lengths, self.lengths)

    @property
    def _weight(self) -> Float[np.ndarray, " links"]:
        return GRAVITY * self._carried * self.lengths

    def _field(self, t: float, y: np.ndarray) -> np.ndarray:
        q, v = np.split(y, 2)
        between, joints = q[:, None] - q, self.viscous * np.diff(v, prepend=0)
        torque = np.diff(joints, append=0) - self.drag * v * np.abs(v)
        torque -= (self._inertia * np.sin(between)) @ v**2 + self._weight * np.sin(q)
        return np.append(v, np.linalg.solve(self._inertia * np.cos(between), torque))


def _names(size: int) -> list[str]:
    return ["theta"] if size == 1 else [f"theta{i + 1}" for i in range(size)]


def _encoder(
    rng: np.random.Generator, ts: Times, q: Angles
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Angles with a milliradian of noise."""
    return ts, q + 1e-3 * rng.normal(size=q.shape), _names(q.shape[1])


def _camera(
    rng: np.random.Generator, ts: Times, q: Angles
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The whole pixel of a bob on a rod of half a metre, with y downwards."""
    return (
        ts,
        np.round(_PIVOT + _PIXELS / 2 * np.hstack([np.sin(q), np.cos(q)])),
        ["x", "y"],
    )


def _dropping(
    rng: np.random.Generator, ts: Times, q: Angles
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """An encoder that loses a seventh of its frames, in bursts of one to eight."""
    ts, q, names = _encoder(rng, ts, q)
    kept = np.ones(len(ts), bool)
    for first in np.flatnonzero(rng.random(len(ts)) < 0.035):
        kept[first : first + rng.integers(1, 9)] = False
    return ts[kept], q[kept], names


def _waiting(
    rng: np.random.Generator, ts: Times, q: Angles
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """An encoder that runs for a fifth of the recording before the release."""
    return _encoder(rng, ts, q[np.maximum(np.arange(len(q)) - len(q) // 5, 0)])


RIGS = {
    "triple-pendulum": Rig(
        masses=(0.8, 0.9, 0.35),
        lengths=(0.32, 0.41, 0.2),
        viscous=7e-4,
        drag=5e-5,
        release=(0.7, 1.5),
        duration=35,
        rate=120,
        window=1.5,
        instrument=_encoder,
    ),
    "pixels-at-30-hz": Rig(
        masses=(0.12,),
        lengths=(0.5,),
        viscous=1.4e-3,
        drag=2e-4,
        release=(0.5, 1.4),
        duration=30,
        rate=30,
        window=3,
        instrument=_camera,
    ),
    "dropped-frames": Rig(
        masses=(0.35, 0.55),
        lengths=(0.42, 0.27),
        viscous=9e-4,
        drag=1e-4,
        release=(1.1, 1.9),
        duration=25,
        rate=50,
        window=1.5,
        instrument=_dropping,
    ),
    "still-before-release": Rig(
        masses=(0.9, 0.3),
        lengths=(0.28, 0.38),
        viscous=1.5e-3,
        release=(0.6, 1.5),
        duration=35,
        rate=40,
        window=1.5,
        instrument=_waiting,
    ),
}
