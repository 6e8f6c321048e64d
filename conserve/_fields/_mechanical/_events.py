"""Brief events that no mechanism explains, such as a push or the release."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..._data._noise import is_gross
from ..._estimate import Problem
from ._weak import Fit, WeakForm

# An event's force is at least this share of the typical one, far above a rig's flaws.
_LEAST_FORCE = 0.3
# More events than this, or more than this share of the time, are part of the dynamics.
_MOST_EVENTS, _MOST_TIME = 5, 1 / 3


class Event(NamedTuple):
    """A span of a problem's times, in one run of the data."""

    recording: int
    start: float
    end: float


def find_events(weak: WeakForm, fit: Fit, problem: Problem) -> list[Event]:
    """The spans of the windows in which `fit` leaves a gross force."""
    large = fit.residual**2 > _LEAST_FORCE**2 * weak.signal[:, None]
    gross = np.any(large & [is_gross(e) for e in fit.residual], axis=0)
    inside, motion = np.zeros(len(problem.guess), bool), weak.motion
    for nodes in motion.bumps[np.flatnonzero(gross)].tolil().rows:
        inside[motion.rows[nodes[0]] : motion.rows[nodes[-1]] + 1] = True
    spans = [s for (s,) in scipy.ndimage.find_objects(scipy.ndimage.label(inside)[0])]  # pyright: ignore[reportIndexIssue]
    if len(spans) > _MOST_EVENTS or inside.mean() > _MOST_TIME:
        return []
    ts, recording = problem.samples.ts.tolist(), problem.recording
    return [Event(int(recording[s.start]), ts[s.start], ts[s.stop - 1]) for s in spans]


def without(events: Sequence[Event], problem: Problem) -> Problem:
    """The rest of `problem`. The energy is not compared across an event."""
    if not events:
        return problem
    ts, kept, passed = problem.samples.ts, np.ones(len(problem.guess), bool), 0
    for recording, start, end in events:
        after = (problem.recording == recording) & (ts >= start)
        kept, passed = kept & ~(after & (ts <= end)), passed + after
    recordings = problem.recording * (len(events) + 1) + passed
    return problem._replace(recordings=recordings).take(kept)
