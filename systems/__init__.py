"""Benchmark systems, as seeded data generators with their true invariants."""

from ._chemical import chemical, chemical_small
from ._converter import converter
from ._driven import Driven as Driven
from ._driven_pendulum import lengths, torque
from ._duffing import duffing
from ._enzyme import enzyme
from ._fput import fput_4, fput_16
from ._heat import heat
from ._kdv import kdv
from ._kepler import kepler, kepler_wide
from ._lennard_jones import lennard_jones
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
from ._rod import rod
from ._spring import spring, spring_small
from ._system import System as System
from ._three_bodies import three_bodies
from ._vortices import vortices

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

WIDER = {
    "enzyme": enzyme,
    "lennard-jones": lennard_jones,
    "rod": rod,
    "vortices": vortices,
    "three-bodies": three_bodies,
    "fput-4": fput_4,
    "fput-16": fput_16,
    "kdv": kdv,
}

SYSTEMS = COUNTING | SMALL | WIDER | {"duffing": duffing}

DRIVEN = {"torque": torque, "lengths": lengths, "converter": converter}
