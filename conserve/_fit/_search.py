"""Choosing a field by its forecasts of held-out data."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._estimate import Problem, Solution
from .._estimate._integrate import flow
from .._fields import AbstractKind, Candidate, Context
from ._dynamics import Dynamics, Latent
from ._held_out import FEWEST_STRETCHES, Errors, HeldOut
from ._network import Training, add_network

# The field's rates are taken at so many states.
_RATE_STATES = 20
# Forecasts are adequate if they err by less than this share of the spread, beside the
# noise.
_ADEQUATE = 0.01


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


def choose_field(
    kinds: Sequence[type[AbstractKind]],
    problem: Problem,
    held_out: HeldOut | None,
    latent: Latent,
    context: Context,
) -> Choice:
    """The first field that leaves only noise, or else the one that forecasts best."""

    def judge(candidate: Candidate) -> Choice:
        field = candidate.estimate.field
        assert isinstance(field, AbstractKind)
        dynamics = lift(field, latent, problem, context)
        if held_out is None:
            return Choice(candidate, dynamics, None, None)
        starts = held_out.starts(dynamics)
        return Choice(candidate, dynamics, starts, held_out.errors(dynamics, starts))

    def stays(old: Choice, new: Candidate) -> bool:
        """A balance holds beyond the data too, so only an exact field is worth it."""
        if new.balanced or new.estimate.exact or not old.candidate.balanced:
            return False
        if held_out is None or old.errors is None:
            return True
        excess = old.errors.columns() ** 2 - held_out.floor.columns() ** 2
        return bool(np.nanmax(excess) < _ADEQUATE**2)

    best = None
    for candidate in (c for kind in kinds for c in kind.propose(problem, context)):
        if best is not None and stays(best, candidate):
            continue
        choice = judge(candidate)
        if best is None or _replaces(choice, best):
            best = choice
        if _is_final(best):
            break
    assert best is not None
    return best


def _is_final(choice: Choice) -> bool:
    failures = choice.errors and choice.errors.failures
    return choice.candidate.estimate.exact and not failures


def with_network(
    choice: Choice,
    errors: Errors | None,
    laws: tuple[Callable, float] | None,
    problem: Problem,
    held_out: HeldOut | None,
    context: Context,
    key: PRNGKeyArray,
    training: Training,
) -> Choice | None:
    """`choice` and a network, if that clearly lowers its held-out `errors`.

    Both old and new errors are with the projection onto `laws`, which are a function of
    `x` and its damping. The network is trained through that.

    Raises:
        FloatingPointError: Training diverged.
    """
    if held_out is None or errors is None or len(held_out.rows) < FEWEST_STRETCHES:
        return None
    if (
        _is_final(choice)
        or choice.candidate.balanced
        or not held_out.floor.beats(errors)
    ):
        return None
    field = add_network(choice.dynamics, laws, problem, context, key, training)
    # The network rests on the field as it is, so more data do not refit that.
    estimate: Solution = choice.candidate.estimate._replace(field=field)
    dynamics = lift(field, choice.dynamics.latent, problem, context)
    starts = held_out.starts(dynamics)
    h, damping = laws or (None, 0.0)
    lower = held_out.errors(dynamics, starts, h, damping)
    richer = Choice(Candidate(estimate, lambda _: estimate), dynamics, starts, lower)
    return richer if lower.beats(errors) else None


def _replaces(new: Choice, old: Choice) -> bool:
    """A later field must be clearly better, or a shorter kind and no worse."""
    size = lambda choice: len(choice.dynamics.field.parameters)
    shorter = type(new.dynamics.field) is not type(old.dynamics.field) and size(
        new
    ) < size(old)
    if new.errors is None or old.errors is None:
        return shorter
    return new.errors.beats(old.errors) or (
        shorter and not old.errors.beats(new.errors)
    )
