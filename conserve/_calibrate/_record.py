"""All that a calibration found, as numbers and text, and how it is printed."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._data._trajectories import Trajectories
from .._estimate._continuation import Outcome
from .._estimate._errors import Errors
from .._estimate._linearisation import States
from .._estimate._marquardt import RESULTS, Vector
from .._estimate._uncertainty import Uncertainty, curvature
from .._estimate._variances import correlated
from ._options import PARTS
from ._parameters import Mask
from ._starts import Starts


class Record(NamedTuple):
    """The numbers of a calibration. It holds no code, and so can be saved.

    Attributes:
        names: The parameters'.
        bounds: Their lower and upper bounds.
        weights: Those that are a network's.
        determined: How many weights the data determine.
        undetermined: The other parameters that the data do not determine.
        errors: With each column's typical `floor`, and no single cells.
        noise: Each column's standard deviation, all parts together.
        ts: The data's times, with the runs end to end.
        edges: Where each run begins in `ts`, and where the last ends.
        starts: Each run's state at its `t0`.
        cells: How many measured values counted.
        single: Whether `y0` was one state.
        outliers: The sample and the column of each.
        reached: The log-likelihood that each start led to, with the prior's share.
    """

    names: tuple[str, ...]
    parameters: Vector
    bounds: Float[np.ndarray, "2 parameters"]
    weights: Mask
    determined: float
    undetermined: Mask
    uncertainty: Uncertainty
    errors: Errors
    noise: Float[np.ndarray, " columns"]
    ts: Float[np.ndarray, " samples"]
    edges: Int[np.ndarray, " edges"]
    states: States
    starts: Float[np.ndarray, "runs state"]
    single: bool
    outliers: Int[np.ndarray, "outliers 2"]
    result: RESULTS
    log_likelihood: float
    reached: Float[np.ndarray, " starts"]
    cells: int
    stiff: bool
    columns: tuple[str, ...]
    input_names: tuple[str, ...]
    hold_inputs: bool
    warnings: tuple[str, ...]

    @property
    def at_bound(self) -> Mask:
        """The parameters that sit on a bound."""
        lower, upper = self.bounds
        near = 1e-12 * np.abs(self.parameters)
        return (self.parameters <= lower + near) | (self.parameters >= upper - near)


def record(
    outcome: Outcome,
    reached: Sequence[float],
    names: Sequence[str],
    starts: Starts,
    measured: Bool[np.ndarray, " samples"],
    data: Trajectories,
) -> Record:
    """What `outcome` says, at the samples that were `measured`."""
    point, uncertainty = outcome.point, curvature(outcome.point)
    samples, prior, errors = point.samples, point.prior, point.errors
    parameters, seen = point.model.parameters, ~np.isnan(samples.ys)
    size = np.maximum(np.abs(parameters), prior.scale)
    cells = np.sqrt(
        np.mean(
            (errors.cells + 0 * point.levels) ** 2, axis=0, where=seen | ~seen.any(0)
        )
    )
    return Record(
        names=tuple(names),
        parameters=parameters,
        bounds=np.stack([prior.lower, prior.upper]),
        weights=prior.weights,
        determined=point.determined,
        undetermined=~prior.weights & ~(uncertainty.errors < 10 * size),
        uncertainty=uncertainty,
        errors=errors._replace(floor=errors.floor * cells, cells=1.0, rejected=False),
        noise=point.deviations,
        ts=samples.ts[measured],
        edges=samples.take(measured).starts,
        states=point.states[measured],
        starts=point.states[samples.starts[:-1]],
        single=starts.single,
        outliers=np.argwhere((seen & errors.rejected)[measured]),
        result=outcome.result,
        log_likelihood=-point.deviance / 2,
        reached=-np.array(reached) / 2,
        cells=point.count,
        stiff=point.model.stiff,
        columns=data.names,
        input_names=data.input_names,
        hold_inputs=data.hold_inputs,
        warnings=_warnings(outcome, data.names),
    )


def table(record: Record, state_names: Sequence[str]) -> str:
    """The estimates with their errors, then the noise, then any doubts."""
    r, runs = record, len(record.starts)
    remarks = np.select(
        [r.undetermined, r.at_bound], ["not determined", "at a bound"], ""
    )
    columns = r.names, r.parameters, r.uncertainty.errors, remarks
    rows = [
        row
        for row, weight in zip(zip(*columns, strict=True), r.weights, strict=True)
        if not weight
    ]
    if runs == 1:
        limit = 10 * np.maximum(np.abs(r.starts[0]), np.abs(r.states).max(axis=0))
        for j in np.flatnonzero((errors := r.uncertainty.start_errors[0]) > 0).tolist():
            remark = "not determined" * bool(errors[j] > limit[j])
            rows.append((state_names[j], r.starts[0, j], errors[j], remark))
    lines = [
        f"Calibrated on {r.cells:,} values in {runs} run{'s' * (runs > 1)}: "
        f"{'converged' if r.result == RESULTS.successful else 'NOT CONVERGED'}, "
        f"log-likelihood {r.log_likelihood:.6g}.",
        *_aligned(rows),
    ]
    if r.weights.any():
        lines.append(
            f"The data determine {r.determined:.0f} of {r.weights.sum()} weights."
        )
    for keyword, part in PARTS.items():
        sizes = getattr(r.errors, part)
        of = [f"y{x[2:]}" for x in state_names] if part == "process" else r.columns
        if part in r.errors.estimated or sizes.any():
            listed = _listed(
                [f"{name} {x:.3g}" for name, x in zip(of, sizes, strict=True)]
            )
            how = "estimated" if part in r.errors.estimated else "stated"
            how = "" if part == "step" else f" ({how})"
            lines.append(f"{keyword.replace('_', ' ').capitalize()}{how}: {listed}.")
    if "rejected" in r.errors.estimated:
        lines.append(f"Outliers left out: {len(r.outliers)}.")
    if len(r.reached) > 1:
        hits = np.sum(r.reached > r.reached.max() - 0.5)
        lines.append(f"{hits} of {len(r.reached)} starts reached this maximum.")
    return "\n".join([*lines, *(textwrap.fill(note, 88) for note in r.warnings)])


def _aligned(rows: Sequence[tuple], most: int = 30) -> list[str]:
    """The first rows, and those of the rest that have a remark."""
    shown = [row for i, row in enumerate(rows) if i < most or row[3]][: 2 * most]
    cells = [("", "estimate", "std. error", "")]
    cells += [
        (name, _to_digits(x, e), f"{e:.2g}", remark) for name, x, e, remark in shown
    ]
    a, b, c, _ = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = [f"  {w:{a}}  {x:>{b}}  {y:>{c}}  {z}".rstrip() for w, x, y, z in cells]
    rest = len(rows) - len(shown)
    return lines * bool(rows) + [f"  and {rest} more"] * bool(rest)


def _to_digits(value: float, error: float) -> str:
    """`value`, as far as the second digit of its `error`."""
    if not (value and 0 < error < np.inf):
        return f"{value:.6g}"
    digits = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2
    return f"{value:#.{int(np.clip(digits, 3, 12))}g}".removesuffix(".")


def _listed(items: Sequence[str]) -> str:
    return ", ".join(items[:8]) + ", ..." * (len(items) > 8)


def _warnings(outcome: Outcome, columns: Sequence[str]) -> tuple[str, ...]:
    point, notes = outcome.point, []
    if outcome.result != RESULTS.successful:
        more = outcome.result == RESULTS.max_steps_reached
        notes.append(
            f"The fit did not converge: {outcome.result.value}. This is the best point "
            f"reached. Try {'a larger `max_steps`, ' * more}other first parameters, "
            "more "
            '`starts`, or `process_noise="auto"` if the model is only roughly right.'
        )
    elif (found := correlated(point)).any():
        keyword = (
            "process_noise"
            if point.errors.correlation[found].all()
            else "autocorrelation"
        )
        notes.append(
            "The residuals of "
            f"{_listed([columns[j] for j in np.flatnonzero(found).tolist()])} are "
            "correlated in time, so the standard errors are too small. If that is the "
            f'instrument\'s doing, pass `{keyword}="auto"`. Otherwise the model lacks '
            "something, or this is a local minimum, which more `starts` may escape."
        )
    if point.model.singular > 0.01:
        notes.append(
            f"The field has no finite derivative for {point.model.singular:.0%} of the "
            "time, so the estimate and its errors may be wrong. Keep the arguments of "
            "roots and logarithms above zero, as in `jnp.sqrt(jnp.maximum(y, 1e-12))`."
        )
    return tuple(notes)
