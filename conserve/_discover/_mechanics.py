"""Adding a mechanical system's energy to the laws that the states alone show."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from .._data._coordinates import Coordinates
from .._data._positions import POSITIONS_ONLY, lacks_velocities
from .._fields import Context, Mechanisms
from .._fields._mechanical import Obstacle, Search
from .._terms import is_series, stack, union
from .._terms._formula import formula
from .._terms._text import concise
from ._discovery import Discovery, describe
from ._energy import Found, find_energy
from ._notes import Advice, Detail, adequacy, oscillations

# A law is a function of others if its gradient is typically within this sine of theirs.
_DEPENDENT, _STATES = 0.2, 200

_ADVICE = {
    Obstacle.COLUMNS: "No energy was sought, as there are too many positions.",
    Obstacle.SHORT: "The recording is too short to show any force but a uniform one, "
    "and that does not explain it. Record a longer motion, or two swings at the least.",
    Obstacle.COARSE: "The samples are too far apart to show an energy. Record at least "
    "15 samples in the fastest swing.",
    Obstacle.NOISY: "The noise hides the accelerations, so no energy can be shown. "
    "Record larger swings; or 15 samples in each, if they are too far apart.",
    Obstacle.MISFIT: "No energy with friction explains this motion. If a position or a "
    "force was left out, add its column, and name the force in `inputs`.",
}


def with_energy(found: Discovery, mechanisms: Mechanisms, counted: bool) -> Discovery:
    """`found` with any balance; and, if laws are `counted`, a slow leak among them."""
    context = mechanisms.context
    o, add = context.observations, lambda *x: _with_notes(found, *x)
    if lacks_velocities(o):
        return add(POSITIONS_ONLY)
    if not (o.velocities or o.input_names) and _has_energy(found, mechanisms):
        return found
    search = mechanisms.search
    energy = find_energy(search, context) if isinstance(search, Search) else search
    if isinstance(energy, Obstacle):
        return add(_ADVICE[energy]) if o.velocities or o.differenced else found
    assert isinstance(search, Search)
    if search.weak.motion.closed and energy.balance is None:
        h = energy.function
        law = formula(h.terms, h.coefficients[0], h.origin, h.scale, found.names)
        example = f" One is {describe(law)}." * (len(h.terms) <= len(found.names) + 1)
        return add(
            *oscillations(energy.modes),
            f"The motion is one closed orbit, which many laws fit.{example} To tell "
            "them apart, record swings of other sizes.",
        )
    if search.weak.motion.closed and not energy.estimate.deterministic:
        return found

    found = add(
        *oscillations(energy.modes),
        adequacy(energy.estimate, context.coordinates.time),
        *_caveats(energy, search, context),
    )
    balances = () if energy.balance is None else (energy.balance,)
    found = dataclasses.replace(found, balances=balances)
    if not counted or (energy.balance and energy.balance._parameters):
        return found
    return _recounted(found, energy, context.coordinates)


def _with_notes(found: Discovery, *notes: str) -> Discovery:
    """These fit the data better than the advice that the states alone gave."""
    rest = (Detail(x) if isinstance(x, Advice) else x for x in found.notes)
    return dataclasses.replace(found, notes=(*notes, *rest))


def _has_energy(found: Discovery, mechanisms: Mechanisms) -> bool:
    """Whether some conserved law is an energy, as far as its symmetry shows.

    An energy depends on the velocities, but not on their common sign. A momentum does.
    """
    laws = [e.verdict == "conserved" and not e.constraint for e in found.evidence]
    if not any(laws) or (reading := mechanisms.reading) is None:
        return any(laws)
    z = mechanisms.problem.guess[:: 1 + len(mechanisms.problem.guess) // _STATES]
    velocity = np.isin(range(z.shape[1]), reading.coordinates[1])
    decode = mechanisms.context.coordinates.decode
    forth, back, rest = (
        np.asarray(found.invariants.values(decode(np.where(velocity, k * z, z))))[
            :, laws
        ]
        for k in (1, -1, 0)
    )
    return bool(np.any(np.std(forth - back, 0) < np.std(forth + back - 2 * rest, 0)))


def _caveats(energy: Found, search: Search, context: Context) -> Iterator[str]:
    samples, time = context.observations.samples, context.coordinates.time
    spans = [
        " to ".join(f"{samples.ts[samples.starts[run]] + time * t:.4g}" for t in span)
        + f" of run {run}" * (len(samples.starts) > 2)
        for run, *span in search.events
    ]
    if spans:
        yield f"An unexplained force was set aside, at the times {'; '.join(spans)}."
    chart = search.formula.polisher.weak.library.chart
    if chart.error and not chart.links:
        turn = 2 * np.pi / chart.radians.max()
        turn = concise(turn, turn * chart.error / 2)
        yield f"The unit of angle was estimated: a turn is {turn}."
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
        yield Detail(
            "The motion is linear, so each of its modes has an energy, and a sum of "
            "those with other weights may hold too. This is the shortest."
        )


def leaking(found: Discovery) -> Bool[np.ndarray, " invariants"]:
    """Which of the invariants are energies among the balances."""
    rows = [any(e is b._evidence for b in found.balances) for e in found.evidence]
    return np.array(rows, bool)


def _recounted(found: Discovery, energy: Found, coordinates: Coordinates) -> Discovery:
    """The energy takes the place of a function of it that is less exact, or leaks."""
    h, states = found.invariants, energy.states[:: 1 + len(energy.states) // _STATES]
    ours = np.asarray(energy.function.gradients(states)) * coordinates.scale
    theirs = np.asarray(h.gradients(states)) * coordinates.scale
    constraints = np.array([e.constraint for e in found.evidence], bool)
    known = np.concatenate([ours, theirs[:, constraints]], axis=1)
    leaks = bool(energy.balance and energy.balance.decay)
    # Beside equations of motion, a rough fit without a formula says nothing more.
    kept = [
        i
        for i, e in enumerate(found.evidence)
        if e.constraint
        or (e.verdict == "conserved" and not leaks)
        or (
            (found._short[i] or e.verdict == "conserved")
            and _is_new(theirs[:, i], known)
        )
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
