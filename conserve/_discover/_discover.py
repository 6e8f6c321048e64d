"""Finding, counting and naming invariants."""

import dataclasses
import operator
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._data._coordinates import Coordinates, choose_coordinates
from .._data._observations import RESOLUTION, Observations, observe
from .._data._trajectories import Trajectories
from .._devices import flat_mesh, require_agreement
from .._terms import Expansion, stack, union
from .._terms._families import Expression
from ._discovery import Discovery
from ._laws import Law, report
from ._mechanics import with_energy
from ._notes import notes
from ._pencil import pencil
from ._sample import MIN_RUNS, Sample, noise_floor, prepare
from ._search import Finding, count
from ._sources import Space

# The final fits take so many values, or so many rows if that is more.
_MOST_CELLS, _FEWEST_ROWS = 150_000, 3000
# A scatter below this shows that the noise was overestimated.
_OVERESTIMATED = 0.3


def discover(
    data: Trajectories,
    *,
    key: PRNGKeyArray,
    n_invariants: int | None = None,
    noise: ArrayLike | list[float] | tuple[float, ...] | None = None,
    terms: Iterable[object] = (),
    mesh: jax.sharding.Mesh | None = None,
) -> Discovery:
    """Find the independent quantities that `data` conserve, from the states alone.

    Args:
        data: Runs of one system, best from many different initial states.
        key: Chooses the flexible terms.
        n_invariants: Return the best this many, whatever their verdicts. By default
            they are counted.
        noise: The standard deviation of the noise on the states, for all columns or for
            each. By default it is estimated.
        terms: Further terms that formulas may use: SymPy expressions whose symbols are
            named after the columns.
        mesh: A `jax.sharding.Mesh`, whose processes must all have the same arguments.

    Returns:
        The invariants, their formulas and the evidence; and any energy that leaks.

    Example:
        ```python
        found = conserve.discover(data, key=jax.random.key(0))
        print(found)
        found.formulas  # [omega**2/2 - 9.81*cos(theta)]
        found.standard_errors  # [{omega**2: 0.0, cos(theta): 0.003}]
        ```
    """
    observations = observe(data, noise)
    own = parse_terms(terms, (*data.names, *data.input_names))
    require_agreement(flat_mesh(mesh), observations, key, n_invariants, repr(own))
    return find(observations, choose_coordinates(observations), own, n_invariants, key)


def parse_terms(terms: Iterable[object], names: tuple[str, ...]) -> list[Expression]:
    """The user's `terms=`, without any that are constant."""
    return list(filter(None, (Expression.parse(term, names) for term in terms)))


def find(
    observations: Observations,
    coordinates: Coordinates,
    own: list[Expression],
    n_invariants: int | None,
    key: PRNGKeyArray,
) -> Discovery:
    """`discover`, on data that are already prepared."""
    rng, raw = generator(key), prepare(observations, coordinates)
    room = 0 if raw is None else raw.x.shape[1] - 1
    if coordinates.reduced:
        room = min(room, len(coordinates.encoder))
    if n_invariants is not None and not 0 <= operator.index(n_invariants) <= room:
        raise ValueError(
            f"`n_invariants` is {n_invariants}, but these data have room for 0 to "
            f"{room}: a state that moves has fewer invariants than varying directions."
        )
    noise = np.maximum(observations.typical_noise, noise_floor(observations))
    laws, refused, kinds, space, factor = [], None, (), None, 1.0
    if raw is not None:
        raw = raw.thin(max(_MOST_CELLS // raw.x.shape[1], _FEWEST_ROWS))
        space = Space(observations, coordinates, raw, own)
        # Terms are tried where they may overflow, or be undefined.
        with np.errstate(all="ignore"):
            _check_terms(space, raw)
            found, last = count(space, raw, n_invariants, rng)
            if not observations.noise.stated:
                factor = _noise_factor(found[0] if found else last, raw)
            if factor < 1:
                raw = raw._replace(noise=raw.noise * factor)
                found, last = count(space, raw, n_invariants, rng)
            laws, refused = report(found, last, space, raw, n_invariants is None, rng)
        kinds = last.kinds if last else ()
    if n_invariants is not None and len(laws) < n_invariants:
        raise ValueError(
            f"Only {len(laws)} independent candidates exist in these data, so "
            f"`n_invariants` cannot be {n_invariants}. Lower it, or add runs."
        )

    def expansion(chosen: list[Law]) -> Expansion:
        sums = [(law.estimate.terms, law.estimate.coefficients) for law in chosen]
        h = stack(sums, coordinates.origin, coordinates.scale)
        terms = h.terms if space is None else h.terms.after(space.embedding)
        return dataclasses.replace(h, terms=terms)

    invariants = expansion(laws)
    places = union([law.estimate.terms for law in laws])[1]
    covariances, errors = [], np.zeros(invariants.coefficients.shape)
    for law, place, row in zip(laws, places, errors, strict=True):
        covariances.append(np.zeros((len(row), len(row))))
        covariances[-1][np.ix_(place, place)] = law.estimate.covariance
        row[place] = law.estimate.errors
    result = Discovery(
        invariants=invariants,
        evidence=tuple(law.evidence for law in laws),
        refused=refused and refused.evidence,
        noise=noise * factor,
        names=observations.names,
        notes=tuple(notes(observations, raw, space, refused, kinds, factor)),
        _short=tuple(law.named for law in laws),
        _covariances=tuple(covariances),
        _errors=errors,
        _next=expansion([refused]) if refused and refused.named else None,
        _objection=refused.objection if refused else "",
        _judged=raw is not None and raw.n_runs >= MIN_RUNS,
    )
    return with_energy(
        result, observations, coordinates, own, n_invariants is None, rng
    )


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """A NumPy generator seeded by `key`, the same with and without x64."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def _check_terms(space: Space, raw: Sample) -> None:
    if len(space.own) and pencil(space.own, raw, raw.weight) is None:
        raise ValueError(
            "One of `terms`, or its gradient, is not finite at some of the states. "
            "Leave it out, or shift its argument."
        )


def _noise_factor(first: Finding | None, raw: Sample) -> float:
    """Below one, if a formula holds far better than the estimated noise would allow."""
    if first is None or not first.candidate.short or raw.n_runs < MIN_RUNS:
        return 1.0
    floor = RESOLUTION * np.max(raw.x.std(axis=0) / raw.noise.mean(axis=1))
    factor = max(first.judgement.evidence.scatter, float(floor))
    return factor if factor < _OVERESTIMATED else 1.0
