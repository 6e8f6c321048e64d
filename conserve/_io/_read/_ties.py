"""Rows of one run at one time: copies, a step, a rounded clock, or replicates."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ._context import Context


class Run(NamedTuple):
    """`values` has an array for each of "states", "derivatives", "errors", "inputs"."""

    label: str
    lines: np.ndarray
    ts: np.ndarray
    values: dict[str, np.ndarray]


def settle_ties(run: Run, context: Context) -> Run:
    tied, choice = np.diff(run.ts) == 0, context.options.replicates
    if not tied.any() or choice == "keep":
        return run
    later = run.lines[1:][tied]
    steps = np.nan_to_num(np.diff(run.values["states"], axis=0))
    # A switch that was not named as an input changes only at the ties.
    moving = steps[~tied].any(axis=0)
    if not steps[tied][:, moving].any() and (moving.any() or not steps.any()):
        inputs = np.diff(run.values.get("inputs", run.ts[:, None]), axis=0)
        switched = (steps.any(axis=1) | np.nan_to_num(inputs).any(axis=1))[tied]
        context.note("an input steps at {lines} (see inputs=)", later[switched])
        context.skip(later[~switched], "a copy of another row")
        return _merged(run, context, "last")
    if choice is None:
        disordered = np.any(np.diff(run.lines) < 0)
        smooth, persistent = _patterns(steps[:, moving], tied)
        ts = _even_clock(run.ts, smooth) if smooth or not persistent else None
        if ts is not None and not disordered:
            context.note("times are rounded until they collide, so they were made even")
            return run._replace(ts=ts)
        if disordered or smooth or persistent:
            i = np.argmax(tied & steps.any(axis=1))
            raise ValueError(
                f"{context.word} {run.lines[i]} and {context.word} {run.lines[i + 1]} "
                f"have the same time, {run.ts[i]}, in one run, and seem no replicates. "
                "Tell them apart with run=, backwards='split' or variable=, pass "
                "time_step= if the clock is coarse, or else replicates='mean'."
            )
    context.note("averaged the replicates at {lines} (see replicates=)", later)
    return _merged(run, context, "mean")


def _patterns(steps: np.ndarray, tied: np.ndarray) -> tuple[bool, bool]:
    """Whether the motion goes on through the ties, and whether their rows keep apart.

    Replicates differ by independent errors. Then a step within a tie is anticorrelated
    with the next step, and uncorrelated with the same step at the next time.
    """

    def correlation(a: np.ndarray, b: np.ndarray) -> float:
        values = np.sum(a * b, 0) / np.sqrt(np.sum(a * a, 0) * np.sum(b * b, 0))
        return float(np.median(np.nan_to_num(values))) if len(a) > 5 and a.size else 0.0

    near = tied[1:] | tied[:-1]
    # The points of a grid are smooth too, but jump back between times.
    jumps = np.mean(steps[~tied] ** 2, 0) > 25 * np.mean(steps[tied] ** 2, 0)
    smooth = correlation(steps[1:][near], steps[:-1][near]) > 0.5 and not jumps.any()
    first = steps[tied & ~np.r_[False, tied[:-1]]]
    return smooth, correlation(first[1:], first[:-1]) > 0.9


def _even_clock(ts: np.ndarray, smooth: bool) -> np.ndarray | None:
    """The line through the times against their index, if rounding explains the rest."""
    ticks, index, counts = np.unique(ts, return_inverse=True, return_counts=True)
    # Noise can hide the motion, but replicates are few, and their counts have no beat.
    beats = np.count_nonzero(np.diff(counts)) > 10 or counts.max() > 20
    if len(ticks) < 3 or not (smooth or beats):
        return None
    gaps = np.diff(ticks)
    resolution = np.maximum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])[index]
    mean = lambda x: np.sum(x / resolution**2) / np.sum(resolution**-2)
    k, elapsed = np.arange(len(ts)) - mean(np.arange(len(ts))), ts - ts[0]
    line = mean(elapsed) + k * mean(k * elapsed) / mean(k * k)
    return ts[0] + line if np.all(abs(line - elapsed) < 0.75 * resolution) else None


def _merged(run: Run, context: Context, how: str) -> Run:
    """One row for each time, or two where an input that is interpolated steps."""
    new = np.diff(run.ts, prepend=np.nan) != 0
    if "inputs" in run.values and not context.options.hold_inputs:
        steps = np.nan_to_num(np.diff(run.values["inputs"], axis=0)).any(axis=1)
        new[1:] |= steps & (run.ts[1:] > run.ts[0])
    groups = lambda x: pd.DataFrame(x).groupby(np.cumsum(new))
    values = {role: groups(x).agg(how).to_numpy() for role, x in run.values.items()}
    if "inputs" in values:
        values["inputs"] = groups(run.values["inputs"]).last().to_numpy()
    if how == "mean" and "errors" in values:
        ys, sigma = run.values["states"], run.values["errors"]
        weights = np.where(np.isnan(ys), np.nan, sigma**-2.0)
        total = groups(weights).sum(min_count=1).to_numpy()
        values["states"] = groups(weights * ys).sum().to_numpy() / total
        values["errors"] = total**-0.5
    return Run(run.label, run.lines[new], run.ts[new], values)
