"""Mechanical systems: a mass matrix, a potential, friction and applied forces."""

from ._field import MechanicalField as MechanicalField
from ._field import flows as flows
from ._formulas import energy as energy
from ._formulas import rate as rate
from ._formulas import rounded as rounded
from ._formulas import written as written
from ._library import Form as Form
from ._modes import Mode as Mode
from ._modes import modes as modes
from ._search import Mechanisms as Mechanisms
from ._search import Obstacle as Obstacle
from ._search import Search as Search
from ._search import obstacle as obstacle
from ._weak import TOLERANCE as TOLERANCE
from ._zeros import Energy as Energy
