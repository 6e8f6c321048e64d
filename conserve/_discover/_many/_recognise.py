"""Guessing the structure from the columns' names, and checking it against the data."""

import contextlib
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._data._observations import Observations
from ..._data._structure import Bodies, Sites
from ..._estimate._blocks import FEWEST_SAMPLES
from ..._fields import LatticeField, ParticleField, Reading
from ..._fields._lattice import read_lattice
from ..._fields._particles import read_particles
from .._notes import column_notes
from .._sample import MIN_RUNS, noise_floor
from ._lattice import lattice_laws
from ._particles import particle_laws
from ._result import SumsDiscovery

AnyReading = Reading[LatticeField] | Reading[ParticleField]


class Recognition(NamedTuple):
    """A structure that the data bear out, or that the user stated."""

    layout: Bodies | Sites
    reading: AnyReading
    found: SumsDiscovery
    effort: float


def read(
    layout: Bodies | Sites,
    observations: Observations,
    rng: np.random.Generator,
    effort: float = 1.0,
) -> AnyReading | None:
    """The best field of that structure, if any. `effort` scales the samples used."""
    with contextlib.suppress(np.linalg.LinAlgError):
        if isinstance(layout, Bodies):
            return read_particles(layout, observations, rng, effort)
        return read_lattice(layout, observations, rng, effort)


def recognise(
    layouts: Sequence[Bodies | Sites],
    stated: bool,
    observations: Observations,
    n_invariants: int | None,
    rng: np.random.Generator,
    effort: float = 1.0,
) -> tuple[Recognition | None, tuple[str, ...]]:
    """The first of `layouts` that holds; or else a note on why the first does not."""
    notes = []
    if layouts and n_invariants is not None and operator.index(n_invariants) < 0:
        raise ValueError(f"`n_invariants` is {n_invariants}. It must be 0 or more.")
    for layout in layouts:
        reading = read(layout, observations, rng, effort)
        if reading is None or not (stated or _is_coupled(reading.field)):
            reason = (
                f"runs of {FEWEST_SAMPLES} samples or more do not show them acting on "
                "one another"
            )
            if isinstance(layout, Bodies) and layout.velocities is not None:
                reason += ", with velocities in the positions' units"
        elif not (reading.adequate or stated):
            reason = "no field of that form fits"
        else:
            found = _laws(layout, reading, observations, n_invariants, rng)
            if n_invariants in (None, found.n_invariants):
                return Recognition(layout, reading, found, effort), ()
            reason = f"they have only {found.n_invariants} laws of that form"
        if stated:
            raise ValueError(
                f"The columns were stated to be {layout}, but {reason}. Check "
                "`structure`, or pass structure=None."
            )
        notes.append(
            f"The names suggest {layout}, but {reason}. So the columns were taken "
            "singly."
        )
    unnamed = all(name == f"y{i}" for i, name in enumerate(observations.names))
    return None, () if unnamed else tuple(notes[:1])


def _is_coupled(field: LatticeField | ParticleField) -> bool:
    """False for sites that ignore their neighbours: any order of those would fit."""
    return isinstance(field, ParticleField) or any(
        term.uses() - {"first", "last"} for term in field.lattice.terms
    )


def _laws(
    layout: Bodies | Sites,
    reading: AnyReading,
    observations: Observations,
    n_invariants: int | None,
    rng: np.random.Generator,
) -> SumsDiscovery:
    field, what = reading.field, str(layout)
    with np.errstate(all="ignore"):
        if isinstance(field, ParticleField):
            sums = particle_laws(Reading(field, *reading[1:]), observations, rng)
        else:
            sums = lattice_laws(Reading(field, *reading[1:]), observations, rng)
            ends = ("periodic" if x else "with ends" for x in field.lattice.periodic)
            what += f" ({', '.join(ends)})"
    laws = sums.laws[:n_invariants]
    sums = sums._replace(function=sums.function.outputs(range(len(laws))), laws=laws)
    fits = "leaves only noise"
    if reading.misfit:
        fits = (
            f"leaves {reading.misfit:.0e} of the rates beside the noise, which the "
            "standard errors leave out"
        )
    notes = [
        f"The columns were taken as {what}. A field of that form {fits}. To seek laws "
        "of other forms, pass structure=None.",
        *sums.notes,
        *column_notes(observations),
    ]
    if observations.samples.run[-1] + 1 < MIN_RUNS:
        notes.append(
            "The runs are few, so these laws hold from other starts only if that field "
            "does."
        )
    return SumsDiscovery(
        invariants=sums.function,  # pyright: ignore[reportArgumentType]
        evidence=tuple(law.evidence for law in laws),
        refused=None,
        noise=np.maximum(observations.typical_noise, noise_floor(observations)),
        names=observations.names,
        notes=tuple(notes),
        masses=sums.masses,
        _sums=sums,
        _judged=reading.adequate,
    )
