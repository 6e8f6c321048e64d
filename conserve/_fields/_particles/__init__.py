"""A field of bodies under one potential between pairs, and an outer one."""

from ._field import ParticleField as ParticleField
from ._search import read_particles as read_particles
