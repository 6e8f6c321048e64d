"""Least squares through an ODE, the choice of its terms, and their covariance.

All of it runs in NumPy, in float64, and compiles nothing.
"""

from ._field import AbstractField as AbstractField
from ._integrate import rollouts as rollouts
from ._least_squares import Estimate as Estimate
from ._least_squares import estimate as estimate
from ._least_squares import smooth as smooth
from ._least_squares import unfitted as unfitted
from ._problem import Problem as Problem
from ._problem import pose as pose
from ._selection import penalty as penalty
from ._selection import select as select
