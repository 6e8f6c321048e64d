"""From files and data frames to `Trajectories`.

A source becomes `Table`s (`_sources`), whose columns get roles (`_columns`) and whose
rows are split into runs (`_runs`).
"""

from ._trajectories import read_trajectories as read_trajectories
