"""Benchmark systems, as seeded data generators with their true invariants."""

from ._chemical import chemical, chemical_small
from ._heat import heat
from ._kepler import kepler, kepler_wide
from ._lorenz import lorenz
from ._lotka_volterra import lotka_volterra
from ._oscillators import oscillators
from ._pendulum import (
    cartesian_pendulum,
    damped_cartesian_pendulum,
    damped_pendulum,
    pendulum,
)
from ._rigid_body import rigid_body
from ._spring import spring, spring_small
from ._system import System as System

PAPER = {"spring": spring, "chemical": chemical, "kepler": kepler, "heat": heat}

SMALL = {"spring-small": spring_small, "chemical-small": chemical_small}

COUNTING = PAPER | {
    "kepler-wide": kepler_wide,
    "pendulum": pendulum,
    "lotka-volterra": lotka_volterra,
    "rigid-body": rigid_body,
    "oscillators": oscillators,
    "cartesian-pendulum": cartesian_pendulum,
    "damped-cartesian-pendulum": damped_cartesian_pendulum,
    "damped-pendulum": damped_pendulum,
    "lorenz": lorenz,
}

SYSTEMS = COUNTING | SMALL
