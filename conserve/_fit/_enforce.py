"""From a chosen field and its laws to a model."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._discover import Discovery
from .._discover._discovery import qualified
from .._estimate import Problem, Solution
from .._estimate._marquardt import root
from .._fields import AbstractKind, Context, NeuralField
from .._terms import Expansion
from . import _laws
from ._conditioning import Conditioned
from ._dynamics import split_coordinates
from ._held_out import FEWEST_RUNS, Errors, HeldOut
from ._laws import Laws, Mask
from ._model import Model, Uncertainty
from ._report import INEXACT, Law, Report
from ._search import Choice

_FEW_RUNS = (
    "With so few runs, other equations may fit as well as these, and differ away from "
    "the runs."
)


class Decision(NamedTuple):
    """Which laws are enforced and why, and the held-out errors with those."""

    mask: Mask
    reasons: list[str]
    errors: Errors | None


def _built_in(
    laws: Laws, mask: Mask, estimate: Solution, problem: Problem, context: Context
) -> Conditioned | None:
    if not mask.any() or isinstance(estimate.field, NeuralField):
        return None
    return _laws.built_in(laws.take(mask), estimate, problem, context.coordinates)


def decide(
    choice: Choice,
    laws: Laws,
    found: Discovery | None,
    required: bool,
    damping: float,
    problem: Problem,
    held_out: HeldOut | None,
    context: Context,
) -> Decision:
    """Laws that were not `found` by `discover`, or are `required`, are all enforced."""
    coordinates, tested = context.coordinates, choice.candidate.estimate

    def errors(mask: Mask) -> Errors:
        assert held_out and choice.errors and choice.starts is not None
        # Projecting changes nothing where the field keeps the laws by itself.
        if not mask.any() or keeps(mask):
            return choice.errors
        h = laws.standardised(coordinates, mask)
        return held_out.errors(choice.dynamics, choice.starts, h, damping)

    known: dict[bytes, bool] = {}

    def keeps(mask: Mask) -> bool:
        if mask.tobytes() not in known:
            known[mask.tobytes()] = (
                _built_in(laws, mask, tested, problem, context) is not None
            )
        return known[mask.tobytes()]

    mask = np.ones(len(laws.covariances), bool)
    reasons = ["always enforced" if found is None else "the count was given"] * len(
        mask
    )
    if found is not None and not required:
        mask, reasons = _laws.choose(
            found, keeps, errors if held_out else None, tested.exact
        )
    return Decision(mask, reasons, errors(mask) if held_out else None)


def enforce(
    choice: Choice,
    laws: Laws,
    decision: Decision,
    found: Discovery | None,
    damping: float,
    problem: Problem,
    context: Context,
) -> Model:
    """Fit the field to all the data, and put it together with the chosen laws."""
    observations, coordinates = context.observations, context.coordinates
    (mask, reasons, final), error, notes = decision, None, ()
    if final:
        error = tuple(
            None if np.isnan(e) else float(e)
            for e in final.columns() * coordinates.scale
        )
        if final.failures:
            notes = (
                f"Do not trust this model: {final.failures} held-out rollouts failed.",
            )
        elif (
            np.nanmean(
                (final.columns() * coordinates.scale / observations.spread)[
                    observations.moving
                ]
                ** 2
            )
            > 1
        ):
            notes = (
                "This model forecasts the held-out data no better than their mean "
                "does.",
            )
        for note in notes:
            warnings.warn(note, stacklevel=3)

    estimate = _on_all_data(choice, problem) if final else choice.candidate.estimate
    if (conditioned := _built_in(laws, mask, estimate, problem, context)) is None:
        estimate = _laws.with_linear_laws(laws.take(mask), estimate, coordinates)
    if not estimate.exact and not isinstance(estimate.field, NeuralField):
        notes = (*notes, INEXACT)
    elif problem.samples.run[-1] + 1 < FEWEST_RUNS:
        notes = (*notes, _FEW_RUNS)
    field, h, uncertainty = _joined(estimate, laws.take(mask), conditioned)
    if found is None:
        texts = [f"output {i + 1} of the given function" for i in range(len(mask))]
        verdicts = ["given"] * len(mask)
    else:
        short, names = np.array(found._short, bool), observations.names
        texts = np.array(
            _laws.written(found.invariants, laws.errors, short, names), object
        )
        if (
            uncertainty is not None
            and uncertainty.laws is not None
            and isinstance(h, Expansion)
        ):
            texts[mask] = _laws.written(
                h, np.linalg.norm(uncertainty.laws, axis=2), short[mask], names
            )
        texts = list(map(qualified, texts, found.evidence))
        verdicts = [e.verdict for e in found.evidence]
    rows = zip(texts, verdicts, mask.tolist(), reasons, strict=True)
    ranged = np.hstack([observations.guess, observations.samples.us])
    return Model(
        invariants=h,
        _dynamics=dataclasses.replace(choice.dynamics, field=field),
        _units=split_coordinates(coordinates)[0],
        _range=np.stack([ranged.min(axis=0), ranged.max(axis=0)]),
        _uncertainty=uncertainty,
        n_invariants=int(mask.sum()),
        names=observations.names,
        input_names=observations.input_names,
        _hold_inputs=observations.hold_inputs,
        _velocities=observations.velocities,
        _damping=damping,
        _as_fitted=Report(tuple(Law(*row) for row in rows), error, "", notes),
    )


def _on_all_data(choice: Choice, problem: Problem) -> Solution:
    """The field refitted with the held-out data, or as it was if that fails."""
    try:
        return choice.candidate.refit(problem)
    except np.linalg.LinAlgError:
        return choice.candidate.estimate


def _joined(
    estimate: Solution, laws: Laws, conditioned: Conditioned | None
) -> tuple[AbstractKind, Callable, Uncertainty | None]:
    """The field, its invariants, and their uncertainty."""
    field, h = estimate.field, laws.function
    if conditioned is not None:
        field, factors = (
            conditioned.field,
            (conditioned.field_factor, conditioned.law_factor),
        )
        if isinstance(h, Expansion) and isinstance(conditioned.laws, Expansion):
            h = dataclasses.replace(h, coefficients=conditioned.laws.coefficients)
    elif np.isfinite(estimate.covariance).all():
        own, theirs = root(estimate.covariance), laws.factor()
        factors = (
            np.pad(own, ((0, 0), (0, theirs.shape[2]))),
            np.pad(theirs, ((0, 0), (0, 0), (own.shape[1], 0))),
        )
    else:
        factors = None
    assert isinstance(field, AbstractKind)
    uncertainty = factors and Uncertainty(
        factors[0], factors[1] if isinstance(h, Expansion) else None
    )
    return field, h, uncertainty or None
