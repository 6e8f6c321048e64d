"""`calibrate`: the estimator, for a user's own modules."""

from ._calibrate import calibrate as calibrate
from ._calibration import Calibration as Calibration
