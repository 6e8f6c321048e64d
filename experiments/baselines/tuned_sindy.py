"""Weak SINDy, with its library, test functions and threshold tuned by simulation."""

import numpy as np
import scipy.signal

import conserve

from ..recording import Forecaster, History, Protocol, evenly, rms
from .weak_sindy import THRESHOLDS, Library, Sindy, candidates

# Noisy starts hide small differences, so the sparsest model this near the best wins.
NEAR = 1.05
# The samples from which a forecast's first velocities may be taken.
SPANS = (5, 9, 15, 25)


def on_one_run(data: conserve.Trajectories, seed: int) -> Sindy:
    """Polynomials, chosen by the Bayesian information criterion of their solution."""
    np.random.seed(seed)
    ts, ys = data.ts[0], data.ys[0]
    start = np.asarray(scipy.signal.savgol_filter(ys, 15, 3, axis=0))[:1]
    degrees = (1, 2, 3, 5) if data.state_size < 3 else (1, 2, 3)
    scored = []
    for *_, models in candidates(data, list(map(Library, degrees)), (8, 25)):
        for i, solution in enumerate(models.simulate(ts, start)):
            error = rms((solution[0] - ys) / ys.std(0))
            penalty = models.at(i).n_terms * np.log(ys.size)
            scored.append((2 * ys.size * np.log(error) + penalty, models.at(i)))
    return min(scored, key=lambda pair: pair[0])[1]


def with_control(data: conserve.Trajectories, seed: int) -> Sindy:
    """Tuned on a fifth of the runs. It is told which column is an angle."""
    np.random.seed(seed)
    held = np.arange(len(data)) % 5 == 0
    ts, ys, us = data.ts[0], np.array(data[held].ys), np.array(data[held].inputs)
    angles = sum(name.startswith("theta") for name in data.names)
    positive = bool(np.min(us) > 0)
    libraries = [Library(d, angles, angles, positive) for d in (1, 2, 3)]
    scored = []
    for library, width, models in candidates(data[~held], libraries, (4, 10)):
        solutions = models.simulate(ts, ys[:, 0], us, substeps=2)
        for i, threshold in enumerate(THRESHOLDS):
            error = rms((solutions[i] - ys) / ys.std((0, 1)))
            scored.append((error, models.at(i).n_terms, library, width, threshold))
    near = [x for x in scored if x[0] <= NEAR * min(scored)[0]]
    *_, library, width, threshold = min(near, key=lambda x: (x[1], x[0]))
    return next(candidates(data, [library], [width], [threshold]))[2].at(0)


@evenly
def forecaster(
    data: conserve.Trajectories, protocol: Protocol, seed: int
) -> Forecaster:
    """Tuned on the end of the training data, by the error of its forecasts."""
    np.random.seed(seed)
    early, windows = protocol.validation(data)
    if protocol.angles:
        libraries = [
            Library(d, protocol.angles, k) for d, k in ((1, 1), (2, 1), (2, 2), (2, 3))
        ]
    else:
        libraries = [Library(1), Library(2), Library(3)]
    # A few coarse samples need narrow test functions, and several steps between them.
    short = min(map(len, early.ts)) < 50
    widths, substeps = ((1, 2), 10) if short else ((5, 15), 1)

    def whole(runs: conserve.Trajectories) -> conserve.Trajectories:
        ys = [
            _state(History(*run), protocol, SPANS[1])
            for run in zip(runs.ts, runs.ys, strict=True)
        ]
        return conserve.Trajectories(runs.ts, ys)

    def errors(models: Sindy, span: int) -> np.ndarray:
        """The mean error of each model. All windows are taken to share one clock."""
        size = min(len(window.ts) for window in windows)
        ts = np.append(windows[0].history.ts[-1], windows[0].ts[:size])
        y0 = np.array([_state(w.history, protocol, span)[-1] for w in windows])
        solutions = models.simulate(ts, y0, None, substeps)[..., 1:, : data.state_size]
        true, spread = (
            np.array([w.ys[:size] for w in windows]),
            np.vstack(data.ys).std(0),
        )
        return np.array(
            [np.mean(list(map(rms, x))) for x in (solutions - true) / spread]
        )

    scored = []
    for library, width, models in candidates(
        whole(early), libraries, widths, kinematic=protocol.positions
    ):
        error = errors(models, SPANS[1])
        scored.append((error.min(), library, width, int(error.argmin()), models))
    _, library, width, i, tuned = min(scored, key=lambda x: x[0])
    refitted = next(
        candidates(whole(data), [library], [width], [THRESHOLDS[i]], protocol.positions)
    )[2]
    # The refitted model may blow up where the tuned one did not.
    both = tuned._replace(
        coefficients=np.stack([refitted.coefficients[0], tuned.coefficients[i]])
    )
    final = np.array([errors(both, span) for span in SPANS])
    j, k = np.unravel_index(final.argmin(), final.shape)

    def forecast(history: History, ts: np.ndarray) -> np.ndarray:
        y0 = _state(history, protocol, SPANS[j])[-1:]
        times = np.append(history.ts[-1], ts)
        solution = both.at(int(k)).simulate(times, y0, None, 2 * substeps)
        return solution[0, 1:, : data.state_size]

    return forecast


def _state(history: History, protocol: Protocol, span: int) -> np.ndarray:
    """The states of a run, with any velocities from quartics through `span` samples."""
    if not protocol.positions:
        return history.ys
    step = float(np.median(np.diff(history.ts)))
    smooth = lambda k: scipy.signal.savgol_filter(history.ys, span, 4, k, step, axis=0)
    return np.hstack([np.asarray(smooth(k)) for k in (0, 1)])
