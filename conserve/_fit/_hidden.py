"""States that were not measured: how many there are, and where they start."""

import dataclasses
import itertools
import operator
from typing import Literal

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._discover import Discovery
from .._estimate import Problem, smooth
from .._estimate._selection import penalty
from .._fields._sparse import with_hidden_states
from ._dynamics import split_coordinates
from ._search import Choice, tested
from ._setting import Setting

Hidden = int | Literal["auto"]

ADVICE = 'Hidden states would improve its forecasts: pass `hidden="auto"`.'
# The count goes up to this for each column, and ends after so many that gain nothing.
_MOST, _PATIENCE = 6, 3
# Beyond so many columns, no hidden state is tried unasked.
_FEW_COLUMNS = 3


def check(hidden: object, **others: object) -> None:
    """Refuse a bad count, or one beside `others` that cannot go with it."""
    if hidden != "auto" and (isinstance(hidden, str) or operator.index(hidden) < 0):  # pyright: ignore[reportArgumentType]
        raise ValueError(f'`hidden` must be "auto" or a count, not {hidden!r}.')
    for name in (name for name, x in others.items() if x and hidden):
        raise ValueError(
            f"`hidden` cannot be combined with `{name}`. Leave one of them out, or "
            "give your own model to `calibrate`."
        )


def choose_hidden(
    choice: Choice, setting: Setting, hidden: Hidden
) -> tuple[Choice, Setting]:
    """The fewest hidden states whose forecasts no more of them clearly improve on."""
    if hidden == 0 or (hidden == "auto" and _needs_none(choice, setting)):
        return choice, setting
    if setting.context.coordinates.reduced:
        raise ValueError(
            "These columns are reduced to principal components, which leaves no place "
            "for hidden states. Leave `hidden` out, or pass fewer columns."
        )
    best, idle = (choice, setting) if hidden == "auto" else None, 0
    most = _MOST * setting.problem.guess.shape[1]
    for count in range(1, most + 1) if hidden == "auto" else [hidden]:
        wider, idle = _widened(setting, choice, count), idle + 1
        for candidate in with_hidden_states(wider.seen, wider.context):
            trial = tested(candidate, wider)
            if best is None or _is_better(trial, best[0], wider):
                best, idle = (trial, wider), 0
        if idle >= _PATIENCE or (best and best[0].candidate.estimate.exact):
            break
    if best is None:
        raise FloatingPointError(
            f"No model with {hidden} hidden states could be fitted. Try fewer."
        )
    return best


def would_help(choice: Choice, setting: Setting) -> bool:
    """Whether a linear model with a few hidden states halves the held-out error."""
    few = setting.problem.guess.shape[1] <= _FEW_COLUMNS
    if not few or choice.errors is None or choice.candidate.estimate.deterministic:
        return False
    for count in (1, 3):
        wider = _widened(setting, choice, count)
        for candidate in itertools.islice(
            with_hidden_states(wider.seen, wider.context), 1
        ):
            errors = tested(candidate, wider).errors
            assert errors is not None
            if errors.beats(choice.errors) and errors.against(choice.errors)[
                0
            ] < -np.log(2):
                return True
    return False


def lifted(found: Discovery, setting: Setting) -> Discovery:
    """The columns' laws, as functions of the state with its hidden part."""
    h, count = found.invariants, len(setting.problem.hidden)
    size = len(h.origin)
    h = dataclasses.replace(
        h,
        terms=h.terms.after(np.eye(size, size + count)),
        origin=_padded(np.asarray(h.origin), count, 0),
        scale=_padded(np.asarray(h.scale), count, 1),
    )
    return dataclasses.replace(found, invariants=h)


def expectation(
    choice: Choice, setting: Setting
) -> Float[np.ndarray, "hidden known"] | None:
    """The regression of the hidden states on one, the columns and the inputs."""
    if not (count := len(setting.problem.hidden)):
        return None
    problem, c = setting.context.thin(setting.problem, 0), setting.context.coordinates
    states = smooth(choice.dynamics.field, problem).states
    xs, us = states @ c.decoder.T, problem.samples.us
    known = np.c_[np.ones(len(xs)), xs[:, :-count], us]
    return np.linalg.lstsq(known, xs[:, -count:])[0].T


def _needs_none(choice: Choice, setting: Setting) -> bool:
    failures = choice.errors and choice.errors.failures
    exact = choice.candidate.estimate.exact and not failures
    return exact or setting.context.coordinates.reduced


def _is_better(new: Choice, old: Choice, setting: Setting) -> bool:
    """By held-out forecasts; or by the BIC, if there are none, or chaos spoils both."""
    if new.errors is not None and old.errors is not None:
        useful = (
            min(np.nanmean(x.columns() ** 2) for x in (new.errors, old.errors)) < 1 / 2
        )
        if useful or new.errors.failures != old.errors.failures:
            return new.errors.beats(old.errors)
    price = penalty(np.isfinite(setting.seen.samples.ys).sum(), np.ones(1))[0]
    cost = lambda x: (
        x.candidate.estimate.deviance + price * len(x.dynamics.field.parameters)
    )
    return bool(cost(new) < cost(old))


def _padded(x: np.ndarray, count: int, value: float) -> np.ndarray:
    return np.concatenate([x, np.full((*x.shape[:-1], count), value, x.dtype)], -1)


def _widened(setting: Setting, choice: Choice, count: int) -> Setting:
    """With hidden states, dealt out in turn from the column that fits worst."""
    context, _, problem, seen, held_out, description = setting
    o, c, size = context.observations, context.coordinates, problem.guess.shape[1]
    pad = lambda x, value: _padded(x, count, value)
    positions = [i for i, _, _ in problem.velocities]
    order = np.argsort(-choice.candidate.estimate.process_noise[:size]).tolist()
    columns = [i for i in order if i not in positions]
    parents = (*columns, *range(size, size + count))[:count]

    def widened(p: Problem) -> Problem:
        return p._replace(
            samples=p.samples._replace(ys=pad(p.samples.ys, np.nan), dys=None),
            guess=pad(p.guess, 0),
            variance=pad(p.variance, 1),
            derivative_variance=None,
        ).hiding(parents)

    taken = {*o.names, *o.input_names}
    names = (f"hidden{i}" for i in itertools.count(1) if f"hidden{i}" not in taken)
    o = o._replace(
        names=(*o.names, *itertools.islice(names, count)),
        guess=pad(o.guess, 0),
        spread=pad(o.spread, 1),
        moving=pad(o.moving, True),
    )
    encoder = scipy.linalg.block_diag(c.encoder, np.eye(count))
    c = c._replace(
        origin=pad(c.origin, 0),
        scale=pad(c.scale, 1),
        encoder=encoder,
        decoder=encoder.T,
    )
    if held_out is not None:
        observed, noise = (pad(x, np.nan) for x in held_out[2:])
        held_out = held_out._replace(
            problem=widened(problem), observed=observed, noise=noise
        )
    context = context._replace(observations=o, coordinates=c, potentials=None, terms=())
    latent = split_coordinates(c)[1]
    return Setting(
        context, latent, widened(problem), widened(seen), held_out, description
    )
