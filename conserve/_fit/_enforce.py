"""From a chosen field and its laws to a model."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from .._discover import Discovery
from .._discover._discovery import qualified
from .._discover._notes import Advice, Detail, adequacy, oscillations
from .._estimate import Problem, Solution
from .._estimate._marquardt import root
from .._fields import AbstractKind, Context, NeuralField
from .._terms import Expansion, stack
from .._terms._text import short
from . import _laws
from ._conditioning import Conditioned
from ._dynamics import split_coordinates
from ._held_out import FEWEST_RUNS, Errors
from ._hidden import expectation, lifted
from ._laws import Decision, Laws, Mask
from ._model import Model, Uncertainty, sealed
from ._modes import modal
from ._report import INEXACT, POOR, Report, Row
from ._search import Choice
from ._setting import Setting

_FEW_RUNS = (
    "With so few runs, other equations may fit as well as these, and differ away from "
    "the runs."
)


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
    setting: Setting,
) -> Decision:
    """Laws that were not `found` by `discover`, or are `required`, are all enforced."""
    context, _, problem, _, held_out, _ = setting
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


def assemble(
    choice: Choice,
    laws: Laws,
    decision: Decision,
    found: Discovery | None,
    damping: float,
    setting: Setting,
) -> Model:
    """Fit the field to all the data, and put it together with the chosen laws."""
    context, problem = setting.context, setting.problem
    observations, coordinates = context.observations, context.coordinates
    mask, reasons, final, notes = decision
    estimate = _on_all_data(choice, problem) if final else choice.candidate.estimate
    if (conditioned := _built_in(laws, mask, estimate, problem, context)) is None:
        estimate = _laws.with_linear_laws(laws.take(mask), estimate, coordinates)
    error, doubts = None, ()
    if final:
        sizes = final.columns() * coordinates.scale
        error = tuple(None if np.isnan(e) else float(e) for e in sizes)
        shares = (sizes / observations.spread)[observations.moving]
        doubts = _doubts(final.failures, float(np.nanmean(shares**2)), estimate)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    # Advice on the count is of no use where no law was found on a few runs.
    few = problem.samples.run[-1] + 1 < FEWEST_RUNS
    quiet = Detail | Advice if few and not mask.any() else Detail
    told = [x for x in found.notes if not isinstance(x, quiet)] if found else []
    caveats = _caveats(choice, estimate, coordinates.time, few and not mask.any())
    notes = (*doubts, *told, *(caveats if not doubts else ()), *notes)
    field, h, uncertainty = _joined(estimate, laws.take(mask), conditioned)
    if found is None:
        texts = [f"output {i + 1} of the given function" for i in range(len(mask))]
        texts, verdicts = (
            laws.texts or texts,
            ["conserved" if laws.texts else "given"] * len(mask),
        )
    else:
        named, names = np.array(found._short, bool), observations.names
        texts = np.array(
            _laws.written(found.invariants, laws.errors, named, names), object
        )
        if (
            uncertainty is not None
            and uncertainty.laws is not None
            and isinstance(h, Expansion)
        ):
            texts[mask] = _laws.written(
                h, np.linalg.norm(uncertainty.laws, axis=2), named[mask], names
            )
        texts = list(map(qualified, texts, found.evidence))
        verdicts = [e.verdict for e in found.evidence]
    rows = zip(texts, verdicts, mask.tolist(), reasons, strict=True)
    ranged = np.hstack([observations.guess, observations.samples.us])
    report = Report(
        tuple(Row(*row) for row in rows),
        error,
        setting.description,
        tuple(dict.fromkeys(notes)),
    )
    model = Model(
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
        _as_fitted=report,
    )
    return sealed(model)


def with_hidden(
    choice: Choice, found: Discovery | None, damping: float, setting: Setting
) -> Model:
    """The model of a field with hidden states, whose laws may be its modes' energies.

    `found` is `None` if no law is wanted.
    """
    c, wanted = setting.context.coordinates, found is not None
    estimate = _on_all_data(choice, setting.problem)
    estimate, modes, h = modal(estimate, c) or (estimate, [], None)
    choice = choice._replace(
        candidate=choice.candidate._replace(refit=lambda _: estimate)
    )
    if found is not None and found.n_invariants and h is None:
        # What the columns alone suggested of their dynamics no longer holds.
        found = dataclasses.replace(lifted(found, setting), notes=())
        laws = Laws.discovered(found)
        decision = decide(choice, laws, found, False, damping, setting)
    else:
        h = h if h is not None and wanted else stack([], c.origin, c.scale)
        found, count = None, len(h.coefficients)
        periods = [short(mode.period) for mode in modes if mode.decay_time == np.inf]
        texts = [f"the energy of the mode of period {x}" for x in periods[:count]]
        laws = Laws.given(h, count)._replace(texts=tuple(texts))
        decision = Decision(np.ones(count, bool), [_laws.KEPT] * count, choice.errors)
    decision = decision._replace(notes=tuple(oscillations(modes)))
    model = assemble(choice, laws, decision, found, damping, setting)
    extent, size = np.array(model._range), len(model.names)
    part = slice(size - len(setting.problem.hidden), size)
    extent[:, part] = np.quantile(c.decode(estimate.states)[:, part], [0, 1], axis=0)
    return dataclasses.replace(
        model, _range=extent, _hidden=expectation(choice, setting)
    )


def _doubts(failures: int, unexplained: float, estimate: Solution) -> tuple[str, ...]:
    """Why not to trust forecasts that leave this share of the held-out variance."""
    if failures:
        return (f"{POOR}: {failures} held-out rollouts failed.",)
    # Right equations forecast chaos no better.
    if unexplained > 1 / 2 and not estimate.exact:
        share = short(100 * unexplained**0.5, 2)
        return (f"{POOR}: it cannot forecast, and errs by {share} % of the spread.",)
    if unexplained > 1:
        return (
            "This model forecasts the held-out data no better than their mean does.",
        )
    return ()


def _caveats(
    choice: Choice, estimate: Solution, time: float, few: bool
) -> Iterator[str]:
    if isinstance(estimate.field, NeuralField):
        return
    if not estimate.exact and np.isfinite(estimate.residual):
        yield adequacy(estimate, time)
    if choice.candidate.balanced:
        return
    if not estimate.deterministic:
        yield INEXACT
    elif few:
        yield _FEW_RUNS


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
