"""A field that is one stencil, repeated over a grid."""

from ._field import LatticeField as LatticeField
from ._search import read_lattice as read_lattice
