"""Choosing a field by its forecasts of held-out data."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._estimate import Problem
from .._estimate._integrate import flow
from .._fields import KINDS, AbstractKind, Candidate, Context, Mechanisms
from .._fields._functions import compose
from ._dynamics import Dynamics, Latent
from ._held_out import FEWEST_STRETCHES, Errors
from ._laws import Decision, Laws
from ._network import Training, add_network
from ._setting import Setting

# The field's rates are taken at so many states.
_RATE_STATES = 20
# Forecasts are adequate if they err by less than this share of the spread, beside the
# noise.
_ADEQUATE = 0.01
# A network is worth its training if forecasts err by so many times the noise.
_ROOM = 3.0
# States move at random if process noise makes this share of their changes.
_RANDOM = 0.8


class Choice(NamedTuple):
    """A field, and how it does on held-out data if there are any.

    Attributes:
        starts: The held-out stretches' first states, as this field estimates them.
    """

    candidate: Candidate
    dynamics: Dynamics
    starts: Float[np.ndarray, "stretches latent"] | None
    errors: Errors | None


def lift(
    field: AbstractKind, latent: Latent, problem: Problem, context: Context
) -> Dynamics:
    """What principal components do not resolve decays as fast as any of them."""
    rate = 0.0
    if context.coordinates.reduced:
        some = problem.take(
            np.arange(0, len(problem.guess), 1 + len(problem.guess) // _RATE_STATES)
        )
        us, z = some.samples.us, some.guess
        jacobians = flow(
            field, z, us, us, np.zeros(len(z)), np.ones(z.shape[1]), parameters=False
        ).jacobian
        rate = np.median(
            np.abs(np.linalg.eigvals(np.nan_to_num(jacobians))).max(axis=1)
        )
    return Dynamics(latent, field, context.observations.moving * rate)


def tested(candidate: Candidate, setting: Setting) -> Choice:
    """With its errors on the held-out data."""
    field, held_out = candidate.estimate.field, setting.held_out
    assert isinstance(field, AbstractKind)
    dynamics = lift(field, setting.latent, setting.seen, setting.context)
    if held_out is None:
        return Choice(candidate, dynamics, None, None)
    starts = held_out.starts(dynamics)
    return Choice(candidate, dynamics, starts, held_out.errors(dynamics, starts))


def choose_field(setting: Setting, mechanisms: Mechanisms, balanced: bool) -> Choice:
    """The first field that is final, or else the one that forecasts best.

    Args:
        setting: The data.
        mechanisms: One source of candidates, beside the kinds of field.
        balanced: Whether `discover` found a balance with them.
    """
    context, _, _, problem, held_out, _ = setting

    def holds(choice: Choice) -> bool:
        """A balance holds beyond the data too, so only an exact field is worth it."""
        if held_out is None or choice.errors is None or not choice.candidate.balanced:
            return choice.candidate.balanced
        excess = choice.errors.columns() ** 2 - held_out.floor.columns() ** 2
        return bool(np.nanmax(excess) < _ADEQUATE**2)

    sources = [kind.propose(problem, context) for kind in KINDS.values()]
    if not context.coordinates.reduced:
        # Many terms can leave white residuals too, and would then end the search.
        first = balanced or context.observations.velocities
        sources.insert(
            0 if first else len(sources), mechanisms.candidates(problem, balanced)
        )
    best = None
    for source in sources:
        # Only an exact formula can rival a balance that `discover` found.
        for candidate in itertools.islice(source, 1 if best and balanced else None):
            rivals = candidate.balanced or candidate.estimate.exact
            if best is None or rivals or not (balanced or holds(best)):
                choice = tested(candidate, setting)
                best = choice if best is None or _replaces(choice, best) else best
            if _is_final(best):
                return best
        # What a balance leaves, if it needs no process noise, is the instrument's.
        if best and best.candidate.balanced and best.candidate.estimate.deterministic:
            break
    assert best is not None
    return best


def _is_final(choice: Choice) -> bool:
    failures = choice.errors and choice.errors.failures
    return choice.candidate.estimate.exact and not failures


def with_network(
    choice: Choice,
    laws: Laws,
    decision: Decision,
    damping: float,
    setting: Setting,
    key: PRNGKeyArray,
    training: Training,
) -> tuple[Choice, Decision]:
    """`choice` and a network, if that clearly lowers its held-out errors.

    Both old and new errors are with the projection onto the laws that are enforced. The
    network is trained through that.
    """
    (context, latent, _, problem, held_out, _), (mask, reasons, errors, _) = (
        setting,
        decision,
    )
    if held_out is None or errors is None or len(held_out.rows) < FEWEST_STRETCHES:
        return choice, decision
    estimate, _, balanced = choice.candidate
    # If one solution explains each run, a network could only learn the instrument.
    if balanced or (estimate.deterministic and not errors.failures):
        return choice, decision
    if np.isfinite(estimate.deviance) and estimate.process_noise.min() > _RANDOM:
        return choice, decision
    if not errors.failures and errors.against(held_out.floor)[0] < np.log(_ROOM):
        return choice, decision
    c, h = context.coordinates, None
    if mask.any():
        h = compose(laws.take(mask).function, c.origin, np.diag(c.scale))
    try:
        kept = h and (h, damping)
        field = add_network(choice.dynamics, kept, problem, context, key, training)
    except FloatingPointError:
        note = "A network was tried, but its training diverged."
        return choice, decision._replace(notes=(note,))
    # The network rests on the field as it is, so more data do not refit that.
    estimate, dynamics = (
        estimate._replace(field=field),
        lift(field, latent, problem, context),
    )
    starts = held_out.starts(dynamics)
    lower = held_out.errors(dynamics, starts, h, damping)
    if not lower.beats(errors):
        return choice, decision
    trained = "the network was trained to keep it"
    reasons = [trained if m else x for m, x in zip(mask, reasons, strict=True)]
    richer = Choice(Candidate(estimate, lambda _: estimate), dynamics, starts, lower)
    return richer, Decision(mask, reasons, lower)


def _replaces(new: Choice, old: Choice) -> bool:
    """A later field must be clearly better, or else be shorter and no worse."""
    a, b = new.dynamics.field, old.dynamics.field
    shorter, alike = len(a.parameters) < len(b.parameters), type(a) is type(b)
    if new.errors is None or old.errors is None:
        return shorter and not alike
    if shorter and alike:
        return new.errors.beats(old.errors) or new.errors.against(old.errors)[0] < 0
    return new.errors.beats(old.errors) or (
        shorter and not old.errors.beats(new.errors)
    )
