"""Random rigs and random systems, seen through imperfect instruments.

A draw is a function of its seed alone.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

import conserve

from . import generated
from ._system import System
from .effects import SENTINEL, Recording, draw_effects, record
from .mechanisms import Mechanism, States

Times = Float[np.ndarray, " times"]

RIGS = ("pendulum", "spring", "duffing", "coupled", "double-pendulum")
FILMED = ("filmed-pendulum", "filmed-double-pendulum")
NO_RIGS = ("warming", "logistic", "limit-cycle", "random-walk")
KINDS = (*RIGS, *FILMED, *NO_RIGS)
SWINGS, SAMPLES_PER_SWING, LOSS = (5, 100), (15, 100), (0.05, 0.99)
# The truth is solved at this many points a sample, and interpolated for a poor clock.
_REFINEMENT = 4


class Camera(NamedTuple):
    """A pinhole camera that looks at the middle of a hanging pendulum of length one.

    Attributes:
        lengths: Those of the rods.
        distance: From the point at which it looks.
        turn: The rotation vector from the normal of the swings to its axis.
    """

    lengths: Float[np.ndarray, " links"]
    distance: float
    turn: Float[np.ndarray, " 3"]

    def __call__(
        self, angles: Float[np.ndarray, "times links"], depth: Times | float = 0.0
    ) -> Float[np.ndarray, "times columns"]:
        """Each bob's `x, y`. `depth` is the sine of the rods' angle to their plane."""
        z = np.reshape(depth, (-1, 1)) + 0 * angles
        x, y = np.sqrt(1 - z**2) * np.stack([np.sin(angles), -np.cos(angles)])
        bobs = np.cumsum(np.stack([x, y, z], -1) * self.lengths[:, None], axis=1)
        axes = Rotation.from_rotvec(self.turn).as_matrix()
        seen = (bobs + np.array([0, 0.5, 0])) @ axes
        image = seen[..., :2] / (1 - seen[..., 2:] / self.distance)
        return image.reshape(len(angles), -1)


class Rig(NamedTuple):
    """The truth behind a recording, whose columns are `zero + unit * position`.

    Attributes:
        ts: The times of the samples of the motion, in the mechanism's unit.
        states: The mechanism's states at those times.
        swings: The number of periods of its fastest mode.
        camera: If there is one, the positions are those in its image.
        time_unit: The mechanism's unit of time, on the recording's clock.
    """

    mechanism: Mechanism
    ts: Times
    states: Float[np.ndarray, "times state"]
    swings: float
    camera: Camera | None
    zero: Float[np.ndarray, " columns"]
    unit: Float[np.ndarray, " columns"]
    time_unit: float

    def columns(self, states: States) -> Float[np.ndarray, "times columns"]:
        """What a perfect instrument would write: positions, and then velocities."""
        q, v = np.split(states, 2, axis=-1)
        if camera := self.camera:
            q, v = camera(q), (camera(q + 1e-6 * v) - camera(q - 1e-6 * v)) / 2e-6
        return np.hstack([self.zero + self.unit * q, self.unit * v / self.time_unit])


class Draw(NamedTuple):
    """The `data`, and what only a judge may know of them.

    Attributes:
        noise: The white noise, as a share of each column's standard deviation.
        effects: The size of each of the instrument's other effects.
        traits: What else makes the draw hard.
        recording: That of the columns which were measured, and not computed.
        truth: `None` for a recording that is of no rig, and conserves nothing.
    """

    kind: str
    data: conserve.Trajectories
    noise: float
    effects: dict[str, float]
    traits: tuple[str, ...]
    description: str
    recording: Recording
    truth: Rig | System | None


def kind_of(seed: int) -> str:
    """Which of `KINDS` `rig(seed)` is. Each hundred seeds hold the same mixture."""
    if seed % 5 == 4:
        return NO_RIGS[seed // 5 % 4]
    turn, index = divmod(seed - seed // 5, len(RIGS))
    return "filmed-" * (turn % 2 and "pendulum" in RIGS[index]) + RIGS[index]


def rig(seed: int) -> Draw:
    """One recording of positions; or, for every fifth seed, of something else.

    Example:
        ```python
        found = conserve.discover(rig(7).data.with_velocities(), key=key)
        ```
    """
    rng, kind = np.random.default_rng([seed, 4]), kind_of(seed)
    noise, effects = _log_uniform(rng, *generated.NOISE), draw_effects(rng)
    swings, rate = _log_uniform(rng, *SWINGS), _log_uniform(rng, *SAMPLES_PER_SWING)
    samples, time_unit = round(swings * rate), _log_uniform(rng, 0.01, 100)
    points = _REFINEMENT * (samples - 1) + 1
    truth, traits, description = None, [], f"{samples} samples"
    if kind in NO_RIGS:
        ts, signal = _no_rig(rng, kind, swings, points)
        unit = _log_uniform(rng, 0.01, 100) * np.ones(signal.shape[1])
        zero = unit * _zero(rng, signal)
    else:
        mechanism, ts, states = _swing(
            rng, kind.removeprefix("filmed-"), swings, points
        )
        signal, camera = np.split(states, 2, axis=1)[0], None
        if kind in FILMED:
            camera, signal = _film(rng, mechanism, ts, states)
        unit, name = _unit(rng, kind, signal.shape[1])
        zero = unit * _zero(rng, signal)
        sampled = ts[::_REFINEMENT], states[::_REFINEMENT]
        truth = Rig(mechanism, *sampled, swings, camera, zero, unit, time_unit)
        traits = [*name, ("linear", "quadratic")[mechanism.exponent - 1] + " friction"]
        description = _describe(truth, rate)
    run = CubicSpline(ts * time_unit, zero + unit * signal)
    recording = record(rng, [run], samples, noise, effects)
    (ys,), names = recording.ys, _names(kind, signal.shape[1])
    if kind in FILMED and (seed - seed // 5) // len(RIGS) % 4 == 3:
        tracked = np.where(ys == SENTINEL, np.nan, ys)
        velocities = np.gradient(tracked, recording.ts, axis=0)
        ys = np.hstack([ys, np.nan_to_num(velocities, nan=SENTINEL)])
        names += [f"v{name}" for name in names]
        traits.append("differenced velocities")
    data = conserve.Trajectories(recording.ts, [ys], names=names)
    return Draw(kind, data, noise, effects, (*traits,), description, recording, truth)


def system(seed: int) -> Draw:
    """The runs of `generated.draw(seed)`, through the same kind of instrument."""
    kind, truth, noise, description = generated.draw(seed)
    rng = np.random.default_rng([seed, 5])
    effects = draw_effects(rng)
    ts = np.linspace(0, truth.duration, _REFINEMENT * (truth.n_times - 1) + 1)
    runs = truth.integrate(ts, truth.initial(rng, truth.n_runs))
    splines = [CubicSpline(ts, run) for run in runs]
    recording = record(rng, splines, truth.n_times, noise, effects)
    data = conserve.Trajectories(recording.ts, recording.ys, names=truth.names)
    description = f"{truth.n_runs} runs; {description}"
    return Draw(kind, data, noise, effects, (), description, recording, truth)


def _release(rng: np.random.Generator, form: str) -> tuple[list[float], list[float]]:
    """The coefficients of an energy, and the positions at which it starts from rest."""
    sign = lambda: float(rng.choice([-1, 1]))
    if form == "spring":
        return [1 / 2, 1 / 2], [sign()]
    if form == "duffing":
        # The force is -q - cubic q³. A softening spring stays within its well.
        cubic = sign()
        cubic *= _log_uniform(rng, 0.03, 3 if cubic > 0 else 0.6)
        return [1 / 2, 1 / 2, cubic / 4], [sign()]
    if form == "pendulum":
        return [1 / 2, -1], [sign() * _log_uniform(rng, 0.1, 2.5)]
    if form == "coupled":
        mass, spring, link = rng.uniform([0.5, 0.5, 0.1], [2, 2, 1])
        stiffness = np.array([[1 + link, -link], [-link, spring + link]])
        modes = scipy.linalg.eigh(stiffness, np.diag([1, mass]))[1]
        # Both modes move: one alone would not show the coupling.
        start = modes @ [sign() * rng.uniform(0.3, 1) for _ in range(2)]
        return [1 / 2, mass / 2, (1 + link) / 2, -link, (spring + link) / 2], [*start]
    # Point masses: the lower one's share of the mass, and its rod over the upper.
    share, rod = rng.uniform([0.2, 0.6], [0.6, 1.4])
    start = [sign() * rng.uniform(0.2, 1.2) for _ in range(2)]
    return [1 / 2, share * rod, share * rod**2 / 2, -1, -share * rod], start


def _swing(
    rng: np.random.Generator, form: str, swings: float, points: int
) -> tuple[Mechanism, Times, States]:
    """A free motion of so many `swings`, whose friction takes a share within `LOSS`."""
    coefficients, positions = _release(rng, form)
    y0 = np.append(positions, np.zeros(len(positions)))
    exponent, loss = int(rng.integers(1, 3)), rng.uniform(*LOSS)
    mechanism = Mechanism(form, np.array(coefficients, float), 0.0, exponent)
    duration = 2 * np.pi * swings / mechanism.frequencies()[-1]
    # By averaging, this function of the energy that is kept is friction × duration.
    dose = lambda kept: -np.log(kept) if exponent == 1 else kept**-0.5 - 1
    impulse, iterations = dose(1 - loss) / np.abs(y0).max() ** (exponent - 1), 0
    while True:
        mechanism = mechanism._replace(friction=float(impulse / duration))
        ts = np.linspace(0, duration, points)
        states = mechanism.integrate(ts, y0)
        kept = float(mechanism.energy(states[-1]) / mechanism.energy(y0))
        if (iterations := iterations + 1) > 2 and LOSS[0] <= 1 - kept <= LOSS[1]:
            return mechanism, ts, states
        impulse *= dose(1 - loss) / dose(kept)
        # The mean frequency of the fastest mode, by Rayleigh's quotient.
        q, v = np.split(states, 2, axis=1)
        squares = scipy.linalg.eigvalsh(v.T @ v, q.T @ q)
        duration = 2 * np.pi * swings / np.sqrt(squares[-1])


def _film(
    rng: np.random.Generator, mechanism: Mechanism, ts: Times, states: States
) -> tuple[Camera, Float[np.ndarray, "times columns"]]:
    angles, speeds = np.split(states, 2, axis=1)
    tilt, azimuth = np.radians(rng.uniform(0, [10, 360]))
    turn = tilt * np.array([np.cos(azimuth), np.sin(azimuth), 0])
    if mechanism.form == "double-pendulum":
        rods = np.array([1, 2 * mechanism.coefficients[2] / mechanism.coefficients[1]])
        camera = Camera(rods / rods.sum(), rng.uniform(2, 5), turn)
        return camera, camera(angles)
    # To first order, a spherical pendulum leaves its plane by z'' = -tension z.
    tension, decay = np.cos(angles[:, 0]) + speeds[:, 0] ** 2, mechanism.decay(states)
    restoring = CubicSpline(ts, tension)
    field = lambda z, t: [z[1], -restoring(t) * z[0] - decay * z[1]]
    depth = odeint(field, [0, 1], ts, rtol=1e-6, atol=1e-8)[:, 0]
    camera = Camera(np.ones(1), rng.uniform(2, 5), turn)
    return camera, camera(angles, rng.uniform(0, 0.03) * depth / np.abs(depth).max())


def _no_rig(
    rng: np.random.Generator, kind: str, swings: float, points: int
) -> tuple[Times, Float[np.ndarray, "times columns"]]:
    ts = np.linspace(0, 1, points)
    if kind == "warming":
        return ts, -np.expm1(-rng.uniform(1, 6) * ts)[:, None]
    if kind == "logistic":
        exponent = rng.uniform(6, 14) * (rng.uniform(0.3, 0.7) - ts)
        return ts, 1 / (1 + np.exp(exponent))[:, None]
    if kind == "limit-cycle":
        # Van der Pol's oscillator, whose cycle has an amplitude of 2.
        mu, ts = rng.uniform(0.3, 2), 2 * np.pi * swings * ts
        field = lambda y, t: [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]
        start = [_log_uniform(rng, 0.1, 4), 0]
        return ts, odeint(field, start, ts, rtol=1e-9, atol=1e-10)[:, :1]
    return ts, np.cumsum(rng.normal(size=(points, rng.integers(1, 3))), axis=0)


def _unit(
    rng: np.random.Generator, kind: str, size: int
) -> tuple[Float[np.ndarray, " columns"], list[str]]:
    """Each column's unit; and for angles, what that is."""
    scales = np.array([_log_uniform(rng, 0.01, 100) for _ in range(size)])
    if kind in FILMED:
        # An image's y may run down or up.
        return scales[0] * np.tile([1, rng.choice([-1, 1])], size // 2), []
    if "pendulum" not in kind:
        return scales, []
    units = {"radians": 1.0, "degrees": 180 / np.pi, "an unknown unit": scales[0]}
    name = list(units)[rng.integers(len(units))]
    return np.full(size, units[name]), [f"angles in {name}"]


def _zero(
    rng: np.random.Generator, signal: Float[np.ndarray, "times columns"]
) -> Float[np.ndarray, " columns"]:
    """A tenth of a standard deviation to twenty, of either sign."""
    offsets = [rng.choice([-1, 1]) * _log_uniform(rng, 0.1, 20) for _ in signal.T]
    return signal.std(0) * offsets


def _names(kind: str, size: int) -> list[str]:
    if kind in FILMED:
        return ["x", "y"] if size == 2 else ["x1", "y1", "x2", "y2"]
    return ["a", "b"][:size]


def _describe(truth: Rig, rate: float) -> str:
    first, last = truth.mechanism.energy(truth.states[[0, -1]])
    numbers = lambda xs: ", ".join(f"{x:.4g}" for x in xs)
    return (
        f"{truth.swings:.1f} swings of {rate:.0f} samples, from "
        f"{numbers(np.split(truth.states[0], 2)[0])}, losing {1 - last / first:.0%}; "
        f"coefficients {numbers(truth.mechanism.coefficients)}; units "
        f"{numbers(truth.unit)}, zeros {numbers(truth.zero)}, "
        f"time {truth.time_unit:.4g}"
    )


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
