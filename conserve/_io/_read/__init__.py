"""From files and data frames to `Trajectories`.

A source becomes `Table`s (`_sources`). Each is brought to one row a sample and one
column a state (`_side_by_side`, `_long`). Then its columns get roles (`_roles`), its
rows are split into runs (`_runs`), and all runs are joined (`_trajectories`).
"""

from ._trajectories import read_trajectories as read_trajectories
