"""Finding, counting and naming invariants."""

import dataclasses
import operator
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from tqdm import tqdm

from .._data._coordinates import Coordinates, choose_coordinates
from .._data._observations import Observations, observe
from .._data._structure import Bodies, Sites, Structure, layouts
from .._data._trajectories import Trajectories
from .._devices import flat_mesh, leads, require_agreement
from .._fields import Context, Mechanisms
from .._terms import Expansion, stack, union
from .._terms._families import Expression
from ._discovery import Discovery
from ._laws import Law
from ._many import recognise
from ._mechanics import with_energy
from ._notes import Advice, notes
from ._sample import MIN_RUNS, noise_floor, searched_columns
from ._survey import Survey, Task, survey


def discover(
    data: Trajectories,
    *,
    key: PRNGKeyArray,
    n_invariants: int | None = None,
    noise: ArrayLike | list[float] | tuple[float, ...] | None = None,
    terms: Iterable[object] = (),
    structure: Structure = "auto",
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = True,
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
        structure: Whether the columns are `"particles"` or a `"grid"`, as their names
            show; a `Particles` or a `Grid`, for any names; or `None` for neither. By
            default it is guessed from the names, and checked against the data.
        mesh: A `jax.sharding.Mesh`, whose processes must all have the same arguments.
        progress: Whether a long search shows its count when stderr is a terminal.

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
    own = parse_terms(terms, (*data.names, *data.input_names))
    guesses = possible_layouts(structure, data, terms=bool(own))
    observations = observe(data, noise)
    mesh, options = flat_mesh(mesh), repr((own, structure))
    require_agreement(mesh, observations, key, n_invariants, options)
    recognised, doubts = recognise(
        guesses, structure != "auto", observations, n_invariants, generator(key)
    )
    if recognised:
        return recognised.found
    coordinates, shown = choose_coordinates(observations), progress and leads(mesh)
    context = Context(observations, coordinates, own, None, 1.0, generator(key))
    return find(Mechanisms(context), n_invariants, doubts, key, shown)


def possible_layouts(
    structure: Structure, data: Trajectories, **others: bool
) -> list[Bodies | Sites]:
    """The layouts to try, given whether each of the `others` is among the options."""
    given = [name for name, x in {"inputs": data.input_names, **others}.items() if x]
    if given and structure not in ("auto", None):
        raise ValueError(
            f"`structure` cannot be combined with `{given[0]}`. Leave one of them out."
        )
    return [] if given else layouts(structure, data.names)


def parse_terms(terms: Iterable[object], names: tuple[str, ...]) -> list[Expression]:
    """The user's `terms=`, without any that are constant."""
    return list(filter(None, (Expression.parse(term, names) for term in terms)))


def find(
    mechanisms: Mechanisms,
    n_invariants: int | None,
    doubts: Iterable[str],
    key: PRNGKeyArray,
    progress: bool,
) -> Discovery:
    """The laws that the states show, and any energy, with the `doubts` as notes."""
    observations, coordinates, own, *_ = mechanisms.context
    _check_room(n_invariants, observations, coordinates)
    rng, hidden = generator(key), None if progress else True
    bar = tqdm(desc="discover", unit=" laws", delay=2, leave=False, disable=hidden)
    # Terms are tried where they may overflow, or be undefined.
    with bar, np.errstate(all="ignore"):
        found = survey(
            observations, Task(coordinates, list(own), n_invariants, rng, bar)
        )
    result = _assemble(found, observations, coordinates, n_invariants)
    result = dataclasses.replace(result, notes=(*map(Advice, doubts), *result.notes))
    return with_energy(result, mechanisms, n_invariants is None)


def _check_room(
    n_invariants: int | None, observations: Observations, coordinates: Coordinates
) -> None:
    room = max(searched_columns(observations).sum() - 1, 0)
    if coordinates.reduced:
        room = min(room, len(coordinates.encoder))
    if n_invariants is not None and not 0 <= operator.index(n_invariants) <= room:
        raise ValueError(
            f"`n_invariants` is {n_invariants}, but these data have room for 0 to "
            f"{room}: a state that moves has fewer invariants than varying directions."
        )


def _assemble(
    found: Survey | None,
    observations: Observations,
    coordinates: Coordinates,
    n_invariants: int | None,
) -> Discovery:
    laws, refused = (found.laws, found.refused) if found else ([], None)
    if n_invariants is not None and len(laws) < n_invariants:
        raise ValueError(
            f"Only {len(laws)} independent candidates exist in these data, so "
            f"`n_invariants` cannot be {n_invariants}. Lower it, or add runs."
        )

    def expansion(chosen: list[Law]) -> Expansion:
        sums = [(law.estimate.terms, law.estimate.coefficients) for law in chosen]
        h = stack(sums, coordinates.origin, coordinates.scale)
        terms = h.terms.after(found.space.embedding) if found else h.terms
        return dataclasses.replace(h, terms=terms)

    invariants = expansion(laws)
    places = union([law.estimate.terms for law in laws])[1]
    covariances, errors = [], np.zeros(invariants.coefficients.shape)
    for law, place, row in zip(laws, places, errors, strict=True):
        covariances.append(np.zeros((len(row), len(row))))
        covariances[-1][np.ix_(place, place)] = law.estimate.covariance
        row[place] = law.estimate.errors
    noise = np.maximum(observations.typical_noise, noise_floor(observations))
    return Discovery(
        invariants=invariants,
        evidence=tuple(law.evidence for law in laws),
        refused=refused and refused.evidence,
        noise=noise * (found.noise_factor if found else 1),
        names=observations.names,
        notes=tuple(notes(observations, found)),
        _short=tuple(law.named for law in laws),
        _covariances=tuple(covariances),
        _errors=errors,
        _next=expansion([refused]) if refused and refused.named else None,
        _objection=refused.objection if refused else "",
        _judged=found is not None and found.sample.n_runs >= MIN_RUNS,
    )


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """A NumPy generator seeded by `key`, the same with and without x64."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
