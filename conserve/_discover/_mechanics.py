"""Adding a mechanical system's energy to the laws that the states alone show."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from .._data._coordinates import Coordinates
from .._data._observations import RESOLUTION, Observations
from .._data._positions import POSITIONS_ONLY, lacks_velocities
from .._fields._mechanical import Obstacle
from .._terms import is_series, stack, union
from .._terms._families import Expression
from .._terms._formula import formula
from ._discovery import Discovery, describe
from ._energy import Found, find_energy

# A law is a function of others if its gradient is typically within this sine of theirs.
_DEPENDENT, _STATES = 0.2, 200

_ADVICE = {
    Obstacle.COLUMNS: "No energy was sought, as there are too many positions.",
    Obstacle.SHORT: "The recording is too short to show an energy. Record at least "
    "three swings, better twenty, without long gaps.",
    Obstacle.COARSE: "The samples are too far apart to show an energy. Record at least "
    "15 samples in the fastest swing.",
    Obstacle.NOISY: "The noise hides the accelerations, so no energy can be shown. "
    "Record larger swings. If the samples are too far apart, fast motion looks like "
    "noise: record at least 15 in each swing.",
    Obstacle.MISFIT: "No energy with friction explains this motion. A position that "
    "was not recorded, or a force from outside, would do that: add its column, or name "
    "the force in `inputs`. If you can guess the potential, give it in `terms=`.",
}


def with_energy(
    found: Discovery,
    observations: Observations,
    coordinates: Coordinates,
    own: Sequence[Expression],
    counted: bool,
    rng: np.random.Generator,
) -> Discovery:
    """`found` with any balance; and, if laws are `counted`, a slow leak among them."""
    if lacks_velocities(observations):
        return dataclasses.replace(found, notes=(POSITIONS_ONLY, *found.notes))
    hidden = bool(observations.velocities)
    conservative = any(
        e.verdict == "conserved" and not e.constraint for e in found.evidence
    )
    if conservative and not hidden and not observations.input_names:
        return found
    energy = find_energy(observations, coordinates, own, rng)
    if isinstance(energy, Obstacle):
        advice = (_ADVICE[energy],) * hidden
        return dataclasses.replace(found, notes=(*found.notes, *advice))
    if energy.closed and energy.balance is None:
        h = energy.function
        law = formula(h.terms, h.coefficients[0], h.origin, h.scale, found.names)
        example = f" One is {describe(law)}." * (len(h.terms) <= len(found.names) + 1)
        note = (
            f"The motion is one closed orbit, which many laws fit.{example} To tell "
            "them apart, record swings of other sizes."
        )
        return dataclasses.replace(found, notes=(*found.notes, note))
    if energy.closed and not energy.exact:
        return found

    notes = (*_caveats(energy), *found.notes)
    balances = () if energy.balance is None else (energy.balance,)
    found = dataclasses.replace(found, balances=balances, notes=notes)
    if not counted or (energy.balance and energy.balance._parameters):
        return found
    return _recounted(found, energy, coordinates)


def _caveats(energy: Found) -> Iterator[str]:
    if is_series(energy.function.terms):
        yield (
            "The energy's terms are a series that imitates another function. Trust its "
            "values within the data, not its form. If you can guess the potential, "
            "give it in `terms=`."
        )
    elif energy.rival is not None:
        yield (
            "The energy's form is not settled, which its errors do not allow for. This "
            f"one fits about as well: {describe(energy.rival)}. Record larger swings, "
            "or more of them."
        )
    if energy.modal:
        yield (
            "The motion is linear, so each of its modes has an energy, and a sum of "
            "those with other weights may hold too. This is the shortest."
        )
    if not energy.exact and energy.misfit > RESOLUTION / 2:
        yield (
            f"The energy's equations of motion leave {energy.misfit:.1%} of the "
            "accelerations, beside the noise. Terms that do less than about 1% are "
            "left out, and friction's form is less sure than its size."
        )


def leaking(found: Discovery) -> Bool[np.ndarray, " invariants"]:
    """Which of the invariants are energies among the balances."""
    rows = [any(e is b._evidence for b in found.balances) for e in found.evidence]
    return np.array(rows, bool)


def _recounted(found: Discovery, energy: Found, coordinates: Coordinates) -> Discovery:
    """The energy takes the place of an approximate law that is a function of it."""
    h, states = found.invariants, energy.states[:: 1 + len(energy.states) // _STATES]
    ours = np.asarray(energy.function.gradients(states)) * coordinates.scale
    theirs = np.asarray(h.gradients(states)) * coordinates.scale
    constraints = np.array([e.constraint for e in found.evidence], bool)
    known = np.concatenate([ours, theirs[:, constraints]], axis=1)
    kept = [
        i
        for i, e in enumerate(found.evidence)
        if e.verdict == "conserved" or e.constraint or _is_new(theirs[:, i], known)
    ]
    # Each law's function, evidence, whether it is short, covariance and errors.
    laws = []
    for i in kept:
        used = np.asarray(h.coefficients[i]) != 0
        covariance = found._covariances[i][np.ix_(used, used)]
        laws.append(
            (
                h.terms[used],
                h.coefficients[i][used],
                found.evidence[i],
                found._short[i],
                covariance,
                found._errors[i][used],
            )
        )
    if added := energy.evidence is not None and _is_new(ours[:, 0], theirs[:, kept]):
        e, errors = energy.function, np.sqrt(np.abs(np.diag(energy.covariance)))
        laws.append(
            (
                e.terms,
                e.coefficients[0],
                energy.evidence,
                not is_series(e.terms),
                energy.covariance,
                errors,
            )
        )
    if not added and len(kept) == found.n_invariants:
        return found
    invariants = stack([law[:2] for law in laws], h.origin, h.scale)  # pyright: ignore[reportArgumentType]
    count, size = invariants.coefficients.shape
    covariances, errors = np.zeros((count, size, size)), np.zeros((count, size))
    for i, place in enumerate(union([law[0] for law in laws])[1]):
        covariances[i][np.ix_(place, place)], errors[i, place] = laws[i][4:]
    found = dataclasses.replace(
        found,
        invariants=invariants,
        evidence=tuple(law[2] for law in laws),
        _short=tuple(law[3] for law in laws),
        _covariances=tuple(covariances),
        _errors=errors,
    )
    # The refused candidate may have been the energy itself.
    return dataclasses.replace(found, refused=None, _next=None) if added else found


def _is_new(
    gradient: Float[np.ndarray, "samples state"],
    others: Float[np.ndarray, "samples others state"],
) -> bool:
    basis = np.linalg.qr(others.swapaxes(1, 2))[0]
    inside = np.sum(np.einsum("sik,si->sk", basis, gradient) ** 2, axis=1)
    return bool(
        np.median(inside / (np.sum(gradient**2, 1) + 1e-300)) < 1 - _DEPENDENT**2
    )
