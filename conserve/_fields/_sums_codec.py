"""Grids, bodies and their laws as documents. docs/saving.md specifies them."""

import numpy as np

from .._data._structure import MOST_BODIES, MOST_FIELDS
from .._document import Document, Node
from .._terms._bodies import PLANES, BodySums, Outer, Potential
from .._terms._stencils import (
    FUNCTIONS,
    STENCILS,
    Factor,
    Lattice,
    SiteSums,
    Stencils,
    Term,
)

# The most terms; the most factors or stencils in one; and the largest power.
_MOST_TERMS, _DEEPEST, _LARGEST_POWER = 1000, 8, 16


def write_sums(sums: SiteSums | BodySums) -> Document:
    if isinstance(sums, SiteSums):
        return {
            "kind": "site_sums",
            "lattice": write_lattice(sums.lattice),
            "coefficients": np.asarray(sums.coefficients),
        }
    return {
        "kind": "body_sums",
        "potential": write_potential(sums.potential),
        "parameters": np.asarray(sums.parameters),
        "laws": list(sums.laws),
    }


def read_sums(node: Node, size: int) -> tuple[SiteSums | BodySums, int]:
    """The function, and the number of its outputs."""
    if node["kind"].value == "site_sums":
        lattice = read_lattice(node["lattice"], size)
        coefficients = node["coefficients"].array(None, len(lattice.terms))
        node["coefficients"].require(len(coefficients) <= size, f"up to {size} rows")
        return SiteSums(lattice, coefficients), len(coefficients)
    potential, parameters = read_potential(node, size)
    known = classical_laws(potential)
    laws = tuple(law.choice(known) for law in _items(node["laws"], len(known)))
    return BodySums(potential, parameters, laws), len(laws)


def classical_laws(potential: Potential) -> list[str]:
    """All the laws that a `BodySums` of these bodies can have."""
    axes = "xyz"[: len(potential.positions)]
    turns = list(PLANES) if len(axes) == 3 else ["z"]
    kinds = ["angular"] + ["centre"] * (potential.velocities is not None)
    momenta = (f"momentum {axis}" for axis in axes)
    return ["energy", *momenta, *(f"{kind} {axis}" for kind in kinds for axis in turns)]


def write_lattice(lattice: Lattice) -> Document:
    stencils = lambda x: [{"axis": axis, "name": name} for axis, name in x.stencils]
    factor = lambda f: {
        "field": f.field,
        "function": f.function,
        "stencils": stencils(f),
    }
    return {
        "columns": np.asarray(lattice.columns),
        "fields": list(lattice.labels),
        "periodic": list(lattice.periodic),
        "terms": [
            {"factors": list(map(factor, term.factors)), "stencils": stencils(term)}
            for term in lattice.terms
        ],
    }


def read_lattice(node: Node, size: int) -> Lattice:
    labels = tuple(x.text() for x in _items(node["fields"], MOST_FIELDS))
    periodic = tuple(x.flag() for x in _items(node["periodic"], 2))
    node["periodic"].require(periodic, "one flag or two")
    columns = node["columns"].indices(len(labels), *[None] * len(periodic), below=size)
    _require_each_once(node["columns"], columns, size)

    def stencils(node: Node) -> Stencils:
        return tuple(
            (x["axis"].integer(0, len(periodic) - 1), x["name"].choice(STENCILS))
            for x in _items(node["stencils"], _DEEPEST)
        )

    def factor(x: Node) -> Factor:
        field = x["field"].integer(0, len(labels) - 1)
        return Factor(field, stencils(x), x["function"].choice(FUNCTIONS))

    terms = tuple(
        Term(tuple(map(factor, _items(x["factors"], _DEEPEST))), stencils(x))
        for x in _items(node["terms"], _MOST_TERMS)
    )
    return Lattice(columns, labels, periodic, terms)


def write_potential(potential: Potential) -> Document:
    velocities = potential.velocities
    return {
        "bodies": list(potential.labels),
        "positions": np.asarray(potential.positions),
        "velocities": None if velocities is None else np.asarray(velocities),
        "length": np.asarray(potential.length),
        "powers": list(potential.powers),
        "steps": np.asarray(potential.steps),
        "outer": [term._asdict() for term in potential.outer],
    }


def read_potential(parent: Node, size: int) -> tuple[Potential, np.ndarray]:
    """The `potential` of `parent`, and its `parameters`."""
    node = parent["potential"]
    labels = tuple(x.text() for x in _items(node["bodies"], MOST_BODIES))
    every = positions = node["positions"].indices(None, len(labels), below=size)
    velocities, axes = None, len(positions)
    if node["velocities"].value is not None:
        velocities = node["velocities"].indices(*positions.shape, below=size)
        every = np.stack([positions, velocities])
    node["positions"].require(axes in (2, 2 + (velocities is not None)), "2 or 3 rows")
    _require_each_once(node["positions"], every, size)
    steps = node["steps"].array(None, 2)
    node["steps"].require(
        len(steps) <= _MOST_TERMS and steps[:, 1].all(), "of some width"
    )
    power = lambda x, least=-_LARGEST_POWER: x.integer(least, _LARGEST_POWER)
    outer = tuple(
        Outer(None, power(x["power"]), x["by_mass"].flag())
        if x["axis"].value is None
        else Outer(
            x["axis"].integer(0, axes - 1), power(x["power"], 1), x["by_mass"].flag()
        )
        for x in _items(node["outer"], _MOST_TERMS)
    )
    powers = tuple(map(power, _items(node["powers"], _MOST_TERMS)))
    length = node["length"].positive()
    potential = Potential(positions, velocities, length, steps, labels, powers, outer)
    parameters = parent["parameters"].array(potential.n_parameters)
    parent["parameters"].require(parameters[: len(labels)].all(), "of finite masses")
    return potential, parameters


def _items(node: Node, most: int) -> list[Node]:
    node.require(len(items := node.items()) <= most, f"up to {most} items")
    return items


def _require_each_once(node: Node, columns: np.ndarray, size: int) -> None:
    node.require(columns.size == len(np.unique(columns)) == size, "each column once")
