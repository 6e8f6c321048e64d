"""Least squares through an ODE, the choice of its terms, and their covariance.

One Levenberg–Marquardt iteration (`_marquardt`) works on a `Linearisation`, in NumPy
and float64. That comes from `_shooting` for the library's own fields, which compiles
nothing, and from `_modules` for any equinox module.
"""

from ._field import AbstractField as AbstractField
from ._integrate import rollouts as rollouts
from ._least_squares import Solution as Solution
from ._least_squares import estimate as estimate
from ._least_squares import smooth as smooth
from ._least_squares import unfitted as unfitted
from ._marquardt import RESULTS as RESULTS
from ._problem import Problem as Problem
from ._problem import pose as pose
from ._selection import penalty as penalty
from ._selection import select as select
