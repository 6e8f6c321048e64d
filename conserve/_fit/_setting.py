"""The coordinates of a model, and the data that it is fitted to and tested on."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .._data._coordinates import choose_coordinates
from .._discover import generator
from .._estimate import Problem
from .._fields import Context
from ._dynamics import Latent, split_coordinates
from ._held_out import HeldOut, hold_out, split
from ._history import latent_problem
from ._laws import in_latent
from ._network import Training, add_autoencoder


class Setting(NamedTuple):
    """What every candidate field shares.

    Attributes:
        problem: All the data.
        seen: Those that are not held out.
        description: Those that are, in words.
    """

    context: Context
    latent: Latent
    problem: Problem
    seen: Problem
    held_out: HeldOut | None
    description: str


def prepare(
    context: Context,
    latent_size: int | None,
    potentials: Callable | None,
    key: PRNGKeyArray,
    training: Training,
) -> Setting:
    """The setting, in which the gradients of `potentials` may be terms of a field."""
    o, c, samples = (
        context.observations,
        context.coordinates,
        context.observations.samples,
    )
    context = context._replace(rng=generator(key).spawn(1)[0])
    if latent_size is not None:
        c = choose_coordinates(o, latent_size)
    held, description = split(samples, context.rng)
    if training.checkpoint is not None:
        c, held = training.checkpoint.start(c, held)
    _, latent = split_coordinates(c)
    xs = (samples.ys - c.origin) / c.scale
    if c.reduced and latent_size is not None:
        seen = samples._replace(ys=xs, dys=None).take(~held)
        variance = float(np.mean((o.typical_noise / c.scale) ** 2))
        with contextlib.suppress(FloatingPointError):
            latent = add_autoencoder(latent, seen, variance, key, training)
    problem = latent_problem(
        samples, c, latent, o.noise, o.derivative_noise, o.velocities
    )
    measured = lambda rows: (xs[rows], o.noise.at(samples.ys[rows]) / c.scale)
    held_out = hold_out(problem, held, measured)
    h = None if potentials is None or c.reduced else in_latent(potentials, c)
    return Setting(
        context._replace(coordinates=c, potentials=h),
        latent,
        problem,
        problem.take(~held) if held_out else problem,
        held_out,
        description * bool(held_out),
    )
