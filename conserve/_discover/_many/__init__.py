"""The laws of particles, and of values on a grid."""

from ._recognise import Recognition as Recognition
from ._recognise import read as read
from ._recognise import recognise as recognise
from ._result import SumsDiscovery as SumsDiscovery
