"""Finding, counting and naming invariants."""

import dataclasses
import operator
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._data._coordinates import Coordinates, choose_coordinates
from .._data._observations import RESOLUTION, Observations, observe
from .._data._trajectories import Trajectories
from .._devices import flat_mesh, require_agreement
from .._terms import stack
from .._terms._families import Expression
from ._count import count
from ._dictionaries import Dictionaries
from ._discovery import Discovery
from ._evidence import MIN_RUNS, Evidence
from ._pencil import features
from ._sample import Frame, Sample, prepare

# Bounds the memory of the final fits, which hold every term's gradient at each sample.
_MAX_CELLS = 150_000


def discover(
    data: Trajectories,
    *,
    key: PRNGKeyArray,
    n_invariants: int | None = None,
    noise: ArrayLike | list[float] | tuple[float, ...] | None = None,
    terms: Iterable[Any] = (),
    mesh: Any = None,
) -> Discovery:
    """Find the independent quantities that `data` conserve, from the states alone.

    Args:
        data: Several runs of one autonomous system, from different initial states.
        key: Chooses which runs are held out together, and the flexible terms.
        n_invariants: Return the best this many, whatever their verdicts. By default
            they are counted.
        noise: The standard deviation of the noise on the states, for all columns or for
            each. By default it is estimated.
        terms: Further terms that formulas may use: SymPy expressions whose symbols are
            named after the columns.
        mesh: A `jax.sharding.Mesh`, whose processes must all have the same arguments.

    Returns:
        The invariants, their formulas and the evidence.
    """
    observations = observe(data, noise)
    own = parse_terms(terms, (*data.names, *data.input_names))
    require_agreement(flat_mesh(mesh), observations, key, n_invariants, repr(own))
    return find(observations, choose_coordinates(observations), own, n_invariants, key)


def parse_terms(terms: Iterable[object], names: tuple[str, ...]) -> list[Expression]:
    """The user's `terms=`, without any that are constant."""
    return list(filter(None, (Expression.parse(term, names) for term in terms)))


def find(
    measured: Observations,
    coordinates: Coordinates,
    own: list[Expression],
    n_invariants: int | None,
    key: PRNGKeyArray,
) -> Discovery:
    """`discover`, on data that are already prepared."""
    rng = generator(key)
    prepared = prepare(measured, coordinates, rng)
    room = 0 if prepared is None else prepared[0].x.shape[1] - 1
    if n_invariants is not None and not 0 <= operator.index(n_invariants) <= room:
        raise ValueError(
            f"`n_invariants` is {n_invariants}, but these data have room for 0 to "
            f"{room}: a state that moves has fewer invariants than varying directions."
        )
    notes = _cleaning_notes(measured, measured.names)
    if prepared is None:
        notes.append(
            "No run has two complete samples of a state that moves. Record longer "
            "runs, or leave out the columns with the most gaps."
        )
        return Discovery(
            invariants=stack([], measured.mean, measured.spread),
            evidence=(),
            refused=None,
            noise=measured.typical_noise,
            names=measured.names,
            notes=tuple(notes),
            _short=(),
            _judged=False,
        )
    sample, frame = prepared
    sample = sample.thin(max(_MAX_CELLS // sample.x.shape[1], 5000))
    dictionaries = Dictionaries(frame, sample, own)
    if len(dictionaries.own) and features(dictionaries.own, sample) is None:
        raise ValueError(
            "One of `terms`, or its gradient, is not finite at some of the states. "
            "Leave it out, or shift its argument."
        )

    found, refused, factor = count(
        dictionaries, sample, n_invariants, not measured.noise.stated, rng
    )
    if factor < 1:
        notes.append(
            "The samples are too far apart in time to show the noise, so it was taken "
            "from the scatter of the best invariant."
        )
    if n_invariants is not None and len(found) < n_invariants:
        raise ValueError(
            f"Only {len(found)} independent candidates exist in these data, so "
            f"`n_invariants` cannot be {n_invariants}. Lower it, or add runs."
        )
    h = stack([(f.terms, f.coefficients) for f in found], frame.origin, frame.scale)
    evidence = tuple(f.evidence for f in found)
    return Discovery(
        invariants=dataclasses.replace(h, terms=h.terms.after(frame.matrix)),
        evidence=evidence,
        refused=refused,
        noise=frame.noise * factor,
        names=measured.names,
        notes=(*notes, *_notes(measured, sample, frame, [*evidence, refused])),
        _short=tuple(f.short for f in found),
        _judged=sample.n_runs >= MIN_RUNS,
    )


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """A NumPy generator seeded by `key`, the same with and without x64."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def _cleaning_notes(measured: Observations, names: tuple[str, ...]) -> list[str]:
    notes = []
    if still := [n for n, m in zip(names, measured.moving, strict=True) if not m]:
        listed = ", ".join(still) if len(still) <= 8 else f"{len(still)} columns"
        notes.append(f"Constant throughout, and not counted: {listed}.")
    if measured.outliers:
        notes.append(f"Values set aside as outliers: {measured.outliers}.")
    return notes


def _notes(
    measured: Observations, sample: Sample, frame: Frame, rows: list[Evidence | None]
) -> list[str]:
    notes = []
    if not measured.noise.stated and np.any(
        (measured.typical_noise < RESOLUTION * measured.spread) & measured.moving
    ):
        notes.append(
            f"Noise below {RESOLUTION:.1%} of a column's spread counts as that much."
        )
    if frame.columns is None:
        notes.append(
            f"The states span {sample.x.shape[1] - 1} directions, up to the noise. The "
            "other directions never vary, and are not counted."
        )
    if sample.n_runs == 1:
        notes.append(
            "One run shows how the state moves along one curve, and `fit` can learn "
            "that. It cannot show a law: many functions are constant on a curve, and "
            "only other runs can tell which of them holds everywhere. Record at least "
            f"{MIN_RUNS} runs, better 20, from different initial states."
        )
    elif sample.n_runs < MIN_RUNS:
        notes.append(
            f"{sample.n_runs} runs are too few to hold some out. Record at least "
            f"{MIN_RUNS}, better 20, from different initial states."
        )
    elif any(e and e.verdict == "cannot tell" for e in rows):
        notes.append(
            "The data neither confirm nor refute the last candidate. More runs from "
            "different initial states, longer runs or less noise would help; so would "
            "`terms=`, if you can guess its form."
        )
    return notes
