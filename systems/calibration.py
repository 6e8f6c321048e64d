"""Problems of parameter estimation, with their customary starts and best known fits.

The data are read from CONSERVE_DATA_DIR, and the manual gives their sources. The rates
take `numpy` or `jax.numpy` as `xp`, so that every method solves the same equations.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType

import numpy as np
import pandas
from jaxtyping import Array, Float
from scipy.integrate import odeint

import conserve

from .files import data_path

Vector = Float[np.ndarray | Array, " _"]
# Of the time, the state, the parameters and `xp`.
Rates = Callable[[float, Vector, Vector, ModuleType], Vector]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """A model, and where to start fitting it.

    Attributes:
        y0: The state at time zero; or `None` if it is estimated, from the first row.
        columns: Gives the data's columns from a state, if they are not the state.
        best: The least sum of squares that is known.
    """

    rates: Rates
    start: tuple[float, ...]
    y0: tuple[float, ...] | None
    columns: Callable[[Vector, ModuleType], Vector] | None = None
    bounds: tuple[float, float] = (0, np.inf)
    best: float = np.nan


def _gas_oil(t: float, y: Vector, p: Vector, xp: ModuleType) -> Vector:
    return xp.array([-(p[0] + p[2]) * y[0] ** 2, p[0] * y[0] ** 2 - p[1] * y[1]])


def _methanol(t: float, y: Vector, p: Vector, xp: ModuleType) -> Vector:
    q = p[0] * y[0] / ((p[1] + p[4]) * y[0] + y[1])
    return xp.array(
        [
            q * y[1] - (2 * p[1] + p[2] + p[3]) * y[0],
            q * (p[1] * y[0] - y[1]) + p[2] * y[0],
            q * (y[1] + p[4] * y[0]) + p[3] * y[0],
        ]
    )


def _marine(t: float, y: Vector, p: Vector, xp: ModuleType) -> Vector:
    growth = xp.append(p[:7], 0) * y
    return xp.roll(growth, 1) - growth - p[7:] * y


def _pinene(t: float, y: Vector, p: Vector, xp: ModuleType) -> Vector:
    a, b, c, dimer = p[0] * y[0], p[1] * y[0], p[2] * y[2], p[3] * y[2] - p[4] * y[4]
    return xp.array([-a - b, a, b - c - dimer, c, dimer])


def _influenza(t: float, y: Vector, p: Vector, xp: ModuleType) -> Vector:
    infections = p[0] * y[0] * y[1] / 763
    return xp.array([-infections, infections - p[1] * y[1]])


def _boehm(t: float, y: Vector, p: Vector, xp: ModuleType) -> Vector:
    """Two monomers, three dimers, and those in the nucleus. `p` are logarithms."""
    decay, out_mixed, out_pure, in_mixed, in_pure, binding = 10**p
    a, b, volumes = y[0], y[1], 1.4 / 0.45
    formed = binding * 1.25e-7 * xp.exp(-decay * t) * xp.array([a * a, a * b, b * b])
    imported = xp.array([in_pure, in_mixed, in_pure]) * y[2:5]
    exported = xp.array([out_pure, out_mixed, out_pure]) * y[5:]
    freed = exported / volumes - formed
    monomers = xp.array([2 * freed[0] + freed[1], 2 * freed[2] + freed[1]])
    return xp.concatenate([monomers, formed - imported, volumes * imported - exported])


def _boehm_columns(y: Vector, xp: ModuleType) -> Vector:
    c = 0.107
    active_a, active_b = y[3] + 2 * c * y[2], y[3] + 2 * (1 - c) * y[4]
    a, b = active_a + c * y[0], active_b + (1 - c) * y[1]
    return 100 * xp.array([active_a / a, active_b / b, a / (a + b)])


def _lorenz(t: float, y: Vector, p: Vector, xp: ModuleType) -> Vector:
    return xp.array(
        [p[0] * (y[1] - y[0]), y[0] * (p[1] - y[2]) - y[1], y[0] * y[1] - p[2] * y[2]]
    )


PUBLISHED = {
    "gasoil": Problem(rates=_gas_oil, start=(0,) * 3, y0=(1, 0), best=5.2365958e-3),
    "methanol": Problem(
        rates=_methanol, start=(1,) * 5, y0=(1, 0, 0), best=9.0222898e-3
    ),
    "marine": Problem(rates=_marine, start=(0,) * 15, y0=None, best=1.9746530e7),
    "pinene": Problem(
        rates=_pinene, start=(0,) * 5, y0=(100, 0, 0, 0, 0), best=19.872167
    ),
    "influenza": Problem(
        rates=_influenza,
        start=(1, 0.5),
        y0=(762, 1),
        columns=lambda y, xp: y[1:],
        best=4121.9415,
    ),
}

# It has no customary start, and a noise level for each column.
BOEHM = Problem(
    rates=_boehm,
    start=(0,) * 6,
    y0=(207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0),
    columns=_boehm_columns,
    bounds=(-5, 5),
)
# Its least negative log-likelihood.
BOEHM_BEST = 138.222

LORENZ = np.array([10, 28, 8 / 3])
_LORENZ = Problem(
    rates=_lorenz,
    start=(),
    y0=None,
    columns=lambda y, xp: y[:1],
    bounds=(-np.inf, np.inf),
)


def measured(name: str) -> conserve.Trajectories:
    """The data of a published problem."""
    table = pandas.read_csv(data_path(f"calibration/{name}.csv"), index_col="time")
    return conserve.Trajectories(
        table.index.to_numpy(), [table.to_numpy()], names=table
    )


def lorenz(seed: int) -> tuple[Problem, conserve.Trajectories]:
    """Lorenz's `x` alone, and a start that is off by up to a factor of three.

    Here `y0` is only a guess.
    """
    rng, ts = np.random.default_rng([seed, 3]), 0.02 * np.arange(1000)
    y0 = rng.normal((0, 0, 25), 8)
    ys = odeint(lambda y, t: _lorenz(t, y, LORENZ, np), y0, ts, rtol=1e-11, atol=1e-11)
    x = np.asarray(ys)[:, :1] + 0.4 * rng.normal(size=(len(ts), 1))
    start = LORENZ * 3 ** rng.uniform(-1, 1, 3)
    problem = dataclasses.replace(_LORENZ, start=tuple(start), y0=(x[0, 0], 0, 25))
    return problem, conserve.Trajectories(ts, [x], names=["x"])


def tanks(run: str, samples: slice = slice(None)) -> conserve.Trajectories:
    """The lower of two tanks, driven by a pump: the run `fit`, or `test`."""
    table = pandas.read_csv(data_path("rigs/tanks.csv"))
    rows = table.query(f"run == {run!r}").loc[:, ["time", "level", "pump"]]
    ts, level, pump = np.asarray(rows)[samples].T
    return conserve.Trajectories(
        ts, [level[:, None]], names=["level"], inputs=[pump[:, None]], hold_inputs=True
    )
