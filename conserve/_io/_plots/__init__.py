"""Figures. They are made without pyplot, so they need no display and leave no state."""

from ._drawing import draw_levels as draw_levels
from ._drawing import draw_paths as draw_paths
from ._invariants import plot_invariants as plot_invariants
from ._predictions import plot_predictions as plot_predictions
from ._predictions import plot_rollouts as plot_rollouts
