"""The energy of a mechanical system, and whether the data bear its balance out."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._data._coordinates import Coordinates
from .._data._observations import RESOLUTION, Observations
from .._estimate import Solution
from .._fields import Context, Frame, MechanicalField
from .._fields._mechanical import (
    TOLERANCE,
    Energy,
    Form,
    Mode,
    Obstacle,
    Search,
    energy,
    flows,
    modes,
    obstacle,
    rate,
    rounded,
    written,
)
from .._terms import Expansion, Expr
from .._terms._formula import number, symbols
from ._balance import Balance
from ._evidence import Evidence

Series = Float[np.ndarray, " samples"]

# An energy's changes may differ from the integral of its rate by this share of its
# size, which a rig's imperfections explain, or by this share of that integral.
_WOBBLE, _UNEXPLAINED = 0.01, 0.05
# Equations of motion that do not follow half a swing to within the noise may need
# process noise of this share of the states' changes.
_MOST_PROCESS_NOISE = 0.03
# A leak is slow beside the motion if a swing loses less than this share.
_SLOW = 0.25


class Found(NamedTuple):
    """An energy, in the user's state.

    Attributes:
        covariance: That of its coefficients.
        balance: `None` without friction and inputs.
        evidence: As for an invariant; `None` if it is driven, depends on an input,
            or leaks fast.
        estimate: That of its equations of motion.
        states: Those that best explain the observations.
        modes: Its small oscillations, in the user's unit of time.
        rival: Another energy that fits about as well.
        modal: Whether there are several positions, and their equations are linear.
    """

    function: Expansion
    covariance: Float[np.ndarray, "terms terms"]
    balance: Balance | None
    evidence: Evidence | None
    estimate: Solution
    states: Float[np.ndarray, "samples state"]
    modes: list[Mode]
    rival: Expr | None
    modal: bool


def find_energy(search: Search, context: Context) -> Found | Obstacle:
    """The energy of the mechanism that explains the data, or why there is none."""
    o, c, motion = context.observations, context.coordinates, search.weak.motion
    unfit = obstacle(motion)
    try:
        estimate = search.formula.finish()
    except np.linalg.LinAlgError:
        return unfit
    field, problem = estimate.field, search.polisher.problem
    assert isinstance(field, MechanicalField)
    w = np.hstack([estimate.states, problem.samples.us])
    level, floor, losses, powers = flows(field, w)
    loss, size = losses.sum(axis=0), float(np.mean(level - floor))
    work = problem.integral(powers.sum(axis=0) - loss)
    run = np.unique(problem.recording, return_inverse=True)[1]
    unexplained, explained = (_within(x, run).std() for x in (level - work, work))
    holds = unexplained < _WOBBLE * size + _UNEXPLAINED * explained
    # A short arc may as well be any relaxation, unless its force does more work than
    # friction, which only a whole solution can show.
    if motion.brief:
        stored = flows(field, w * ~np.isin(range(w.shape[1]), field.coordinates[1]))[0]
        holds &= estimate.deterministic and _within(stored, run).std() > explained
    follows = estimate.tolerances.window > np.pi * motion.radian
    if not (holds and (follows or estimate.process_noise.max() < _MOST_PROCESS_NOISE)):
        return unfit

    frame = _frame(o, c)
    # Where the equations leave more than noise, so slight a zero means nothing.
    covariance = _with_geometry(field, estimate.covariance, search)
    h = energy(field, frame, covariance, TOLERANCE * (not estimate.exact))
    function, parametric = _function(h, c)
    decay, m = float(np.mean(loss)) / size, field.mechanism
    states, leaks = c.decode(estimate.states), bool(len(m.frictions))
    small = [] if parametric or motion.brief else modes(estimate, w)
    small = [Mode(*(c.time * x for x in mode)) for mode in small]
    balance = evidence = None
    driven = bool(len(m.forces)) or parametric
    if not driven and 2 * np.pi * motion.radian * decay < _SLOW:
        evidence = _evidence(function, states, run, estimate, o, search.polisher.misfit)
        if leaks or motion.brief:
            evidence = dataclasses.replace(evidence, verdict="approximate")
    if leaks or driven:
        rates = rate(field, frame, h.unit, estimate.covariance)
        balance = Balance(
            formula=_formula(h, frame),
            rate=rounded(rates),
            standard_errors={term: error for term, _, error in written(h, frame)},
            decay=decay / c.time,
            periods=tuple(mode.period for mode in small),
            decay_times=tuple(mode.decay_time for mode in small),
            misfit=estimate.residual,
            _summands=(written(h, frame), rates),
            _residuals=(
                c.time * problem.samples.ts,
                (problem.samples.ys - estimate.states) * (c.encoder @ c.scale),
                tuple(map(str, frame.symbols[: estimate.states.shape[1]])),
            ),
            _energy=function,
            _parameters=o.input_names if parametric else (),
            _evidence=evidence,
        )
    rival = None
    if other := search.rival and search.rival.solution:
        assert isinstance(other.field, MechanicalField)
        rival = _formula(energy(other.field, frame, other.covariance), frame)
    linear = search.formula.form == Form.SPRINGS and not len(m.links)
    return Found(
        function=function,
        covariance=h.covariance,
        balance=balance,
        evidence=evidence,
        estimate=estimate,
        states=states,
        modes=small,
        rival=rival,
        modal=linear and len(small) > 1,
    )


def _with_geometry(
    field: MechanicalField, covariance: np.ndarray, search: Search
) -> np.ndarray:
    """With the error of a link's length or an angle's unit, which scales the potential.

    It leaves the motion as it is, and so is no part of the field's own covariance.
    """
    part, error = (
        field.mechanism.parts[1],
        search.formula.polisher.weak.library.chart.error,
    )
    shift = (
        error * field.parameters * (field.free >= part.start) * (field.free < part.stop)
    )
    return covariance + np.outer(shift, shift)


def _frame(o: Observations, c: Coordinates) -> Frame:
    columns = np.argmax(c.encoder, axis=1)
    return Frame(
        np.append(c.origin[columns], c.input_origin),
        np.append(c.scale[columns], c.input_scale),
        c.time,
        symbols([*(o.names[j] for j in columns), *o.input_names]),
    )


def _formula(h: Energy, frame: Frame) -> Expr:
    return sum(number(value) * term for term, value, _ in written(h, frame))  # pyright: ignore[reportReturnType]


def _function(h: Energy, c: Coordinates) -> tuple[Expansion, bool]:
    """The energy of the user's state, and whether the inputs must follow that."""
    (latent, size), inputs = c.encoder.shape, len(c.input_scale)
    embedding = scipy.linalg.block_diag(c.encoder, np.eye(inputs))
    parametric = bool(h.terms.support()[:, latent:].any())
    used = slice(size + inputs * parametric)
    origin, scale = (
        np.append(c.origin, c.input_origin),
        np.append(c.scale, c.input_scale),
    )
    terms = h.terms.after(embedding[:, used])  # pyright: ignore[reportArgumentType]
    return Expansion(terms, h.coefficients[None], origin[used], scale[used]), parametric


def _within(x: Series, run: np.ndarray) -> Series:
    return x - (np.bincount(run, x) / np.bincount(run))[run]


def _evidence(
    h: Expansion,
    states: Float[np.ndarray, "samples state"],
    run: np.ndarray,
    estimate: Solution,
    observations: Observations,
    misfit: float,
) -> Evidence:
    """The estimated states' distances from their runs' level sets, with the noise."""
    noise = np.maximum(observations.typical_noise, RESOLUTION * observations.spread)
    unit = np.sqrt(np.mean(np.asarray(h.gradients(states))[:, 0] ** 2 @ noise**2))
    distance = _within(np.asarray(h.values(states))[:, 0], run) / unit
    edges = np.flatnonzero(np.diff(run, prepend=-1, append=-1))
    return Evidence(
        verdict="conserved" if estimate.exact else "approximate",
        scatter=float(np.hypot(distance.std(), estimate.scale)),
        drift=float(np.mean(distance[edges[1:] - 1] - distance[edges[:-1]])),
        misfit=misfit,
        constraint=False,
    )
