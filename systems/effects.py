"""What an imperfect instrument does to a signal."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.signal
from jaxtyping import Bool, Float
from scipy.interpolate import CubicSpline

Runs = Float[np.ndarray, "runs times columns"]

SENTINEL = -9999.0
# Each imperfection has a chance of one in three, and then takes one of its variants,
# with a size that is uniform in this range. Sizes are shares of a column's standard
# deviation, except where noted.
IMPERFECTIONS = (
    {"autoregressive": (0.003, 0.02), "moving average": (0.003, 0.02)},
    {"rounding": (0.005, 0.08)},
    # The rise of a line, and the amplitude of a sine.
    {"linear drift": (0.005, 0.03), "sine drift": (0.005, 0.03)},
    {"ripple": (0.005, 0.03)},
    # The share of the cells, and the number of rows.
    {"outliers": (0.02, 0.02), "sentinels": (5, 5)},
    # A share of the largest distance from the mean.
    {"clipping": (0.9, 0.9)},
    # A share of the length of the motion.
    {"rest before": (0.0, 1.0), "rest after": (0.0, 1.0)},
    # A share of a step.
    {"clock": (0.1, 0.1)},
)
EFFECTS = tuple(name for variants in IMPERFECTIONS for name in variants)


class Recording(NamedTuple):
    """A signal as an instrument wrote it.

    Attributes:
        ts: The times as written, which are even.
        ys: The values as written.
        bad: Which of those are outliers or sentinels.
        moving: The samples that are not at rest.
        error: The RMS error of the values, in the columns' standard deviations, without
            the bad values, the clipping and the clock.
    """

    ts: Float[np.ndarray, " times"]
    ys: Runs
    bad: Bool[np.ndarray, "runs times columns"]
    moving: slice
    error: float


def draw_effects(rng: np.random.Generator) -> dict[str, float]:
    """The size of each effect that an instrument has."""
    effects = {}
    for variants in IMPERFECTIONS:
        if rng.random() < 1 / 3:
            name = list(variants)[rng.integers(len(variants))]
            low, high = variants[name]
            effects[name] = float(rng.uniform(low, high))
    return effects


def record(
    rng: np.random.Generator,
    runs: Sequence[CubicSpline],
    samples: int,
    noise: float,
    effects: Mapping[str, float],
) -> Recording:
    """Sample `runs`, which start at time zero and end together.

    Args:
        rng: Draws the errors, and the effects' shapes.
        runs: The true columns, as functions of time.
        samples: How many fall within the motion.
        noise: The white noise, as a share of each column's standard deviation.
        effects: The size of any of `EFFECTS`.
    """
    size = dict.fromkeys(EFFECTS, 0.0) | dict(effects)
    duration = runs[0].x[-1]
    step = duration / (samples - 1)
    before, after = (round(size[f"rest {x}"] * samples) for x in ("before", "after"))
    ticks, moving = np.arange(before + samples + after), slice(before, before + samples)
    late = size["clock"] * rng.uniform(-1, 1, (len(runs), len(ticks)))
    times = np.clip((ticks - before + late) * step, 0, duration)
    true = np.stack([run(ts) for run, ts in zip(runs, times, strict=True)])
    mean, spread = true[:, moving].mean((0, 1)), true[:, moving].std((0, 1))

    ys = true + spread * _errors(rng, true.shape, _frequency(true[:, moving]), size)
    ys += spread * noise * rng.normal(size=ys.shape)
    rounding = size["rounding"] * spread
    error = np.hypot(
        np.mean(((ys - true) / spread) ** 2) ** 0.5, size["rounding"] / 12**0.5
    )
    if size["clipping"]:
        limit = size["clipping"] * np.abs(true - mean).max((0, 1))
        ys = np.clip(ys, mean - limit, mean + limit)
    bad = rng.random(ys.shape) < size["outliers"]
    ys += bad * spread * rng.choice([-1, 1], ys.shape)
    if size["rounding"]:
        ys = rounding * np.round(ys / rounding)
    if rows := round(size["sentinels"]):
        run, first, column = rng.integers([len(ys), len(ticks) - rows, ys.shape[2]])
        cells = run, slice(first, first + rows), column
        ys[cells], bad[cells] = SENTINEL, True
    return Recording(ticks * step, ys, bad, moving, float(error))


def _errors(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    frequency: float,
    size: Mapping[str, float],
) -> Runs:
    """The additive effects, for a motion of `frequency` cycles a sample."""
    runs, times, columns = shape
    ticks, each = np.arange(times)[:, None], (runs, 1, columns)
    sine = lambda cycles: np.sin(2 * np.pi * (cycles * ticks + rng.random(each)))

    def filtered(numerator: Sequence[float], denominator: Sequence[float]) -> Runs:
        # The filter forgets its start within the samples that are discarded.
        white = rng.normal(size=(runs, 300 + times, columns))
        return np.asarray(scipy.signal.lfilter(numerator, denominator, white, 1))[
            :, 300:
        ]

    rho, width = rng.uniform(0.5, 0.97), rng.integers(3, 10, endpoint=True)
    shapes = {
        "autoregressive": filtered([(1 - rho**2) ** 0.5], [1, -rho]),
        "moving average": filtered([width**-0.5] * width, [1]),
        "linear drift": rng.choice([-1, 1], each) * ticks / (times - 1),
        "sine drift": sine(rng.uniform(0.25, 1, each) / times),
        "ripple": sine(rng.uniform(3, 12) * frequency),
    }
    return np.sum([size[name] * x for name, x in shapes.items()], axis=0)


def _frequency(ys: Runs) -> float:
    """The peak of the periodogram, in cycles a sample."""
    standard = (ys - ys.mean(1, keepdims=True)) / ys.std((0, 1))
    power = np.sum(np.abs(np.fft.rfft(standard, axis=1)) ** 2, axis=(0, 2))
    return float(np.fft.rfftfreq(ys.shape[1])[np.argmax(power)])
