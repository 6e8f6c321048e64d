"""The energy of a mechanical system, and whether the data bear its balance out."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._data._coordinates import Coordinates
from .._data._observations import RESOLUTION, Observations
from .._estimate import Solution, pose
from .._fields import Context, Frame, MechanicalField
from .._fields._mechanical import Energy, Obstacle, Search, energy, flows, rate, written
from .._terms import Expansion, Expr
from .._terms._families import Expression
from .._terms._formula import number, symbols
from ._balance import Balance
from ._evidence import MISFIT, Evidence

Series = Float[np.ndarray, " samples"]

# An energy's changes may differ from the integral of its rate by this share of its
# size, which a rig's imperfections explain, or by this share of that integral.
_WOBBLE, _UNEXPLAINED = 0.01, 0.05
# Residuals are white if fewer than so many hold the information of one.
_WHITE = 1.2
# A leak is slow beside the motion if a swing loses less than this share.
_SLOW = 0.25
# The motion must turn by so many radians: over a short arc, anything is a parabola.
_SHORTEST = 4 * np.pi


class Found(NamedTuple):
    """An energy, in the user's state.

    Attributes:
        covariance: That of its coefficients.
        balance: `None` without friction and inputs.
        evidence: As for an invariant; `None` if it is driven, depends on an input,
            or leaks fast.
        states: Those that best explain the observations.
        closed: Whether they lie on one closed curve.
        exact: Whether its equations of motion leave only noise.
        misfit: The share of the accelerations that they leave, beside the noise.
        rival: Another energy that fits about as well.
        modal: Whether there are several positions, and their equations are linear.
    """

    function: Expansion
    covariance: Float[np.ndarray, "terms terms"]
    balance: Balance | None
    evidence: Evidence | None
    states: Float[np.ndarray, "samples state"]
    closed: bool
    exact: bool
    misfit: float
    rival: Expr | None
    modal: bool


def find_energy(
    observations: Observations,
    coordinates: Coordinates,
    own: Sequence[Expression],
    rng: np.random.Generator,
) -> Found | Obstacle:
    """The energy of the mechanism that explains the data, or why there is none."""
    o, c = observations, coordinates
    problem = pose(o.samples, c, o.noise, None, o.velocities)
    search = Search.begin(problem, Context(o, c, own, None, 1.0, rng))
    if isinstance(search, Obstacle):
        return search
    motion = search.weak.motion
    unfit = Obstacle.COARSE if motion.coarse else Obstacle.MISFIT
    if problem.dt.sum() < _SHORTEST * motion.radian:
        return Obstacle.SHORT
    try:
        estimate = search.formula.finish()
    except np.linalg.LinAlgError:
        return unfit
    field, samples = estimate.field, search.polisher.problem.samples
    assert isinstance(field, MechanicalField)
    level, floor, losses, power = flows(field, np.hstack([estimate.states, samples.us]))
    loss = losses.sum(axis=0)
    size, gain = float(np.mean(level - floor)), power - loss
    work = search.polisher.problem.integral(gain)
    run = np.unique(search.polisher.problem.recording, return_inverse=True)[1]
    unexplained, explained = (
        _within(x, run).std() for x in (level - work, work)
    )
    holds = unexplained < _WOBBLE * size + _UNEXPLAINED * explained
    # Heavy smoothing biases the weak form, so white residuals of shooting overrule it.
    if not (estimate.misfit.max() < MISFIT and holds):
        return unfit

    columns = np.argmax(c.encoder, axis=1)
    names = [*(o.names[j] for j in columns), *o.input_names]
    origin, scale = c.origin[columns], c.scale[columns]
    frame = Frame(
        np.append(origin, c.input_origin),
        np.append(scale, c.input_scale),
        c.time,
        symbols(names),
    )
    h = energy(field, frame, estimate.covariance)
    function, parametric = _function(h, c)
    decay, m = float(np.mean(loss)) / size, field.mechanism
    states, leaks = c.decode(estimate.states), bool(len(m.frictions))
    balance = evidence = None
    driven = bool(len(m.forces)) or parametric
    if not driven and 2 * np.pi * motion.radian * decay < _SLOW:
        evidence = _evidence(function, states, run, estimate, o, search.polisher.misfit)
        if leaks:
            evidence = dataclasses.replace(evidence, verdict="approximate")
    if leaks or driven:
        errors = np.sqrt(np.abs(np.diag(estimate.covariance)))
        balance = Balance(
            formula=_formula(h, frame),
            rate=rate(field, frame, h.unit, errors),
            standard_errors={term: error for term, _, error in written(h, frame)},
            decay=decay / c.time,
            _energy=function,
            _parameters=o.input_names if parametric else (),
            _evidence=evidence,
        )
    rival = None
    if other := search.rival:
        form = other.estimate.field
        assert isinstance(form, MechanicalField)
        rival = _formula(energy(form, frame, other.estimate.covariance), frame)
    linear = search.formula.form == 0 and not len(m.links)
    return Found(
        function,
        h.covariance,
        balance,
        evidence,
        states,
        motion.closed,
        estimate.deterministic,
        search.polisher.misfit,
        rival,
        linear and len(motion.v) > 1,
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
